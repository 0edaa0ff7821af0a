"""Random access to the long sequences of a snapshot: a file's chunks and a folder's entries."""

from bisect import bisect_right
from collections.abc import Iterator, Sequence
from itertools import islice
from operator import attrgetter

from bard.archive.pages import LoadPage, children
from bard.archive.records import Entry, Ref
from bard.archive.tree import is_safe_name, read_entries
from bard.archive.workers import is_damage
from bard.client.view.recent import Recent
from bard.errors import BardError

_KEPT_ENTRIES = 60_000
_KEPT_REFS = 100_000
_first_name = attrgetter("first")


class Pages:
    """Decodes pages and keeps the recent ones, which snapshots share."""

    def __init__(self, load: LoadPage) -> None:
        self._load = load
        self._entries = Recent[Ref, dict[bytes, Entry]](_KEPT_ENTRIES)
        self._refs = Recent[Ref, list[Ref]](_KEPT_REFS)

    def find(self, refs: Sequence[Ref], name: bytes) -> Entry | None:
        """The entry of this name in a folder."""
        while position := bisect_right(refs, name, key=_first_name):
            ref = refs[position - 1]
            if ref.depth == 0:
                return self._page(ref).get(name)
            refs = self._children(ref)
        return None

    def leaves(self, refs: Sequence[Ref], start: int) -> Iterator[tuple[int, Ref]]:
        """Yield the chunks and holes of a file that end after `start`, each with its offset."""
        offset = 0
        for ref in refs:
            if offset + ref.size > start:
                if ref.depth == 0:
                    yield offset, ref
                else:
                    for inner, leaf in self.leaves(self._children(ref), start - offset):
                        yield offset + inner, leaf
            offset += ref.size

    def entries(
        self, refs: Sequence[Ref], start: int = 0, base: int = 0
    ) -> Iterator[tuple[int, Entry | BardError]]:
        """Yield a folder's entries from position `start` on, each with the position after it.

        A lost page yields its error, and hides no other page.
        """
        for ref in refs:
            if base + ref.size > start:
                try:
                    if ref.depth:
                        yield from self.entries(self._children(ref), start, base)
                    else:
                        numbered = enumerate(self._page(ref).values(), base + 1)
                        yield from islice(numbered, max(0, start - base), None)
                except BardError as error:
                    if not is_damage(error):
                        raise
                    yield base + ref.size, error
            base += ref.size

    def entries_after(self, refs: Sequence[Ref], name: bytes) -> Iterator[Entry]:
        """Yield the entries of a folder whose names sort after `name`."""
        for ref in refs[max(0, bisect_right(refs, name, key=_first_name) - 1) :]:
            if ref.depth:
                yield from self.entries_after(self._children(ref), name)
            else:
                yield from (entry for key, entry in self._page(ref).items() if key > name)

    def _page(self, ref: Ref) -> dict[bytes, Entry]:
        if (page := self._entries.get(ref)) is None:
            entries = read_entries(ref, self._load)
            page = {entry.name: entry for entry in entries if is_safe_name(entry.name)}
            self._entries.put(ref, page, ref.size + 1)
        return page

    def _children(self, ref: Ref) -> list[Ref]:
        if (refs := self._refs.get(ref)) is None:
            refs = children(ref, self._load)
            self._refs.put(ref, refs, len(refs) + 1)
        return refs
