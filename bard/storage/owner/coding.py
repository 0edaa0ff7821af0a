"""Objects to shards and back, and the encrypted descriptor that each shard carries.

A shard's bytes depend on the object and the code alone, on every machine: `undo` tells true shards
from junk by making them again. So the headers are bard's own, whichever coder made the rest.
"""

import struct
import zlib
from collections.abc import Mapping
from functools import cache
from random import Random
from typing import Any

from msgspec.structs import replace
from nacl.exceptions import CryptoError
from nacl.secret import Aead

from bard.errors import Malformed, ObjectUnreadable, UnknownVersion
from bard.storage.owner import reed_solomon
from bard.storage.records import StoreInfo
from bard.system import is_portable
from bard.wire import merkle
from bard.wire.codec import Buffer, Count, Record, decode, encode
from bard.wire.keys import derive

VERSION = 1
_HEADER_BYTES = 80  # before each shard, in liberasurecode's layout
_HEADER_START = struct.Struct("<IIIQ")  # index, size of the rest, 0, size of the object
_NO_CHECKSUM = b"\1" + bytes(33)
# Bytes 54 to 66 of a header: the back end and its version, a magic number, the library's version.
_STAMP_AT = slice(54, 67)
_STAMP_FIELDS = struct.Struct("<BIII")
_BACK_END, _MAGIC = 7, 0x0B0C5ECC
_STAMP = _STAMP_FIELDS.pack(_BACK_END, 0x020E01, _MAGIC, 0x010800)  # as in pyeclib 1.8.0's wheels
_CHECKED_BYTES = 59  # that the header's CRC covers
_WIDEST = 32  # of the codes that the library makes
_JUNK = "The shards are not a coding of their object. Somebody else has stored them."
_PAD_BYTES = 64  # peers must not tell kinds of object apart by the length of their names


class Descriptor(Record, frozen=True):
    """Which object a shard belongs to. It travels encrypted in the shard's `StoreInfo`."""

    name: str
    size: Count
    generation: Count  # of two objects with one name, the higher is the later
    padding: bytes = b""


@cache
def _driver(k: int, width: int) -> Any:
    """pyeclib's coder, or None if it is not installed or was built without this code."""
    try:
        from pyeclib.ec_iface import ECDriver, ECDriverError
    except ImportError:
        return None
    try:
        return ECDriver(k=k, m=width - k, ec_type="isa_l_rs_cauchy")
    except ECDriverError:
        return None


def _library(k: int, width: int) -> Any:
    return None if is_portable() else _driver(k, width)


@cache
def _stamp_of(library: Any) -> bytes:
    return bytes(library.encode(b"\0")[0][_STAMP_AT])


def _header(index: int, k: int, size: int, stamp: bytes = _STAMP) -> bytes:
    start = _HEADER_START.pack(index, -(-size // k), 0, size) + _NO_CHECKSUM + stamp
    checksum = zlib.crc32(start[:_CHECKED_BYTES]).to_bytes(4, "little")
    return (start + checksum).ljust(_HEADER_BYTES, b"\0")


def split(data: bytes, k: int, width: int) -> list[bytes]:
    """Code the data into `width` shards, of which the first k hold the data itself.

    The library cannot code nothing, so that is one 0.
    """
    data = data or b"\0"
    headers = [_header(index, k, len(data)) for index in range(width)]
    if (library := _library(k, width)) is None:
        blocks = reed_solomon.encode(bytes(data), k, width)
        return [header + block for header, block in zip(headers, blocks, strict=True)]
    return [
        shard if shard.startswith(header) else header + shard[_HEADER_BYTES:]
        for header, shard in zip(headers, library.encode(data), strict=True)
    ]


def true_roots(data: bytes, k: int, width: int) -> list[set[bytes]]:
    """For each index, the roots that a true shard of this object may have.

    An earlier bard kept its library's headers, so those of the installed library count too.
    """
    codings = [split(data, k, width)]
    if (library := _library(k, width)) is not None and _stamp_of(library) != _STAMP:
        codings.append(library.encode(data or b"\0"))
    return [set(map(merkle.root, shards)) for shards in zip(*codings, strict=True)]


def join(shards: Mapping[int, Buffer], k: int, width: int, size: int) -> bytes:
    """Rebuild the data from k shards, by index, whichever library made them.

    Raises `ObjectUnreadable` for junk from an intruder.
    """
    return b"".join(pieces(shards, k, width, size))


def pieces(shards: Mapping[int, Buffer], k: int, width: int, size: int) -> list[Buffer]:
    """Like `join`, with the data left in the shards where it can be."""
    if not size:
        return []
    each = -(-size // k)
    for index, shard in shards.items():
        is_whole = len(shard) == _HEADER_BYTES + each and index < width
        if not is_whole or _HEADER_START.unpack_from(shard) != (index, each, 0, size):
            raise ObjectUnreadable(_JUNK)
        back_end, _, magic, _ = _STAMP_FIELDS.unpack(shard[_STAMP_AT])
        if (back_end, magic) != (_BACK_END, _MAGIC):
            raise ObjectUnreadable(_JUNK)
    if len(shards) < k:
        raise ObjectUnreadable(_JUNK)
    bodies = {index: memoryview(shard)[_HEADER_BYTES:] for index, shard in shards.items()}
    if all(index in bodies for index in range(k)):
        blocks = [bodies[index] for index in range(k)]  # The library would copy each byte thrice.
    elif (library := _library(k, width)) is None:
        known = {index: bytes(body) for index, body in bodies.items()}
        blocks = [memoryview(block) for block in reed_solomon.decode(known, k)]
    else:
        stamp = _stamp_of(library)  # It may refuse the headers of another version.
        fragments = [_header(index, k, size, stamp) + body for index, body in bodies.items()]
        return [library.decode(fragments)]
    return [block[: max(0, size - index * each)] for index, block in enumerate(blocks)]


def coded_size(size: int, k: int, width: int) -> int:
    return width * (-(-max(1, size) // k) + _HEADER_BYTES)


class DescriptorCipher:
    """Encrypts and opens descriptors.

    Each is bound to the rest of its `StoreInfo`, so one that opens vouches for both.
    """

    def __init__(self, owner: str, data_secret: bytes, random: Random) -> None:
        self._owner = owner
        self._box = Aead(derive(data_secret, "descriptor"))
        self._random = random

    def describe(
        self, descriptor: Descriptor, coding: bytes, index: int, k: int, width: int, shard: bytes
    ) -> StoreInfo:
        """Make a shard's `StoreInfo`, with the descriptor sealed in it."""
        info = StoreInfo(self._owner, coding, index, k, width, len(shard), merkle.root(shard), b"")
        padded = replace(descriptor, padding=bytes(-len(encode(descriptor)) % _PAD_BYTES))
        nonce = self._random.randbytes(Aead.NONCE_SIZE)
        sealed = self._box.encrypt(encode(padded), encode(info), nonce)
        return replace(info, descriptor=bytes([VERSION]) + bytes(sealed))

    def open(self, info: StoreInfo) -> Descriptor:
        if info.descriptor[:1] != bytes([VERSION]):
            raise UnknownVersion("shard descriptor", info.descriptor[:1].hex())
        try:
            plain = self._box.decrypt(info.descriptor[1:], encode(replace(info, descriptor=b"")))
        except (CryptoError, ValueError):
            raise Malformed("The shard's descriptor is not ours.") from None
        if not (0 < info.k < info.width <= _WIDEST and info.index < info.width):
            raise Malformed("The shard is of no code that we make.")
        return replace(decode(plain, Descriptor), padding=b"")
