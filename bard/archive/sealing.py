"""Encryption of objects.

Every object starts with a header whose random salt gives it a key of its own. The rest is boxes,
and a box's nonce is its offset in the object, so no key and nonce are ever used twice.
"""

import os
from typing import TypeVar

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM, ChaCha20Poly1305

from bard.archive.keys import Keys
from bard.archive.records import VERSION, decode, encode
from bard.errors import BardError, Malformed, UnknownVersion

T = TypeVar("T")

MAGIC = b"bard"
SALT_BYTES = 32
HEADER_BYTES = len(MAGIC) + 1 + SALT_BYTES
TAG_BYTES = 16
AES_VERSION = 2  # as version 1, with a cipher that is faster on a processor made for it
_CIPHERS: dict[int, type[ChaCha20Poly1305 | AESGCM]] = {
    VERSION: ChaCha20Poly1305,
    AES_VERSION: AESGCM,
}


class SelfCheckFailed(BardError):
    """What was just encrypted does not decrypt to the original."""

    def __init__(self) -> None:
        super().__init__(
            "Backup not saved: data changed in memory while it was being encrypted. "
            "Test this machine's RAM, then run the same command again."
        )


def new_header(version: int = VERSION) -> bytes:
    return MAGIC + bytes([version]) + os.urandom(SALT_BYTES)


class Cipher:
    """Seals and opens the boxes of the object that starts with `header`."""

    def __init__(self, keys: Keys, name: str, header: bytes | memoryview) -> None:
        header = bytes(header[:HEADER_BYTES])
        if len(header) < HEADER_BYTES or not header.startswith(MAGIC):
            raise Malformed(f"The object {name} is not part of a bard archive.")
        if header[len(MAGIC)] not in _CIPHERS:
            raise UnknownVersion(f"object ({name})", header[len(MAGIC)])
        self._name = name
        self._aead = _CIPHERS[header[len(MAGIC)]](keys.object_key(name, header))

    def seal(self, plain: bytes | memoryview, into: memoryview, offset: int) -> int:
        """Write a box at `offset`, and return where it ends."""
        end = offset + len(plain) + TAG_BYTES
        self._aead.encrypt_into(offset.to_bytes(12, "little"), plain, None, into[offset:end])
        return end

    def open(self, data: memoryview, offset: int, end: int) -> bytes:
        return self.open_box(data[offset:end], offset)

    def open_box(self, box: bytes | memoryview, offset: int) -> bytes:
        try:
            return self._aead.decrypt(offset.to_bytes(12, "little"), box, None)
        except InvalidTag:
            raise Malformed(
                f"The object {self._name} is damaged, or was written with another secret."
            ) from None


def seal_bytes(keys: Keys, name: str, plain: bytes | memoryview) -> memoryview:
    """Encrypt `plain` as an object of one box, and check that it decrypts again."""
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
