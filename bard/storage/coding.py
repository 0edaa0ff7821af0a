"""Objects to shards and back, and the encrypted descriptor that each shard carries."""

from collections.abc import Mapping
from functools import cache
from random import Random
from typing import Any

from msgspec.structs import replace
from nacl.exceptions import CryptoError
from nacl.secret import Aead
from pyeclib.ec_iface import ECDriver

from bard.errors import Malformed, UnknownVersion
from bard.storage.records import StoreInfo
from bard.wire import merkle
from bard.wire.codec import Buffer, Count, Record, decode, encode
from bard.wire.keys import derive

VERSION = 1
_HEADER_BYTES = 80  # that the library puts before each shard
_PAD_BYTES = 64  # peers must not tell kinds of object apart by the length of their names


class Descriptor(Record, frozen=True):
    name: str
    size: Count
    generation: Count  # of two objects with one name, the higher is the later
    padding: bytes = b""


@cache
def _driver(k: int, width: int) -> Any:
    return ECDriver(k=k, m=width - k, ec_type="isa_l_rs_cauchy")


def split(data: bytes, k: int, width: int) -> list[bytes]:
    """The first k shards hold the data itself. The library cannot code nothing: that is one 0."""
    return list(_driver(k, width).encode(data or b"\0"))


def join(shards: Mapping[int, Buffer], k: int, width: int, size: int) -> bytes:
    """From shards by index, each checked against its root: the library trusts their headers."""
    if not size:
        return b""
    if any(index not in shards for index in range(k)):
        return bytes(_driver(k, width).decode([bytes(shard) for shard in shards.values()]))
    # The library would copy each byte three times.
    each = len(shards[0]) - _HEADER_BYTES
    bodies = (memoryview(shards[index])[_HEADER_BYTES:] for index in range(k))
    return b"".join(body[: max(0, size - index * each)] for index, body in enumerate(bodies))


def coded_size(size: int, k: int, width: int) -> int:
    return width * (-(-max(1, size) // k) + _HEADER_BYTES)


class Describer:
    """A descriptor is bound to the rest of its `StoreInfo`, so one that opens vouches for both."""

    def __init__(self, owner: str, data_secret: bytes, random: Random) -> None:
        self._owner = owner
        self._box = Aead(derive(data_secret, "descriptor"))
        self._random = random

    def describe(
        self, descriptor: Descriptor, coding: bytes, index: int, k: int, width: int, shard: bytes
    ) -> StoreInfo:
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
        return replace(decode(plain, Descriptor), padding=b"")
