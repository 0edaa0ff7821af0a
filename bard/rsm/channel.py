"""An ordered, acknowledged channel to one peer, which resumes across reconnections.

Messages are numbered within the sender's session, which lasts until it restarts. Only the sender
keeps a timer: when messages stay unacknowledged it sends an empty probe, and a receiver that sees
a hole asks for what is missing. A slow link therefore never carries a message twice.
A message that is in no hurry waits a moment for another, to share its packet.

The outbox has a bound. When it overflows or either end restarts, the receiver reports a gap, and
the layer above asks again for what still matters.
"""

from collections import deque
from itertools import islice
from typing import Annotated

import msgspec

from bard.errors import Malformed, UnknownVersion
from bard.rsm.effects import NEVER
from bard.rsm.ration import Ration
from bard.wire.codec import Count, Record, decode, decode_envelope, encode

VERSION = 1
OUTBOX_BYTES = 2 << 20
OUTBOX_MESSAGES = 2048
_PACKET_BYTES = 256 << 10  # unless its one message is larger
MESSAGE_BYTES = (1 << 20) - 1024  # so that a packet fits a frame
PACKET_MESSAGES = 64  # bounds the answers that one packet can ask for
_SESSIONS_REMEMBERED = 2
_REPEAT_BYTES, _REPEAT_REFILL_TIMEOUTS = 2 * OUTBOX_BYTES, 128  # what a peer may have sent again
_LONGEST_HOLD_MS = 250


class _Versioned(Record, frozen=True):
    version: int


class Packet(_Versioned, frozen=True):
    """A run of numbered messages, and the acknowledgement for the other direction."""

    session: Count
    oldest: Count  # the first number that the sender could still send again
    number: Count  # of the first of `messages`
    messages: Annotated[tuple[bytes, ...], msgspec.Meta(max_length=PACKET_MESSAGES)]
    probe: bool
    acked_session: Count
    acked: Count  # the next number wanted
    missing: bool


def _open(data: bytes) -> Packet:
    try:
        packet: Packet = decode_envelope(data, Packet)
    except Malformed:
        if (version := decode(data, _Versioned).version) == VERSION:
            raise
        raise UnknownVersion("packet", version) from None
    if packet.version != VERSION:
        raise UnknownVersion("packet", packet.version)
    return packet


class Channel:
    """Our end of the channel: `send` and `receive` feed it, and `flush` yields its packets."""

    def __init__(self, session: int, turn_timeout_ms: int) -> None:
        self._session = session
        self._turn_timeout_ms = turn_timeout_ms
        self._outbox: deque[bytes] = deque()
        self._outbox_bytes = 0
        self._oldest = 0
        self._next = 0  # the first number not yet transmitted
        self._probes = 0
        self._probe_ms = NEVER
        self._is_urgent = False
        self._held_until_ms = NEVER
        self._wanted: dict[int, int] = {}  # by the peer's session, the latest last
        self._must_ack = False
        self._missing = False
        self._must_repeat = False
        self._repeats = Ration()
        self._reported: tuple[int, int] | None = None

    @property
    def deadline_ms(self) -> int:
        return min(self._probe_ms, self._held_until_ms)

    def send(self, message: bytes, may_wait: bool = False) -> None:
        """Queue a message. One that no frame could carry is dropped, as on a lossy link."""
        if len(message) > MESSAGE_BYTES:
            return
        self._is_urgent |= not may_wait
        self._outbox.append(message)
        self._outbox_bytes += len(message)
        while self._outbox_bytes > OUTBOX_BYTES or len(self._outbox) > OUTBOX_MESSAGES:
            self._drop_oldest()

    def _drop_oldest(self) -> None:
        self._outbox_bytes -= len(self._outbox.popleft())
        self._oldest += 1
        self._next = max(self._next, self._oldest)

    def on_link_up(self) -> None:
        """Probe at the next flush, since the old link may have lost packets."""
        self._probes, self._probe_ms = 0, 0

    def receive(self, data: bytes) -> tuple[tuple[bytes, ...], bool]:
        """The new messages in a packet, and whether some before them may be lost for good."""
        packet = _open(data)
        if packet.acked_session == self._session:
            self._on_ack(packet.acked, packet.missing)

        wanted = self._wanted.pop(packet.session, -1)
        gap = wanted < packet.oldest
        wanted = max(wanted, packet.oldest)
        messages: tuple[bytes, ...] = ()
        if packet.number <= wanted:
            messages = packet.messages[wanted - packet.number :]
        elif packet.probe or self._reported != (packet.session, wanted):
            self._missing, self._reported = True, (packet.session, wanted)
        self._must_ack |= packet.probe or self._missing
        self._wanted[packet.session] = wanted + len(messages)
        if len(self._wanted) > _SESSIONS_REMEMBERED:
            del self._wanted[next(iter(self._wanted))]
        return messages, gap

    def _on_ack(self, acked: int, missing: bool) -> None:
        if self._oldest < acked <= self._oldest + len(self._outbox):
            while self._oldest < acked:
                self._drop_oldest()
            self._probes, self._probe_ms = 0, NEVER
        self._must_repeat |= missing

    def _maybe_repeat(self, now_ms: int) -> None:
        """Send the unacknowledged messages again, if the peer's ration allows.

        A peer that is past its ration asks again at a later probe.
        """
        self._must_repeat = False
        if self._repeats.allows(
            "", now_ms, _REPEAT_BYTES, _REPEAT_REFILL_TIMEOUTS * self._turn_timeout_ms
        ):
            self._repeats.spend("", sum(map(len, islice(self._outbox, self._next - self._oldest))))
            self._next, self._is_urgent = self._oldest, True

    def flush(self, now_ms: int) -> list[bytes]:
        """The packets to transmit now."""
        if self._must_repeat:
            self._maybe_repeat(now_ms)
        probe = self._probe_ms <= now_ms
        packets = []
        if probe or self._must_ack or self._is_urgent or self._held_until_ms <= now_ms:
            self._is_urgent, self._held_until_ms = False, NEVER
            packets = self._take_packets(probe)
        elif self._held_until_ms == NEVER and self._next < self._oldest + len(self._outbox):
            self._held_until_ms = now_ms + 1 + min(_LONGEST_HOLD_MS, self._turn_timeout_ms // 10)
        if self._next == self._oldest:
            self._probe_ms = NEVER
        elif probe or self._probe_ms == NEVER:
            self._probes = min(self._probes + probe, 3)
            self._probe_ms = now_ms + 1 + (self._turn_timeout_ms << self._probes) // 8
        return packets

    def _take_packets(self, probe: bool) -> list[bytes]:
        packets = []
        while self._next < self._oldest + len(self._outbox):
            batch: list[bytes] = []
            size = 0
            for message in islice(self._outbox, self._next - self._oldest, None):
                size += len(message)
                if batch and (size > _PACKET_BYTES or len(batch) == PACKET_MESSAGES):
                    break
                batch.append(message)
            packets.append(self._packet(tuple(batch), probe))
            self._next += len(batch)
        if not packets and (probe or self._must_ack):
            packets.append(self._packet((), probe))
        return packets

    def _packet(self, messages: tuple[bytes, ...], probe: bool) -> bytes:
        session, wanted = next(reversed(self._wanted.items()), (0, 0))
        missing, self._missing, self._must_ack = self._missing, False, False
        sent = (self._session, self._oldest, self._next, messages, probe)
        return encode(Packet(VERSION, *sent, session, wanted, missing))
