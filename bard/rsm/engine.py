"""Level 1 as its host sees it: packets and the time go in, one batch of effects comes out."""

from collections import Counter

from bard.errors import Malformed
from bard.rsm.channel import Channel
from bard.rsm.effects import Effects
from bard.rsm.messages import Message
from bard.rsm.replica import Replica
from bard.wire.codec import decode_envelope, encode


class Engine:
    """Connects a replica to its peers, through one `Channel` each."""

    def __init__(self, replica: Replica, session: int) -> None:
        """`session` is a positive number below 2**50 that this member has not used before."""
        self.replica = replica
        self.rejected: Counter[str] = Counter()  # malformed packets and messages, by peer
        self._session = session
        self._channels: dict[str, Channel] = {}

    def _channel(self, peer: str) -> Channel:
        if peer not in self._channels:
            self._channels[peer] = Channel(self._session, self.replica.rules.turn_timeout_ms)
        return self._channels[peer]

    def on_link_up(self, peer: str) -> None:
        self._channel(peer).on_link_up()

    def on_packet(self, peer: str, packet: bytes, now_ms: int) -> None:
        """Pass a packet's new messages to the replica. Malformed ones are counted and dropped."""
        try:
            messages, gap = self._channel(peer).receive(packet)
        except Malformed:
            self.rejected[peer] += 1
            return
        if gap:
            self.replica.on_gap(peer, now_ms)
        for message in messages:
            try:
                self.replica.receive(peer, decode_envelope(message, Message), now_ms)
            except Malformed:
                self.rejected[peer] += 1
        self._drain_outbox()  # into the channels, which have a bound

    def poll(self, now_ms: int, wall_ms: int) -> Effects:
        """Advance the replica, and return what to persist and send.

        Call after events, when the source has new commands, and at the last deadline.
        """
        replica = self.replica
        replica.advance(now_ms, wall_ms)
        self._drain_outbox()
        effects = replica.journal.take()
        effects.deadline_ms = replica.deadline_ms()
        for peer, channel in self._channels.items():
            for packet in channel.flush(now_ms):
                effects.send.append((peer, packet))
            effects.deadline_ms = min(effects.deadline_ms, channel.deadline_ms)
        return effects

    def _drain_outbox(self) -> None:
        outbox, self.replica.outbox = self.replica.outbox, []
        last, data, may_wait = None, b"", False
        for peer, message in outbox:
            if message is not last:  # most go to every peer in a row
                last, data, may_wait = message, encode(message), self.replica.may_wait(message)
            self._channel(peer).send(data, may_wait)
