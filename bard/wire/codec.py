"""MessagePack for typed records, and the one hash function."""

from functools import cache
from typing import Annotated, Any, TypeVar

import msgspec
from blake3 import blake3

from bard.errors import Malformed

T = TypeVar("T")

Buffer = bytes | bytearray | memoryview
Hash = Annotated[bytes, msgspec.Meta(min_length=32, max_length=32)]
Signature = Annotated[bytes, msgspec.Meta(min_length=64, max_length=64)]
Name = Annotated[str, msgspec.Meta(pattern=r"\A[A-Za-z0-9][A-Za-z0-9._-]{0,31}\Z")]
# Small enough that sums of thousands still fit the 64 bits of MessagePack and SQLite.
Count = Annotated[int, msgspec.Meta(ge=0, lt=2**50)]

NO_HASH = bytes(32)


class Record(msgspec.Struct, frozen=True, array_like=True):
    """Encoded as an array of its fields in order, so a new field goes last, with a default."""


class Tagged(Record, frozen=True, tag=True):
    """A record that starts with its class name. That name is part of the format."""


encode = msgspec.msgpack.Encoder().encode


@cache
def _decoder(kind: Any) -> msgspec.msgpack.Decoder[Any]:
    return msgspec.msgpack.Decoder(kind)


def decode_any(data: Buffer, kind: Any) -> Any:
    """Decode to a union or another type expression that `decode` cannot be typed for."""
    try:
        return _decoder(kind).decode(data)
    except (msgspec.DecodeError, UnicodeDecodeError, RecursionError, OverflowError) as error:
        raise Malformed(f"The data does not decode: {error}") from None


def decode(data: Buffer, kind: type[T]) -> T:
    value: T = decode_any(data, kind)
    return value


def digest(data: Buffer) -> bytes:
    return blake3(data).digest()


def digest_of(value: object) -> bytes:
    return digest(encode(value))
