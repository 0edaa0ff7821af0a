"""Whatever a peer sends decodes to a value or to a typed error."""

import asyncio
import struct
from contextlib import suppress

from hypothesis import given, settings
from hypothesis import strategies as st

from bard.errors import BardError, Malformed, UnknownVersion
from bard.net import frames
from bard.net.hello import VERSION, Hello, Reply, decode_greeting
from bard.net.signals import DialBackRequest, Keepalive, Offer, Signal, decode_signal
from bard.net.transport import Parcel
from bard.wire.codec import encode

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=150)
names = st.sampled_from(["a", "node1", "B.2_-", "x" * 32])
hellos = st.builds(Hello, st.just(bytes(32)), names, st.integers(-1, 7), st.text(max_size=9), names)
greetings = hellos | st.builds(Reply, st.text(max_size=9))
signals = st.sampled_from([Keepalive(), DialBackRequest()]) | st.lists(names).map(tuple).map(Offer)
lengths = st.sampled_from([0, 1, 2, 4096, 4097, 2**17 + 1, 2**20 + 1, 2**24, 2**32 - 1])
junk_frames = st.tuples(lengths, lengths, st.binary()).map(
    lambda parts: struct.pack("!II", *parts[:2]) + parts[2]
)


@st.composite
def damaged(draw, intact):
    data = draw(intact)
    start = draw(st.integers(0, len(data)))
    nest = st.integers(0, 1000).map(lambda depth: b"\x91" * depth)
    return (
        data[:start] + draw(st.binary(max_size=6) | nest) + data[start + draw(st.integers(0, 4)) :]
    )


class Tape:
    """A stream that reads back what was written to it."""

    def __init__(self, data=b"", room=1400):
        self.data, self._room, self.largest_read = bytearray(data), room, 0

    async def room(self):
        return self._room

    def write(self, *parts):
        self.data += b"".join(parts)

    async def read(self, size):
        self.largest_read = max(self.largest_read, size)
        if size > len(self.data):
            raise ConnectionError
        taken, self.data = self.data[:size], self.data[size:]
        return taken


def versioned(greeting):
    return bytes([VERSION]) + encode(greeting)


@seeded
@given(greetings, signals)
def test_greetings_and_signals_come_back_as_they_were_sent(greeting, signal):
    assert decode_greeting(versioned(greeting), type(greeting)) == greeting
    assert decode_signal(encode(signal)) == signal


@seeded
@given(st.binary() | damaged(greetings.map(versioned)), st.sampled_from([Hello, Reply]))
def test_any_greeting_is_a_value_or_a_typed_error(data, kind):
    with suppress(Malformed, UnknownVersion):
        assert isinstance(decode_greeting(data, kind), kind)


@seeded
@given(st.binary() | damaged(signals.map(encode)))
def test_any_signal_is_a_value_or_a_typed_error(data):
    with suppress(Malformed):
        assert isinstance(decode_signal(data), Signal)


@seeded
@given(st.lists(st.builds(Parcel, st.binary(), st.binary())), st.integers(23, 60))
def test_parcels_come_back_however_they_were_cut(parcels, room):
    async def echo(tape):
        for parcel in parcels:
            frames.write_notice(tape, frames.STILL_READING)
            await frames.write_parcel(tape, parcel)
        return [await frames.read_answer(tape) for _ in parcels]

    assert asyncio.run(echo(Tape(room=room))) == parcels


@seeded
@given(st.lists(junk_frames | st.binary()).map(b"".join))
def test_junk_frames_end_in_a_typed_error_and_allocate_no_more_than_the_limit(data):
    async def exhaust(read, limit):
        tape = Tape(data)
        with suppress(BardError, ConnectionError):
            while True:
                await read(tape)
        assert tape.largest_read <= max(limit)

    async def all_kinds():
        await exhaust(frames.read_answer, frames.PARCEL_LIMIT)
        await exhaust(frames.read_link_frame, frames.PACKET_LIMIT)
        await exhaust(lambda tape: frames.read_head(tape, frames.HELLO_LIMIT), frames.HELLO_LIMIT)

    asyncio.run(all_kinds())
