"""Misbehaviour in level 1, the replicated log."""

from collections import deque

from msgspec.structs import replace

from bard.rsm import messages as m
from bard.rsm.effects import NEVER
from bard.rsm.machine import is_first_round
from bard.rsm.records import Batch, make_proposal
from bard.rsm.replica import Replica
from bard.storage.waiting import monotonic_ms
from bard.wire.codec import decode, encode

_TEN_YEARS_MS = 10 * 365 * 86_400_000


class EquivocatingReplica(Replica):
    """Sends every second peer a different signed proposal, once the first round is over."""

    def send(self, peer: str, message: m.Message) -> None:
        roster = self.log.state.roster
        is_due = isinstance(message, m.Propose) and not is_first_round(roster, message.instance)
        if isinstance(message, m.Propose) and is_due and self.peers().index(peer) % 2:
            batch = decode(message.value, Batch)
            value = encode(replace(batch, time_ms=batch.time_ms + 1))
            serial = self.log.state.rescue_serial
            proposal = self.signer.sign(make_proposal(message.instance, value, serial))
            message = m.Propose(message.instance, proposal, value)
        super().send(peer, message)


class MessageSkippingReplica(Replica):
    """Never sends the kinds of message in `skips`, which only help others."""

    skips: tuple[type, ...] = ()

    def send(self, peer: str, message: m.Message) -> None:
        if not isinstance(message, self.skips):
            super().send(peer, message)


class FreeRidingReplica(MessageSkippingReplica):
    """Sends no votes, decisions or timeouts, and neither does penance nor pays its debts."""

    skips = (m.Ack, m.Decided, m.SetTurn, m.Penance, m.Payment)


class MessageDelayingReplica(Replica):
    """Holds each message of the kind `delays` back for `share_of_turn` of the turn timeout."""

    delays: type
    share_of_turn: float
    _held: deque[tuple[int, str, m.Message]] | None = None

    def send(self, peer: str, message: m.Message) -> None:
        if not isinstance(message, self.delays):
            super().send(peer, message)
            return
        self._held = self._held or deque()
        delay_ms = int(self.share_of_turn * self.rules.turn_timeout_ms)
        self._held.append((monotonic_ms() + delay_ms, peer, message))

    def advance(self, now_ms: int, wall_ms: int) -> None:
        while self._held and self._held[0][0] <= now_ms:
            super().send(*self._held.popleft()[1:])
        super().advance(now_ms, wall_ms)

    def deadline_ms(self) -> int:
        return min(super().deadline_ms(), self._held[0][0] if self._held else NEVER)


class SetTurnDelayingReplica(MessageDelayingReplica):
    delays, share_of_turn = m.SetTurn, 0.8


class ProposalDelayingReplica(MessageDelayingReplica):
    delays, share_of_turn = m.Propose, 0.7


class SkewedClockReplica(Replica):
    """Stamps its proposals ten years ahead."""

    def make_batch(self, now_ms: int, wall_ms: int) -> Batch:
        batch = super().make_batch(now_ms, wall_ms + _TEN_YEARS_MS)
        return replace(batch, service_ms=batch.service_ms + _TEN_YEARS_MS)


class LogSpinningReplica(Replica):
    """Always claims more work, and brings a junk byte so that the claim looks kept."""

    def make_batch(self, now_ms: int, wall_ms: int) -> Batch:
        batch = super().make_batch(now_ms, wall_ms)
        return replace(batch, commands=(*batch.commands, b"\0"), more=True)

    def advance(self, now_ms: int, wall_ms: int) -> None:
        if self.is_in_step() and self.exchange.instance.seated:
            self.pacing.announce()
        super().advance(now_ms, wall_ms)
