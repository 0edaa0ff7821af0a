"""Frames: two lengths, a head and a payload. Lengths are checked before anything is allocated."""

import struct
from typing import NamedTuple

from bard.errors import Malformed
from bard.net.stream import BATCH_BYTES, Stream
from bard.net.transport import MAX_HEAD_BYTES, MAX_PACKET_BYTES, MAX_PAYLOAD_BYTES, Parcel

_LENGTHS = struct.Struct("!II")


class Sizes(NamedTuple):
    head: int
    payload: int

    @classmethod
    def of(cls, parcel: Parcel) -> "Sizes":
        return cls(len(parcel.head), memoryview(parcel.payload).nbytes)

    def fit(self, limit: "Sizes") -> bool:
        return self.head <= limit.head and self.payload <= limit.payload


HELLO_LIMIT = Sizes(1024, 0)
PACKET_LIMIT = Sizes(MAX_PACKET_BYTES, 0)
PARCEL_LIMIT = Sizes(MAX_HEAD_BYTES, MAX_PAYLOAD_BYTES)


def require_fit(parcel: Parcel, limit: Sizes) -> None:
    """For what we send: too much is our own bug."""
    if not Sizes.of(parcel).fit(limit):
        raise ValueError(f"A frame of {Sizes.of(parcel)} is over the limit of {limit}.")


async def read_sizes(stream: Stream, limit: Sizes) -> Sizes:
    sizes = Sizes(*_LENGTHS.unpack(await stream.read(_LENGTHS.size)))
    if not sizes.fit(limit):
        raise Malformed(f"its frame of {sizes.head} + {sizes.payload} bytes is over the limit")
    return sizes


async def read_parcel(stream: Stream, sizes: Sizes) -> Parcel:
    head = bytes(await stream.read(sizes.head))
    return Parcel(head, await stream.read(sizes.payload) if sizes.payload else b"")


async def read_head(stream: Stream, limit: Sizes) -> bytes:
    """Read a frame of a kind that has no payload."""
    sizes = await read_sizes(stream, limit)
    return bytes(await stream.read(sizes.head))


def write_head(stream: Stream, head: bytes) -> None:
    stream.write(_LENGTHS.pack(len(head), 0) + head)


async def write_parcel(stream: Stream, parcel: Parcel) -> None:
    """Encrypt a batch at a time, so that a slow reader costs no copy of the payload."""
    payload = memoryview(parcel.payload).cast("B")
    stream.write(_LENGTHS.pack(len(parcel.head), len(payload)) + parcel.head, payload[:BATCH_BYTES])
    for start in range(BATCH_BYTES, len(payload), BATCH_BYTES):
        await stream.drain()
        stream.write(payload[start : start + BATCH_BYTES])
    await stream.drain()
