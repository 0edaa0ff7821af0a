"""One instance of terminating reliable broadcast (the report's appendix B).

Invariants, on which agreement rests:

- A voter casts at most one agree vote in a turn, and none in a turn below one it has promised.
- It casts a write vote only for a value that it locks at the same time.
- After turn 0, it agrees only to the latest lock among a quorum's read votes.
- `Votes` is handed to `InstanceIO.save` before anything that depends on it is sent.

Handlers raise `Malformed` on a message that no honest member would send.
"""

from dataclasses import dataclass
from typing import Protocol

from msgspec.structs import replace

from bard.errors import Malformed
from bard.rsm.certificates import check_certificate
from bard.rsm.messages import (
    Ack,
    Agree,
    Decided,
    LeaderMessage,
    Propose,
    Queued,
    Read,
    SetTurn,
    Write,
    turn_and_phase,
)
from bard.rsm.records import (
    MAX_BATCH_BYTES,
    SENDER_TIMED_OUT,
    TIMED_OUT_HASH,
    Certificate,
    Entry,
    Lock,
    Phase,
    Proposal,
    RescuedProposal,
    Vote,
    make_proposal,
)
from bard.rsm.turns import Turns
from bard.wire.codec import NO_HASH, Record, digest
from bard.wire.signed import Signed, Signer, Verifier


class Votes(Record, frozen=True):
    """All that a node must remember of the running instance."""

    instance: int
    requested_turn: int = 0
    promised_turn: int = 0
    agreed_turn: int = -1
    agreed_value: bytes = b""
    lock: Lock | None = None
    led: Propose | Agree | None = None  # sent again, unchanged, after a restart


class InstanceIO(Protocol):
    """Where an instance saves its votes and sends its messages."""

    def save(self, votes: Votes) -> None: ...

    def send(self, to: str, message: Queued) -> None: ...


@dataclass(frozen=True)
class InstanceContext:
    """What the log so far fixes about an instance."""

    number: int
    basis: bytes
    sender: str
    voters: tuple[str, ...]  # the other seated members, in the order in which they lead
    verifier: Verifier
    rescue_serial: int = 0

    def leader(self, turn: int) -> str:
        return self.voters[(turn - 1) % len(self.voters)] if turn else self.sender


def padding_for(lock: Lock | None) -> bytes:
    """Fills a message to the size of the largest value, so that hiding a lock saves nothing."""
    return bytes(MAX_BATCH_BYTES - (len(lock.value) if lock else 0))


