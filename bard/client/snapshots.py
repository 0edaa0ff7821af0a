"""Chooses snapshots by host, path and tag, and writes their times."""

import os
from collections.abc import Callable, Collection, Iterable, Sequence
from datetime import UTC, datetime
from typing import TYPE_CHECKING, NamedTuple

from bard.archive.records import Snapshot, Source, Time
from bard.archive.snapshots import doubt_after
from bard.archive.tags import has_tags
from bard.archive.tree import stored_path
from bard.doubt import Doubt
from bard.errors import BardError, ObjectMissing
from bard.text import printable

if TYPE_CHECKING:
    from bard.archive.archive import Archive

# Told the id of a snapshot that cannot be read, and why.
OnUnreadable = Callable[[str, BardError], None]


class Filter(NamedTuple):
    """Passes the snapshots with any of the hosts, all of the paths, and any of the tag lists.

    A path is taken from the current folder. If no snapshot has that, it is taken as it is stored.
    """

    hosts: Sequence[str] = ()
    paths: Sequence[str] = ()
    tags: Sequence[str] = ()

    def __bool__(self) -> bool:
        return any(self)

    def passes(self, snapshot: Snapshot, *, as_stored: bool = False) -> bool:
        hosts = {printable(os.fsencode(host)) for host in self.hosts}
        return (
            (not hosts or printable(snapshot.host) in hosts)
            and (not self.tags or any(has_tags(snapshot, tags) for tags in self.tags))
            and all(
                any(_is_source(os.fsencode(path), one, as_stored) for one in snapshot.sources)
                for path in self.paths
            )
        )

    def select(self, snapshots: Collection[Snapshot]) -> list[Snapshot]:
        exact = [one for one in snapshots if self.passes(one)]
        return exact or [one for one in snapshots if self.passes(one, as_stored=True)]


def _is_source(path: bytes, source: Source, as_stored: bool) -> bool:
    by_name = source.origin.startswith(b"stdin:") or (as_stored and not os.path.isabs(path))
    if by_name and source.path == stored_path(path):
        return True
    return source.origin == os.path.abspath(path)


class Selection(NamedTuple):
    snapshots: list[Snapshot]  # those that pass the filter, oldest first
    unreadable: int
    everything: list[Snapshot]  # that could be read


def select_snapshots(
    archive: "Archive", only: Filter, on_unreadable: OnUnreadable, doubtful: Iterable[str] = ()
) -> Selection:
    """Read every snapshot, and choose those that pass the filter.

    The ids in `doubtful` are not expected to be readable, and do not count as unreadable.
    """
    everything, unreadable, excused = [], 0, set(doubtful)
    for snapshot_id, snapshot in archive.snapshots.each():
        if not isinstance(snapshot, BardError):
            everything.append(snapshot)
        elif snapshot_id not in excused:
            unreadable += 1
            on_unreadable(snapshot_id, snapshot)
    return Selection(only.select(everything), unreadable, everything)


def resolve_snapshot(archive: "Archive", wanted: str, only: Filter) -> tuple[str, Doubt]:
    """The name of a snapshot, and for `latest` the doubt whether a later one exists.

    The filter narrows `latest`, and has no say about an id.
    """
    if wanted != "latest" or not only:
        return archive.snapshots.resolve_with_doubt(wanted)
    names, doubt = archive.snapshots.certain_names()
    fallback = None
    for name, snapshot in archive.workers.fetch_each(archive.snapshots.fetch, names):
        if isinstance(snapshot, Snapshot):
            if only.passes(snapshot):
                return name, doubt_after(name, doubt)
            fallback = fallback or (name if only.passes(snapshot, as_stored=True) else None)
        elif not isinstance(snapshot, ObjectMissing) and not fallback:
            raise BardError(
                f"Snapshot {name.partition('-')[2][:8]} cannot be read, and may be the latest that "
                f"matches. {snapshot} Name one by its id, from `bard snapshots`."
            )
    if fallback:
        return fallback, doubt_after(fallback, doubt)
    if doubt:
        raise BardError(f"No snapshot within reach matches: {doubt.cause}. {doubt.remedy}")
    raise BardError("No snapshot has that host, path and tag; `bard snapshots` lists them all.")


def iso_time(time: Time) -> str:
    """Format as RFC 3339 in UTC, or as `@seconds` for a year that it cannot express."""
    try:
        moment = datetime.fromtimestamp(time[0], UTC).replace(tzinfo=None)
    except (OverflowError, OSError, ValueError):
        return f"@{time[0]}"
    return f"{moment.isoformat()}.{time[1]:09d}Z"
