"""Compression and encryption of objects.

Every object starts with a header whose random salt gives it a key of its own. The rest is boxes,
and a box's nonce is its offset in the object, so no key and nonce are ever used twice.
"""

import os
import threading
from typing import TypeVar

import zstandard
from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305

from bard.archive.keys import Keys
from bard.archive.records import VERSION, decode, encode
from bard.errors import BardError, Malformed, UnknownVersion

T = TypeVar("T")

MAGIC = b"bard"
SALT_BYTES = 32
HEADER_BYTES = len(MAGIC) + 1 + SALT_BYTES
TAG_BYTES = 16


class SelfCheckFailed(BardError):
    def __init__(self) -> None:
        super().__init__(
            "Backup not saved: data changed in memory while it was being encrypted. "
            "Test this machine's RAM, then run the same command again."
        )


class _Zstd(threading.local):
    """A zstd context serves one thread at a time."""

    def __init__(self) -> None:
        # On source code, level 3 takes a quarter longer to save a fortieth.
        self.compressor = zstandard.ZstdCompressor(level=2)
        self.decompressor = zstandard.ZstdDecompressor()


_zstd = _Zstd()


def compress(chunk: bytes) -> bytes:
    """A zstd frame if that is shorter, else the chunk itself."""
    frame = _zstd.compressor.compress(chunk)
    return frame if len(frame) < len(chunk) else chunk


def decompress(stored: bytes | memoryview, size: int) -> bytes | memoryview:
    if len(stored) == size:
        return stored
    try:
        if zstandard.frame_content_size(stored) == size:
            return _zstd.decompressor.decompress(stored)
    except zstandard.ZstdError:
        pass
    raise Malformed("A stored chunk does not decompress.")


def new_header() -> bytes:
    return MAGIC + bytes([VERSION]) + os.urandom(SALT_BYTES)


class Cipher:
    """Seals and opens the boxes of the object that starts with `header`."""

    def __init__(self, keys: Keys, name: str, header: bytes | memoryview) -> None:
        header = bytes(header[:HEADER_BYTES])
        if len(header) < HEADER_BYTES or not header.startswith(MAGIC):
            raise Malformed(f"The object {name} is not part of a bard archive.")
        if header[len(MAGIC)] != VERSION:
            raise UnknownVersion(f"object ({name})", header[len(MAGIC)])
        self._name = name
        self._aead = ChaCha20Poly1305(keys.object_key(name, header))

    def seal(self, plain: bytes | memoryview, into: memoryview, offset: int) -> int:
        """Write a box at `offset`, and return where it ends."""
        end = offset + len(plain) + TAG_BYTES
        self._aead.encrypt_into(offset.to_bytes(12, "little"), plain, None, into[offset:end])
        return end

    def open(self, data: memoryview, offset: int, end: int) -> bytes:
        try:
            return self._aead.decrypt(offset.to_bytes(12, "little"), data[offset:end], None)
        except InvalidTag:
            raise Malformed(
                f"The object {self._name} is damaged, or was written with another secret."
            ) from None


def seal_bytes(keys: Keys, name: str, plain: bytes | memoryview) -> memoryview:
    """An object of one box."""
    header = new_header()
    data = memoryview(bytearray(HEADER_BYTES + len(plain) + TAG_BYTES))
    data[:HEADER_BYTES] = header
    end = Cipher(keys, name, header).seal(plain, data, HEADER_BYTES)
    try:
        if Cipher(keys, name, data).open(data, HEADER_BYTES, end) == bytes(plain):
            return data
    except Malformed:
        pass
    raise SelfCheckFailed


def open_bytes(keys: Keys, name: str, data: bytes) -> bytes:
    return Cipher(keys, name, data).open(memoryview(data), HEADER_BYTES, len(data))


def seal_record(keys: Keys, name: str, record: object) -> memoryview:
    return seal_bytes(keys, name, encode(record))


def open_record(keys: Keys, name: str, data: bytes, kind: type[T]) -> T:
    return decode(open_bytes(keys, name, data), kind)
