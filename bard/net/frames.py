"""Frames: two lengths, a head and a payload. Lengths are checked before anything is allocated."""

import asyncio
import struct
from typing import NamedTuple

from bard.errors import Malformed
from bard.net.stream import Stream
from bard.net.transport import (
    MAX_HEAD_BYTES,
    MAX_PACKET_BYTES,
    MAX_PAYLOAD_BYTES,
    Parcel,
    Unreachable,
)

_LENGTHS = struct.Struct("!II")
_RECORD_OVERHEAD_BYTES = 22  # what TLS adds must not spill into a segment of its own


class Sizes(NamedTuple):
    """The two lengths that begin a frame, or a limit on them."""

    head: int
    payload: int

    @classmethod
    def of(cls, parcel: Parcel) -> "Sizes":
        return cls(len(parcel.head), memoryview(parcel.payload).nbytes)

    def fit(self, limit: "Sizes") -> bool:
        return self.head <= limit.head and self.payload <= limit.payload


HELLO_LIMIT = Sizes(1024, 0)
PACKET_LIMIT = Sizes(MAX_PACKET_BYTES, 0)
SIGNAL_LIMIT = Sizes(0, 4096)
PARCEL_LIMIT = Sizes(MAX_HEAD_BYTES, MAX_PAYLOAD_BYTES)

# Lengths that no frame has. They stand alone, where an answer is due.
STILL_READING = Sizes(0xFFFF_FFFF, 0)
TOO_MANY_CALLS = Sizes(0xFFFF_FFFF, 1)


def require_fit(parcel: Parcel, limit: Sizes) -> None:
    """Raise `ValueError` if a parcel of ours is too large to send: that is our own bug."""
    if len(parcel.head) > limit.head or memoryview(parcel.payload).nbytes > limit.payload:
        raise ValueError(f"A frame of {Sizes.of(parcel)} is over the limit of {limit}.")


async def read_sizes(stream: Stream, limit: Sizes) -> Sizes:
    return _within(await _read_lengths(stream), limit)


async def _read_lengths(stream: Stream) -> Sizes:
    return Sizes(*_LENGTHS.unpack(await stream.read(_LENGTHS.size)))


def _within(sizes: Sizes, limit: Sizes) -> Sizes:
    if not sizes.fit(limit):
        raise Malformed(f"its frame of {sizes.head} + {sizes.payload} bytes is over the limit")
    return sizes


async def read_answer(stream: Stream) -> Parcel:
    """Read the answer to a call, skipping the `STILL_READING` notices before it."""
    while (sizes := await _read_lengths(stream)) == STILL_READING:
        await asyncio.sleep(0)
    if sizes == TOO_MANY_CALLS:
        raise Unreachable("it gets more calls a second from this member than it allows")
    return await read_parcel(stream, _within(sizes, PARCEL_LIMIT))


async def read_link_frame(stream: Stream) -> Parcel:
    """Read a link's next frame. A packet is a head alone, and a signal is a payload alone."""
    sizes = await _read_lengths(stream)
    return await read_parcel(
        stream, _within(sizes, SIGNAL_LIMIT if sizes.payload else PACKET_LIMIT)
    )


async def read_parcel(stream: Stream, sizes: Sizes) -> Parcel:
    head = bytes(await stream.read(sizes.head))
    return Parcel(head, await stream.read(sizes.payload) if sizes.payload else b"")


async def read_head(stream: Stream, limit: Sizes) -> bytes:
    """Read a frame of a kind that has no payload."""
    sizes = await read_sizes(stream, limit)
    return bytes(await stream.read(sizes.head))


def write_head(stream: Stream, head: bytes) -> None:
    stream.write(_LENGTHS.pack(len(head), 0) + head)


def write_signal(stream: Stream, signal: bytes) -> None:
    stream.write(_LENGTHS.pack(0, len(signal)) + signal)


def write_notice(stream: Stream, notice: Sizes) -> None:
    """Send `STILL_READING` or `TOO_MANY_CALLS`."""
    stream.write(_LENGTHS.pack(*notice))


async def write_parcel(stream: Stream, parcel: Parcel) -> None:
    """Send a frame, encrypting a batch at a time so that a slow reader costs no copy of it."""
    payload = memoryview(parcel.payload).cast("B")
    head = memoryview(_LENGTHS.pack(len(parcel.head), len(payload)) + parcel.head)
    while head or payload:
        room = await stream.room() - _RECORD_OVERHEAD_BYTES
        rest = max(0, room - len(head))
        stream.write(head[:room], payload[:rest])
        head, payload = head[room:], payload[rest:]