class Instance:
    """One member's part in one instance, as sender, leader or voter."""

    def __init__(
        self, context: InstanceContext, signer: Signer, io: InstanceIO, votes: Votes
    ) -> None:
        roster = context.verifier.roster
        self.context = context
        self.number = context.number
        self.signer = signer
        self.me = signer.name
        self.io = io
        self.votes = votes
        self.quorum = roster.quorum()
        self.seated = roster.may_speak(self.me, signer.identity)
        self.is_voter = self.seated and self.me in context.voters
        self.turns = Turns(roster.rules, self.quorum, votes.requested_turn)
        self.proposal: Signed | None = None
        self.certificate: Certificate | None = None
        self.finished = False
        self._values = {TIMED_OUT_HASH: SENDER_TIMED_OUT}
        self._leading = -1
        self._acks: dict[tuple[Phase, bytes], dict[str, Ack]] = {}

    # The sender and later leaders

    def resume(self) -> None:
        """Say again what we said before a restart."""
        if not self.seated:
            return
        if self.votes.agreed_turn >= 0:
            self._remember(self.votes.agreed_value)
        if self.votes.led is not None:
            self._lead(self.votes.led)
        if self.votes.requested_turn:
            self._send_set_turn()

    def propose(self, value: bytes) -> None:
        """As sender: sign the value, and ask every voter to agree to it."""
        if len(value) > MAX_BATCH_BYTES:  # once saved, it would keep the journal from loading
            raise ValueError(f"A batch of {len(value)} bytes is too large to propose.")
        proposal = self.signer.sign(make_proposal(self.number, value, self.context.rescue_serial))
        self._lead_with_value(Propose(self.number, proposal, value))

    def _lead_with_value(self, ask: Propose | Agree) -> None:
        """Save a message that names a value, then send it. A restart cannot change it."""
        self._save(led=ask)
        self._lead(ask)

    def _lead(self, ask: LeaderMessage) -> None:
        """Send a leader's message to every voter."""
        turn, _ = turn_and_phase(ask)
        if turn != self._leading:
            self._leading, self._acks = turn, {}
        if isinstance(ask, Propose):
            self.proposal = ask.proposal
            self._remember(ask.value)
        for voter in self.context.voters:
            self.io.send(voter, ask)

    def on_ack(self, peer: str, ack: Ack) -> None:
        """As leader: count a vote, and move to the next phase once a quorum has voted alike."""
        vote = self.open_vote(peer, ack.vote)
        if (vote.turn, vote.phase) != (ack.turn, ack.phase) or vote.turn != self._leading:
            return
        if vote.phase == "read":
            self._check_lock(ack.lock, vote)
        elif vote.lock_turn != -1 or vote.phase not in ("agree", "write"):
            raise Malformed("The ack is no read, agree or write vote.")
        subject = NO_HASH if vote.phase == "read" else vote.value_hash
        if self.finished or (vote.phase != "read" and subject not in self._values):
            return
        acks = self._acks.setdefault((vote.phase, subject), {})
        if peer in acks:
            return
        acks[peer] = ack
        if len(acks) == self.quorum:
            self._on_quorum(vote, list(acks.values()))

    def _on_quorum(self, vote: Vote, acks: list[Ack]) -> None:
        """Follow reads with `Agree`, agree votes with `Write`, and write votes with a decision."""
        if vote.phase == "read":
            if self.votes.led is None or turn_and_phase(self.votes.led)[0] < vote.turn:
                lock = latest_lock([ack.lock for ack in acks])
                reads = tuple(ack.vote for ack in acks)
                self._lead_with_value(Agree(self.number, vote.turn, reads, lock, padding_for(lock)))
            return
        signatures = tuple((a.vote.signer, a.vote.identity, a.vote.signature) for a in acks)
        certificate = Certificate(self.number, vote.turn, vote.basis, vote.value_hash, signatures)
        if vote.phase == "agree":
            self._lead(Write(self.number, certificate))
        else:
            self.certificate = certificate

    # Voters

    def on_ask(self, peer: str, ask: LeaderMessage, now_ms: int) -> None:
        """Answer a leader's message with a vote, or with junk if we may not vote."""
        turn, phase = turn_and_phase(ask)
        if peer != self.context.leader(turn):
            raise Malformed("The message is not from its turn's leader.")
        match ask:
            case Propose():
                vote = self._on_agree(0, self._check_propose(ask))
            case Agree():
                vote = self._on_agree(turn, self._check_agree(ask))
            case Read():
                vote = self._on_read(ask)
            case Write():
                vote = self._on_write(ask.certificate)
        self.turns.enter(turn, now_ms)
        if not self.is_voter:
            return
        # Answer either way: the leader holds a bubble for this ack.
        signed = vote or self._vote("junk", turn, NO_HASH)
        if phase == "read":
            lock = self.votes.lock if vote else None
            self.io.send(peer, Ack(self.number, turn, phase, signed, lock, padding_for(lock)))
        else:
            self.io.send(peer, Ack(self.number, turn, phase, signed))

    def _may_vote(self, turn: int) -> bool:
        return self.is_voter and not self.finished and turn >= self.votes.promised_turn

    def _on_read(self, read: Read) -> Signed | None:
        """Promise to take no part in earlier turns, and report our lock."""
        votes = self._open_quorum(read.election, "set-turn")
        if not 0 < read.turn <= min(vote.turn for vote in votes):
            raise Malformed("The leader was not elected for this turn.")
        if not self._may_vote(read.turn) or self.votes.agreed_turn >= read.turn:
            return None
        self._save(promised_turn=read.turn)
        if self.votes.lock is None:
            return self._vote("read", read.turn, NO_HASH)
        locked = self.votes.lock.certificate
        return self._vote("read", read.turn, locked.value_hash, locked.turn)

    def _on_agree(self, turn: int, value: bytes) -> Signed | None:
        """Vote for the first value that a turn's leader shows us, and for no other."""
        if turn == self.votes.agreed_turn and value != self.votes.agreed_value:
            return None
        if not self._may_vote(turn):
            return None
        self._save(promised_turn=turn, agreed_turn=turn, agreed_value=value)
        return self._vote("agree", turn, self._remember(value))

    def _on_write(self, certificate: Certificate) -> Signed | None:
        """Lock the value, unless a later leader has already read from us."""
        self._check_certificate(certificate, "agree")
        value = self._values.get(certificate.value_hash)
        if value is None or not self._may_vote(certificate.turn):
            return None
        self._save(promised_turn=certificate.turn, lock=Lock(value, certificate))
        return self._vote("write", certificate.turn, certificate.value_hash)

    def _check_propose(self, propose: Propose) -> bytes:
        """Verify the sender's proposal, remember it, and return its value."""
        proposal = self.open_proposal(propose.proposal)
        if proposal.value_hash != digest(propose.value) or propose.value == SENDER_TIMED_OUT:
            raise Malformed("The proposal is for another value.")
        if self.proposal is None:
            self.proposal = propose.proposal
            if not self.finished:
                self._remember(propose.value)  # even if we cannot vote, it may be decided
        return propose.value

    def _check_agree(self, agree: Agree) -> bytes:
        """Return the value that a quorum's reads dictate: the latest lock, else a timeout."""
        votes = self._open_quorum(agree.reads, "read")
        if any(vote.turn != agree.turn for vote in votes) or agree.turn == 0:
            raise Malformed("The read votes are of another turn.")
        if len(agree.padding) != len(padding_for(agree.lock)):
            raise Malformed("The value is not padded.")
        self._check_lock(agree.lock, max(votes, key=lambda vote: vote.lock_turn))
        return agree.lock.value if agree.lock else SENDER_TIMED_OUT

    def _check_lock(self, lock: Lock | None, read: Vote) -> None:
        """Raise `Malformed` unless `lock` is the one that a read vote reports."""
        if lock is None:
            if read.lock_turn != -1:
                raise Malformed("A reported lock is left out.")
            return
        certificate = lock.certificate
        if certificate.turn != read.lock_turn or certificate.value_hash != digest(lock.value):
            raise Malformed("The lock is not the one reported.")
        self._check_certificate(certificate, "agree")

    # Timeouts

    def on_time(self, now_ms: int) -> None:
        if self.is_voter and self.turns.deadline_ms() <= now_ms:
            self._request_turn(self.turns.current + 1)

    def on_set_turn(self, peer: str, set_turn: SetTurn, now_ms: int) -> None:
        """Join f+1 voters who want a later turn, and enter it once a quorum wants it."""
        vote = self.open_vote(peer, set_turn.vote)
        self.turns.record(peer, vote, set_turn.vote, now_ms)
        if self.finished or not self.is_voter:
            return
        self._request_turn(self.turns.called_for())
        turn, election = self.turns.elected()
        self.turns.enter(turn, now_ms)
        if turn > max(0, self._leading) and self.context.leader(turn) == self.me:
            self._lead(Read(self.number, turn, election))

    def _request_turn(self, turn: int) -> None:
        """Ask for a turn, unless we have asked for it or a later one."""
        if turn > self.votes.requested_turn:
            self._save(requested_turn=turn)
            self.turns.requested = turn
            self._send_set_turn()

    def _send_set_turn(self, phase: Phase = "set-turn") -> None:
        request = SetTurn(self.number, self._vote(phase, self.votes.requested_turn, NO_HASH))
        for voter in self.context.voters:
            self.io.send(voter, request)

    # The decision

    def on_decided(self, decided: Decided) -> None:
        if self.certificate is None and not self.finished:
            self._check_certificate(decided.certificate, "write")
            self.certificate = decided.certificate

    def decision(self) -> Entry | None:
        """The decided entry, once we hold both its certificate and its value."""
        if self.certificate is None or self.certificate.value_hash not in self._values:
            return None
        return Entry(self._values[self.certificate.value_hash], self.certificate)

    def check_entry(self, entry: Entry) -> None:
        """Raise `Malformed` unless a fetched entry decides this instance."""
        self._check_certificate(entry.certificate, "write")
        if entry.certificate.value_hash != digest(entry.value):
            raise Malformed("The entry's certificate is for another value.")

    def finish(self, turn: int, now_ms: int) -> None:
        """Stop voting: every answer is junk from here on, as is a set-turn that we still owe."""
        if turn and self.is_voter and not self.votes.requested_turn:
            self._send_set_turn("junk")
        self.turns.finish(turn, now_ms)
        self.finished = True
        self.votes, self._values, self._acks = Votes(self.number), {}, {}

    # Signing and checking

    def _save(self, **changes: object) -> None:
        votes = replace(self.votes, **changes)
        if votes != self.votes:
            self.votes = votes
            self.io.save(votes)

    def _remember(self, value: bytes) -> bytes:
        """Keep a value that may be decided, and return its hash."""
        value_hash = digest(value)
        self._values[value_hash] = value
        return value_hash

    def _vote(self, phase: Phase, turn: int, value_hash: bytes, lock_turn: int = -1) -> Signed:
        basis = self.context.basis
        return self.signer.sign(Vote(phase, self.number, turn, basis, value_hash, lock_turn))

    def open_proposal(self, signed: Signed) -> Proposal:
        # Canonical, and so of a fixed size: two of them may go into our batch as a proof.
        serial = self.context.rescue_serial
        kind = RescuedProposal if serial else Proposal
        proposal = self.context.verifier.open_canonical(signed, kind)
        if isinstance(proposal, RescuedProposal) and proposal.rescue_serial != serial:
            raise Malformed("The proposal follows another rescue.")
        if (signed.signer, proposal.instance) != (self.context.sender, self.number):
            raise Malformed("The proposal is not from this instance's sender.")
        return proposal

    def open_vote(self, voter: str, signed: Signed) -> Vote:
        vote = self.context.verifier.open_canonical(signed, Vote)
        if signed.signer != voter or voter not in self.context.voters:
            raise Malformed("The vote is not from a voter.")
        if (vote.instance, vote.basis) != (self.number, self.context.basis):
            raise Malformed("The vote is for another instance or another log.")
        return vote

    def _open_quorum(self, signed: tuple[Signed, ...], phase: Phase) -> list[Vote]:
        if not len({one.signer for one in signed}) == len(signed) == self.quorum:
            raise Malformed("The votes are not exactly one quorum.")
        votes = [self.open_vote(one.signer, one) for one in signed]
        if any(vote.phase != phase or vote.lock_turn < -1 for vote in votes):
            raise Malformed(f"The votes are not all {phase} votes.")
        return votes

    def _check_certificate(self, certificate: Certificate, phase: Phase) -> None:
        if (certificate.instance, certificate.basis) != (self.number, self.context.basis):
            raise Malformed("The certificate is for another instance or another log.")
        check_certificate(self.context.verifier, certificate, phase, self.context.sender)


def latest_lock(locks: list[Lock | None]) -> Lock | None:
    """The report's `latest()`: only the lock of the highest turn can have been decided."""
    return max(filter(None, locks), key=lambda lock: lock.certificate.turn, default=None)
