"""A pack: header, one box per chunk, a box with the table of chunks, and that box's offset.

A pack describes itself, so every index can be rebuilt from the packs.
"""

import os
from collections.abc import Callable
from contextlib import suppress

from bard.archive.compression import HANDOFF_BYTES, compress, decompress
from bard.archive.keys import Keys
from bard.archive.records import MAX_CHUNK_BYTES, VERSION, Kind, PackedChunk, decode, encode
from bard.archive.sealing import (
    HEADER_BYTES,
    TAG_BYTES,
    Cipher,
    SelfCheckFailed,
    new_header,
)
from bard.archive.store import MAX_OBJECT_BYTES
from bard.errors import Malformed

# With one last chunk of MAX_CHUNK_BYTES and its table, a full pack stays below MAX_OBJECT_BYTES.
FULL_BYTES = 4 << 20
FULL_CHUNKS = 16_384
TRAILER_BYTES = 4
# A large pack goes on as far as an object does, if it has so few chunks that its table is small.
_LARGE_BYTES = MAX_OBJECT_BYTES - (64 << 10)
_LARGE_CHUNKS = 256
_DECODED_AHEAD_BYTES = 16 << 20


class PackBuilder:
    """Builds one pack in a buffer that the caller lends it."""

    def __init__(self, keys: Keys, kind: Kind, buffer: memoryview, version: int = VERSION) -> None:
        self.name = f"{kind}/{os.urandom(16).hex()}"
        self.table: list[PackedChunk] = []
        self.buffer = buffer
        self.is_large = False
        self._keys = keys
        buffer[:HEADER_BYTES] = new_header(version)
        self._cipher = Cipher(keys, self.name, buffer)
        self._end = HEADER_BYTES

    @property
    def full(self) -> bool:
        may_go_on = self.is_large and len(self.table) < _LARGE_CHUNKS
        return (self._end >= FULL_BYTES and not may_go_on) or len(self.table) >= FULL_CHUNKS

    def has_room_for(self, stored_bytes: int) -> bool:
        """Whether one more chunk fits. It always does until a pack of the usual size is `full`."""
        return self._end + stored_bytes <= _LARGE_BYTES

    def add(self, chunk_id: bytes, chunk: bytes, stored: bytes | None = None) -> None:
        """Encrypt a chunk into the pack. Pass `compress(chunk)` as `stored` if it is at hand."""
        if len(chunk) > MAX_CHUNK_BYTES:
            raise ValueError(f"A chunk of {len(chunk)} bytes does not fit the format.")
        self.add_stored(chunk_id, len(chunk), compress(chunk) if stored is None else stored)

    def add_stored(self, chunk_id: bytes, size: int, stored: bytes | memoryview) -> None:
        """Encrypt what `compress` made of a chunk of `size` bytes."""
        self._end = self._cipher.seal(stored, self.buffer, self._end)
        self.table.append(PackedChunk(chunk_id, len(stored), size))

    def finish(self) -> memoryview:
        """The pack's bytes, after reading every chunk back the way a restore would."""
        end = self._cipher.seal(encode(self.table), self.buffer, self._end)
        self.buffer[end : end + TRAILER_BYTES] = self._end.to_bytes(TRAILER_BYTES, "little")
        data = self.buffer[: end + TRAILER_BYTES]
        try:
            pack = Pack(self._keys, self.name, data)
            for packed in self.table:
                pack.read(packed.id)
        except Malformed:
            raise SelfCheckFailed from None
        return data


class Pack:
    """A pack's bytes, opened for reading."""

    def __init__(
        self,
        keys: Keys,
        name: str,
        data: bytes | memoryview,
        on_damage: Callable[[], None] | None = None,
    ) -> None:
        self.name = name
        self._on_damage = on_damage
        self.size = len(data)
        self._keys = keys
        self._kind = Kind(name.partition("/")[0])
        self._data = memoryview(data)
        self._cipher = Cipher(keys, name, self._data)
        start = int.from_bytes(data[-TRAILER_BYTES:], "little")
        table = self._cipher.open(self._data, start, len(data) - TRAILER_BYTES)
        self.table = decode(table, list[PackedChunk])
        self._places: dict[bytes, tuple[int, PackedChunk]] = {}
        self._decoded: dict[bytes, bytes | memoryview] = {}
        offset = HEADER_BYTES
        for packed in self.table:
            self._places[packed.id] = offset, packed
            offset += packed.length + TAG_BYTES

    def decode_ahead(self) -> None:
        """Decode the larger chunks now, up to a limit, to spare the thread that calls `read`."""
        room = _DECODED_AHEAD_BYTES
        for packed in self.table:
            if HANDOFF_BYTES <= packed.size <= room:
                room -= packed.size
                with suppress(Malformed):  # `read` will meet it again
                    self._decoded[packed.id] = self.read(packed.id)

    def read(self, chunk_id: bytes) -> bytes | memoryview:
        """Decrypt and decompress a chunk, and check it against its id."""
        if chunk_id in self._decoded:
            return self._decoded.pop(chunk_id)
        if chunk_id not in self._places:
            raise Malformed(f"The pack {self.name} lacks a chunk that its index lists.")
        offset, packed = self._places[chunk_id]
        try:
            stored = self._cipher.open(self._data, offset, offset + packed.length + TAG_BYTES)
        except Malformed:
            if self._on_damage:
                self._on_damage()
            raise
        chunk = decompress(stored, packed.size)
        if self._keys.chunk_id(self._kind, chunk) != chunk_id:
            raise Malformed(f"A chunk in the pack {self.name} does not match its id.")
        return chunk
