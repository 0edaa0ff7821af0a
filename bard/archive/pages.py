"""Sequences of any length, stored as trees of small pages and handled in flat memory.

Pages end where their content says, not at fixed counts, so an insertion rewrites one page per
level and the others are shared with earlier snapshots.
"""

import zlib
from collections.abc import Callable, Iterable, Iterator

from msgspec import Raw

from bard.archive.records import Ref, decode_page, encode, encode_page
from bard.errors import Malformed

SavePage = Callable[[bytes], bytes]
LoadPage = Callable[[bytes], bytes | memoryview]

_INLINE_REFS = 32
_MIN_ITEMS = 64
_MAX_REFS = 1024
_FULL_PAGE_BYTES = 128 << 10


class RefWriter:
    """Stores a list of refs as a tree of pages, so that a few refs stand for any number."""

    def __init__(self, save: SavePage) -> None:
        self._save = save
        self._levels: list[list[Ref]] = [[]]

    def add(self, ref: Ref) -> None:
        if ref.depth == len(self._levels):
            self._levels.append([])
        level = self._levels[ref.depth]
        level.append(ref)
        at_boundary = ref.id is not None and ref.id[0] == 0
        if len(level) >= _MAX_REFS or (at_boundary and len(level) >= _MIN_ITEMS):
            self._fold(ref.depth)

    def finish(self) -> tuple[Ref, ...]:
        """Return the refs at the top of the tree."""
        depth = 0
        while depth < len(self._levels) - 1 or len(self._levels[depth]) > _INLINE_REFS:
            if self._levels[depth]:
                self._fold(depth)
            depth += 1
        return tuple(self._levels[depth])

    def _fold(self, depth: int) -> None:
        """Save the refs of one level as a page, and add a ref to that page one level up."""
        refs, self._levels[depth] = self._levels[depth], []
        size = sum(ref.size for ref in refs)
        self.add(Ref(self._save(encode_page(refs)), size, depth + 1, refs[0].first))


class PageWriter:
    """Stores a sequence of records: a folder's entries, or a snapshot's gaps."""

    def __init__(self, save: SavePage) -> None:
        self._save = save
        self._refs = RefWriter(save)
        self._items: list[Raw] = []
        self._bytes = 0
        self._first = b""

    def add(self, item: object, name: bytes = b"") -> None:
        self.add_encoded(Raw(encode(item)), name)

    def add_encoded(self, encoded: Raw, name: bytes) -> None:
        if not self._items:
            self._first = name
        self._items.append(encoded)
        self._bytes += len(encoded)
        at_boundary = len(self._items) >= _MIN_ITEMS and zlib.crc32(name) % 256 == 1
        if at_boundary or self._bytes >= _FULL_PAGE_BYTES:
            self._end_page()

    def finish(self) -> tuple[Ref, ...]:
        if self._items:
            self._end_page()
        return self._refs.finish()

    def _end_page(self) -> None:
        page_id = self._save(encode_page(self._items))
        self._refs.add(Ref(page_id, len(self._items), 0, self._first))
        self._items, self._bytes = [], 0


def load_referenced(ref: Ref, load: LoadPage) -> bytes | memoryview:
    """Load the chunk that `ref` points to. Raises `Malformed` if it is a hole."""
    if ref.id is None:
        raise Malformed("A stored list has a hole where a page should be.")
    return load(ref.id)


def children(ref: Ref, load: LoadPage) -> list[Ref]:
    """The refs one level below `ref`."""
    refs = decode_page(load_referenced(ref, load), list[Ref])
    if any(child.depth != ref.depth - 1 for child in refs) or ref.size != sum(
        child.size for child in refs
    ):
        raise Malformed("A stored list does not match the reference to it.")
    return refs


def leaves(refs: Iterable[Ref], load: LoadPage) -> Iterator[Ref]:
    """The refs of depth 0 at or below `refs`, in order."""
    for ref in refs:
        if ref.depth == 0:
            yield ref
        else:
            yield from leaves(children(ref, load), load)
