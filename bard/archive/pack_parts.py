"""A pack that is read in parts: its header, and the boxes that are asked for."""

import struct
from collections.abc import Iterable, Sequence
from contextlib import suppress

from bard.archive.compression import decompress
from bard.archive.keys import Keys
from bard.archive.pack import TRAILER_BYTES
from bard.archive.records import Kind, PackedChunk, decode
from bard.archive.sealing import HEADER_BYTES, TAG_BYTES, Cipher
from bard.archive.store import MAX_OBJECT_BYTES, RangedStore
from bard.errors import Malformed

MOST_REQUESTS = 12  # for parts of one pack; their round trips then cost more than all of it
_ID_BYTES = 8
_PLACE = struct.Struct(f"<{_ID_BYTES}sIII")  # the start of an id, its box's ends, the chunk's size
_NEAR_BYTES = 64 << 10  # a gap up to this costs less than another request


def layout_of(table: Sequence[PackedChunk]) -> bytes:
    """Where each chunk of a pack lies, in the short form that the cache keeps."""
    places, start = [], HEADER_BYTES
    for packed in table:
        if (stop := start + packed.length + TAG_BYTES) > MAX_OBJECT_BYTES:
            break  # no pack is like this
        places.append(_PLACE.pack(packed.id, start, stop, packed.size))
        start = stop
    return b"".join(places)


class PackParts:
    """Reads chunks by ranges, and keeps what it has fetched. It trusts no layout and no range."""

    def __init__(self, store: RangedStore, keys: Keys, name: str, size: int, layout: bytes) -> None:
        """With an empty `layout`, call `read_table` first."""
        self.name = name
        self.size = size
        self.requests = 0
        self.held_bytes = len(layout)
        self._store = store
        self._keys = keys
        self._layout = layout
        self._spans: list[tuple[int, bytes]] = []
        self._wanted: list[tuple[int, int]] = []
        self._cipher: Cipher | None = None

    @property
    def has_layout(self) -> bool:
        return bool(self._layout)

    def read_table(self) -> list[PackedChunk]:
        """Fetch the table from the end of the pack."""
        stop = self.size - TRAILER_BYTES
        start = int.from_bytes(self._bytes(max(0, stop), self.size), "little")
        table = decode(self._open(start, stop), list[PackedChunk])
        self._layout = layout_of(table)
        return table

    def has_fetched(self, chunk_id: bytes) -> bool:
        start, stop = self._lacking(*self._place(chunk_id)[:2])
        return start >= stop

    def want(self, chunk_ids: Iterable[bytes]) -> bool:
        """Plan the ranges that hold these chunks. Returns whether they beat the whole pack."""
        wanted = self._wanted = [(0, HEADER_BYTES)]
        for start, stop, _ in sorted(map(self._place, chunk_ids)):
            wanted.append(
                (wanted.pop()[0] if start <= wanted[-1][1] + _NEAR_BYTES else start, stop)
            )
        cost = sum(stop - start + _NEAR_BYTES for start, stop in wanted)
        return len(wanted) <= MOST_REQUESTS and cost < self.size * 2 // 3

    def fetch_wanted(self) -> "PackParts":
        with suppress(Malformed):  # `read` will meet it again
            for start, stop in self._wanted:
                self._fetch(start, stop)
        return self

    def _fetch(self, start: int, stop: int) -> None:
        """Get what is still lacking of a range."""
        if not 0 <= start < stop <= self.size:
            raise Malformed(f"The pack {self.name} is not as its index describes it.")
        start, stop = self._lacking(start, stop)
        if start < stop:
            offset, data = self._store.get_range(self.name, start, stop)
            self.requests += 1
            if not offset <= start < stop <= offset + len(data):
                raise Malformed(f"The pack {self.name} is shorter than it is listed.")
            self.held_bytes += len(data)
            self._spans = sorted([*self._spans, (offset, data)], key=lambda span: span[0])

    def read(self, chunk_id: bytes) -> bytes | memoryview:
        """Decrypt and decompress a chunk, and check it against its id."""
        start, stop, size = self._place(chunk_id)
        chunk = decompress(self._open(start, stop), size)
        if self._keys.chunk_id(Kind(self.name.partition("/")[0]), chunk) != chunk_id:
            raise Malformed(f"A chunk in the pack {self.name} does not match its id.")
        return chunk

    def _place(self, chunk_id: bytes) -> tuple[int, int, int]:
        at = find_aligned(self._layout, chunk_id[:_ID_BYTES], _PLACE.size)
        if at < 0:
            raise Malformed(f"The pack {self.name} lacks a chunk that its index lists.")
        _, start, stop, size = _PLACE.unpack_from(self._layout, at)
        return start, stop, size

    def _open(self, start: int, stop: int) -> bytes:
        box = self._bytes(start, stop)  # first, since the header may come with it
        if self._cipher is None:
            self._cipher = Cipher(self._keys, self.name, self._bytes(0, HEADER_BYTES))
        return self._cipher.open_box(box, start)

    def _lacking(self, start: int, stop: int) -> tuple[int, int]:
        """A range, less what is at hand of its two ends."""
        for offset, data in self._spans:
            if offset <= start < offset + len(data):
                start = offset + len(data)
        for offset, data in reversed(self._spans):
            if offset < stop <= offset + len(data):
                stop = offset
        return start, stop

    def _bytes(self, start: int, stop: int) -> bytes:
        self._fetch(start, stop)
        pieces = []
        for offset, data in self._spans:
            if offset <= start < min(stop, offset + len(data)):
                pieces.append(memoryview(data)[start - offset : stop - offset])
                start += len(pieces[-1])
        return b"".join(pieces)


def find_aligned(data: bytes, wanted: bytes, step: int) -> int:
    """The first multiple of `step` at which `data` has `wanted`, or -1."""
    at = data.find(wanted)
    while at > 0 and at % step:
        at = data.find(wanted, at + 1)
    return at
