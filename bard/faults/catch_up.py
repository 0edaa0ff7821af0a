"""Misbehaviour towards a member that is behind, or that can be made to think so."""

from msgspec.structs import replace

from bard.faults.level1 import MessageSkippingReplica
from bard.rsm import messages as m
from bard.rsm.catchup.nbart import Summary
from bard.rsm.catchup.observer import Transfer
from bard.rsm.certificates import Basis, CertifiedNote, VersionedCheckpoint
from bard.rsm.log import Checkpoint, Snapshot
from bard.rsm.records import Certificate, Vote
from bard.rsm.replica import Replica
from bard.rsm.trb import Votes
from bard.storage.waiting import monotonic_ms
from bard.wire.codec import NO_HASH, decode, digest, digest_of, encode
from bard.wire.signed import Signer
from bard.wire.versions import encode_state

_FAR_AHEAD = 1_000_000
_SLOW_TIMEOUTS = 11  # the delay that it fakes, so that the victim waits as long as it ever does


class CatchUpRefusingReplica(MessageSkippingReplica):
    """Serves no catch-up, not even in place of the padding in a payment."""

    skips = (m.Entries, m.Offer, m.CheckpointPart)

    def _pay_in_kind(self, peer: str, bill: m.Bill, now_ms: int) -> bytes:
        return b""


class CensoringReplica(Replica):
    """Tries to make the next sender time out, by keeping proposals and catch-up from it.

    It claims to be far ahead and to be slow, so that the victim asks it first and waits longest.
    """

    def _victim(self) -> str:
        """The member seated after this one, or "" if this one has no seat."""
        seated = self.log.state.roster.seated()
        return seated[(seated.index(self.me) + 1) % len(seated)] if self.me in seated else ""

    def send(self, peer: str, message: m.Message) -> None:
        if peer == self._victim():
            if isinstance(message, m.Propose | m.Supplied):
                return
            if isinstance(message, m.Status):
                message = replace(message, position=self._far_ahead())
        super().send(peer, message)

    def _far_ahead(self) -> m.Position:
        return replace(self.catch_up.position(), height=self.log.height + _FAR_AHEAD)

    def _begin(self, now_ms: int, votes: Votes | None = None) -> None:
        super()._begin(now_ms, votes)
        previous = self.log.entries.get(self.log.height - 1)
        if (victim := self._victim()) and previous:
            asked_ms = monotonic_ms() - _SLOW_TIMEOUTS * self.rules.turn_timeout_ms
            Replica.send(self, victim, m.Entries(self._far_ahead(), (previous.entry,), asked_ms))


def forge_checkpoint(
    replica: Replica, epoch: int, height: int, signers: list[Signer], service: bytes | None = None
) -> Checkpoint:
    """Make a checkpoint of a made-up history, certified by `signers` as the roster of `epoch`."""
    log = replica.log
    state = decode(encode(Snapshot(log.state, b"")), Snapshot).state
    state.height, state.head = height, digest(b"another history")
    snapshot = encode_state(Snapshot(state, log.service.snapshot() if service is None else service))
    note = encode(VersionedCheckpoint(digest(snapshot), len(snapshot), state.roster.version))
    basis = Basis(epoch, state.head, (digest(note),))
    vote = Vote("write", height, 0, digest_of(basis), NO_HASH)
    signatures = tuple((one.name, one.identity, one.sign(vote).signature) for one in signers)
    certificate = Certificate(height, 0, digest_of(basis), NO_HASH, signatures)
    return Checkpoint(snapshot, CertifiedNote(note, basis, certificate))


class HistoryForgingReplica(Replica):
    """Claims to be ahead, and offers a made-up checkpoint under its own signature alone.

    It names the past roster with the smallest quorum. The certificate verifies if that roster had
    two seats.
    """

    _forged: Checkpoint | None = None

    def _forgery(self) -> Checkpoint:
        if self._forged is None or self._forged.height <= self.log.height:
            roster = min(self.log.chain.rosters, key=lambda one: one.quorum())
            height = self.log.height + _FAR_AHEAD
            self._forged = forge_checkpoint(self, roster.epoch, height, [self.signer])
        return self._forged

    def advance(self, now_ms: int, wall_ms: int) -> None:
        height = self.log.height
        super().advance(now_ms, wall_ms)
        for peer in self.peers() if self.log.height > height else ():
            position = replace(self.catch_up.position(), height=self._forgery().height)
            self.send(peer, m.Status(position, resend=False))

    def receive(self, peer: str, message: m.Message, now_ms: int) -> None:
        if not isinstance(message, m.Fetch | m.Inquire | m.FetchPart):
            super().receive(peer, message, now_ms)
            return
        forged = self._forgery()
        if isinstance(message, m.FetchPart):
            data = forged.snapshot[message.offset : message.offset + message.limit]
            self.send(peer, m.CheckpointPart(forged.height, message.offset, data, message.asked_ms))
        else:
            transfer = Transfer(peer, forged.height, len(forged.snapshot))
            summary = self.signer.sign(Summary(encode(transfer), digest(forged.snapshot)))
            self.send(peer, m.Offer(forged.seal, summary))
