"""Questions across snapshots: where a name is, how a file changed, and what differs.

A long answer is a series of rows. Beside entries it can hold `{"warning": ...}`, `{"done": 0.5}`
for its progress, and `{"is_cut": true}` if there would be more.
"""

import glob
import unicodedata
from collections.abc import Iterator

from bard.archive.pages import LoadPage
from bard.archive.records import Entry, Snapshot, Type
from bard.archive.search import Finder, compare
from bard.archive.tree import Problem, Tree
from bard.archive.workers import is_damage
from bard.client.browse.rows import Row, covers, entry_row
from bard.client.view.view import View
from bard.errors import BardError
from bard.text import printable

MOST_MATCHES = 2000
MOST_CHANGES = 50_000


def _patterns(words: str) -> list[str]:
    """A shell pattern as it is, and anything else as part of a name. Accents match either way."""
    pattern = words if "*" in words or "?" in words else f"*{glob.escape(words)}*"
    return [pattern, *(unicodedata.normalize(form, pattern) for form in ("NFC", "NFD"))]


def _unreadable(snapshot_id: str, reason: object) -> Row:
    return {"warning": printable(f"Snapshot {snapshot_id[:8]} was not read in full. {reason}")}


def search(view: View, load: LoadPage, words: str) -> Iterator[Row]:
    """Yield each path that matches once, as the newest snapshot with it has it."""
    finder, seen = Finder(_patterns(words), ignore_case=True), set[tuple[bytes, bytes]]()
    records, later = view.catalogue.records(), list[Snapshot]()
    for number, (snapshot_id, snapshot) in enumerate(reversed(records.items()), 1):
        if isinstance(snapshot, BardError):
            yield _unreadable(snapshot_id, snapshot)
            continue
        problem = None
        for found in finder.search(Tree(snapshot, load)):
            if isinstance(found, Problem):
                problem = found
            elif (snapshot.host, found.path) not in seen:
                if len(seen) == MOST_MATCHES:
                    yield {"is_cut": True}
                    return
                seen.add((snapshot.host, found.path))
                is_gone = any(covers(one, snapshot.host, found.path) for one in later)
                yield entry_row(*found) | {"snapshot": snapshot_id, "is_gone": is_gone}
        if problem:
            yield _unreadable(snapshot_id, problem.reason)
        else:
            later.append(snapshot)
        yield {"done": number / len(records)}


def _content(entry: Entry | None) -> object:
    return entry and (entry.type, entry.content, entry.target, entry.device)


def versions(view: View, host: bytes, path: bytes) -> list[Row]:
    """Each run of a host's snapshots in which a path stays the same or is absent, newest first."""
    runs: list[tuple[Row, list[str]]] = []
    warnings: list[Row] = []
    last: object = None
    for snapshot_id, snapshot in view.catalogue.records().items():
        if isinstance(snapshot, BardError):
            warnings.append(_unreadable(snapshot_id, snapshot))
            continue
        try:
            place = view.find(snapshot, path) if snapshot.host == host else None
        except BardError as error:
            if not is_damage(error):
                raise
            warnings.append(_unreadable(snapshot_id, error))
            continue
        if place is None and not (runs and covers(snapshot, host, path)):
            continue
        entry = place.entry if place else None
        if _content(entry) != last:
            last = _content(entry)
            runs.append((entry_row(path, entry) if entry else {"is_gone": True}, []))
        runs[-1][1].append(snapshot_id)
    return [row | {"snapshots": ids} for row, ids in reversed(runs)] + warnings[-1:]


def changes(load: LoadPage, old: Snapshot, new: Snapshot) -> Iterator[Row]:
    """Yield what differs. A folder whose own time or mode changed is left out, as noise."""
    count = 0
    for path, kind, before, after in compare(Tree(old, load), Tree(new, load)):
        entry = after or before
        if entry is None or (kind == "metadata" and entry.type is Type.FOLDER):
            continue
        if (count := count + 1) > MOST_CHANGES:
            yield {"is_cut": True}
            return
        yield entry_row(path, entry) | {"change": kind, "snapshot": (new if after else old).id}
