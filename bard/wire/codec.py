"""MessagePack for typed records, and the one hash function."""

from functools import cache
from typing import Annotated, Any, TypeVar

import msgspec
from blake3 import blake3

from bard.errors import Malformed
from bard.wire.nesting import is_deeper_than, shorten_array

T = TypeVar("T")
G = TypeVar("G", bound="Tagged")

Buffer = bytes | bytearray | memoryview
Hash = Annotated[bytes, msgspec.Meta(min_length=32, max_length=32)]
Signature = Annotated[bytes, msgspec.Meta(min_length=64, max_length=64)]
Name = Annotated[str, msgspec.Meta(pattern=r"\A[A-Za-z0-9][A-Za-z0-9._-]{0,31}\Z")]
# Small enough that sums of thousands still fit the 64 bits of MessagePack and SQLite.
Count = Annotated[int, msgspec.Meta(ge=0, lt=2**50)]

NO_HASH = bytes(32)
MAX_DEPTH = 400  # of surplus fields: well within any Python's recursion limit
_SCANNED_BYTES = 128 << 10  # no larger record may have much that is surplus
_DEFAULTS_BYTES = 100  # that encoding a record again may add


class Record(msgspec.Struct, frozen=True, array_like=True):
    """Encoded as an array of its fields in order, so a new field goes last, with a default."""


class Tagged(Record, frozen=True, tag=True):
    """A record that starts with a tag, which is part of the format.

    Spell it out, as in `tag="Vote"`. The default is the class name, which a rename would change.
    """


encode = msgspec.msgpack.Encoder().encode


@cache
def _decoder(kind: Any) -> msgspec.msgpack.Decoder[Any]:
    return msgspec.msgpack.Decoder(kind)


def decode_any(data: Buffer, kind: Any) -> Any:
    """Like `decode`, for a union or another type expression that it cannot be typed for."""
    value = decode_envelope(data, kind)
    size, harmless = len(data), MAX_DEPTH - _DEFAULTS_BYTES
    has_surplus = size > harmless and size - len(encode(value)) > harmless
    if has_surplus and (size > _SCANNED_BYTES or is_deeper_than(data, MAX_DEPTH)):
        raise Malformed("The data does not decode: its surplus fields are too many or too deep.")
    return value


def decode_envelope(data: Buffer, kind: Any) -> Any:
    """Decode without bounding surplus fields.

    It is quicker, and only for what no two members have to read alike.
    """
    try:
        return _decoder(kind).decode(data)
    except (msgspec.DecodeError, UnicodeDecodeError, RecursionError, OverflowError) as error:
        raise Malformed(f"The data does not decode: {error}") from None


def decode(data: Buffer, kind: type[T]) -> T:
    """Decode and validate a value, or raise `Malformed`.

    Surplus fields are skipped, but bounded in size and depth, so that every member accepts the same
    bytes.
    """
    value: T = decode_any(data, kind)
    return value


def decode_without_surplus(data: Buffer, kind: type[G]) -> G:
    """Decode a tagged record, whatever its surplus fields hold."""
    return decode(shorten_array(data, 1 + len(kind.__struct_fields__)), kind)


def digest(data: Buffer) -> bytes:
    return blake3(data).digest()


def digest_of(value: object) -> bytes:
    """The hash of a value's encoding."""
    return digest(encode(value))
