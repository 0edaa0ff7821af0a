"""The replicated state: what every replica computes alike from the same entries.

A roster change decided in instance h is certified by instance h+1, still under the old roster,
and governs from h+2.
"""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Protocol

import msgspec
from msgspec.structs import replace

from bard.errors import Malformed
from bard.rsm import debts
from bard.rsm.catchup.observer import Certification, certify
from bard.rsm.certificates import Handover
from bard.rsm.records import (
    SENDER_TIMED_OUT,
    Batch,
    Equivocation,
    Proposal,
    RescuedProposal,
    Verdict,
)
from bard.rsm.rescue import Plan
from bard.rsm.schedule import Schedule, Seat
from bard.wire.codec import Tagged, decode, decode_any, digest, digest_of, encode
from bard.wire.roster import Roster, largest_f
from bard.wire.signed import Verifier
from bard.wire.versions import NEWEST, Added, encode_state

_FEWEST_SEATS = 2  # a sender and a voter


class State(msgspec.Struct, array_like=True):
    """The replicated state of level 1, before the instance numbered `height`."""

    height: int
    head: bytes  # hash of the log so far
    roster: Roster  # governs the running instance
    next_roster: Roster
    schedule: Schedule
    notes: list[bytes] = []  # encoded, for the running instance to certify
    verdicts: dict[str, Verdict] = {}
    tab: int = 0  # the most that any member can have come to owe one peer; see `debts`
    transfers: dict[str, Certification] = {}  # the latest checkpoint transfer to each member
    rescue_serial: Added[int] = 0  # of the latest rescue

    @classmethod
    def genesis(cls, group: bytes, roster: Roster) -> "State":
        seats = {name: Seat() for name in roster.seated()}
        return cls(0, group, roster, roster, Schedule(roster.seated()[0], seats))


@dataclass
class Step:
    """One decided instance, as the service above the log sees and may change it."""

    state: State
    group: bytes
    sender: str
    batch: Batch | None  # None if the sender timed out
    rescued_from: Roster | None = None  # the roster until now, if a rescue took this instance
    sender_identity: int | None = None  # that had the seat in this instance

    @property
    def is_sender_retired(self) -> bool:
        """Whether a takeover of the sender's seat is decided, and only has yet to govern."""
        identity = self.sender_identity
        return identity is not None and identity < self.roster[self.sender].identity

    @property
    def roster(self) -> Roster:
        """The roster with every change decided so far, whether or not it governs yet."""
        return self.state.next_roster

    def verifier(self) -> Verifier:
        return Verifier(self.group, self.roster)

    def change_roster(self, roster: Roster) -> None:
        """Decide on a new roster, unless it leaves too few seats to run the log."""
        if len(roster.seated()) >= min(_FEWEST_SEATS, len(self.roster.seated())):
            self.state.next_roster = roster

    def certify_note(self, note: Tagged) -> None:
        """Have the next instance's certificate sign this note."""
        self.state.notes.append(encode(note))

    def convict(self, accused: str, kind: str, proof: bytes) -> None:
        """Evict a member and certify the verdict, unless that would leave too few seats."""
        if not self.roster.is_seated(accused):
            return
        member = replace(self.roster[accused], standing="evicted")
        self.change_roster(self.roster.with_member(member))
        if not self.roster.is_seated(accused):
            self.state.verdicts[accused] = Verdict(accused, kind, self.state.height, proof)
            self.certify_note(self.state.verdicts[accused])


class Service(Protocol):
    """The deterministic service on top of the log."""

    def apply(self, step: Step) -> None:
        """Apply one decided instance. It must not raise, whatever the commands hold."""

    def snapshot(self) -> bytes: ...

    def restore(self, snapshot: bytes) -> None: ...

    def service_time_ms(self) -> int:
        """The agreed time during which the log has advanced."""


def open_batch(value: bytes) -> Batch | None:
    """Decode a decided value, or return None for a timeout.

    A value that does not decode counts as a timeout, since voters do not look inside.
    """
    if value == SENDER_TIMED_OUT:
        return None
    try:
        return decode(value, Batch)
    except Malformed:
        return None


def check_equivocation(verifier: Verifier, proof: Equivocation) -> Proposal:
    """Return the first proposal, or raise `Malformed` unless the two contradict each other."""
    kind = type(decode_any(proof.first.body, Proposal | RescuedProposal))
    first: Proposal = verifier.open(proof.first, kind)
    second: Proposal = verifier.open(proof.second, kind)
    if (proof.first.signer, proof.first.identity) != (proof.second.signer, proof.second.identity):
        raise Malformed("The proposals are not from one identity.")
    if first == second or first != replace(second, value_hash=first.value_hash):
        raise Malformed("The proposals do not contradict each other.")
    return first


def is_first_round(roster: Roster, instance: int) -> bool:
    """Whether an instance is in the log's first round, where two proposals are no offence.

    A node there cannot tell a lost journal from a new group.
    """
    return instance < len(roster.members)


def apply(state: State, service: Service, group: bytes, value: bytes) -> Batch | None:
    """Advance the state and the service by one decided value, and return its batch."""
    batch, sender = state.schedule.limit_untimely(open_batch(value)), state.schedule.sender
    state.head = digest_of((state.head, digest(value)))
    state.notes = []
    has_penance = batch is not None and any(batch.untimely)
    state.tab += debts.charge_limit(state.roster, batch is None, has_penance)
    if state.next_roster.version > 1:
        state.schedule.charge_hurry(service.service_time_ms(), state.roster.rules.heartbeat_ms)
    state.schedule.record(batch, Verifier(group, state.roster))

    step = Step(state, group, sender, batch, sender_identity=state.roster[sender].identity)
    state.roster = state.next_roster
    if batch is not None:
        _judge_equivocations(step, batch)
        _judge_badlists(step, batch)
        _observe_transfer(step, batch)
    _finish(step, service)
    return batch


def roster_without(state: State, names: Collection[str]) -> Roster:
    """The roster that a rescue leads to. Raises `Malformed`, in words for a user, if there is none.

    It keeps every change that was decided. All survivors speak the newest rules, or they could not
    consent.
    """
    roster = state.next_roster
    for name in names:
        if roster[name].standing == "seated":
            roster = roster.with_member(replace(roster[name], standing="evicted"))
    if roster == state.next_roster == state.roster:
        raise Malformed("This leaves out nobody who holds a seat. See `bard group show`.")
    seats = len(roster.seated())
    if seats < min(_FEWEST_SEATS, max(1, len(state.roster.seated()) - 1)):  # one of two may go on
        raise Malformed(f"A log needs {_FEWEST_SEATS} members with a seat. Leave out fewer.")
    rules = replace(roster.rules, f=min(roster.rules.f, largest_f(seats)))
    return replace(roster, rules=rules, epoch=state.roster.epoch + 1, version=NEWEST)


def apply_rescue(state: State, service: Service, group: bytes, value: bytes, plan: Plan) -> None:
    """Advance the state by a rescue, whose roster governs at once.

    The notes that the lost instance was to certify pass to the next, but for its handover.
    """
    former = state.next_roster
    state.head = digest_of((state.head, digest(value), "rescue"))
    state.notes = state.notes[: -1 if former != state.roster else None]
    state.roster = state.next_roster = plan.roster
    state.rescue_serial = plan.serial
    _finish(Step(state, group, state.schedule.sender, None, former), service)


def _finish(step: Step, service: Service) -> None:
    """Let the service apply a step, note any new roster, and move to the next instance."""
    state = step.state
    service.apply(step)
    if state.next_roster != state.roster:
        state.next_roster = replace(state.next_roster, epoch=state.roster.epoch + 1)
        state.notes.append(encode_state(Handover(state.next_roster)))

    state.height += 1
    state.schedule.rotate(state.roster, state.height)


def _judge_equivocations(step: Step, batch: Batch) -> None:
    """Evict the member that the batch's first proof shows to have signed two proposals."""
    for proof in batch.equivocations[:1]:
        try:
            proposal = check_equivocation(step.verifier(), proof)
        except Malformed:
            continue
        accused = step.roster[proof.first.signer]
        seat = step.state.schedule.seats.get(accused.name)
        # A key that has lost the seat may be in a thief's hands, and speaks for nobody.
        if seat is None or proof.first.identity != accused.identity:
            continue
        instance = proposal.instance
        if instance >= seat.since_height and not is_first_round(step.roster, instance):
            step.convict(accused.name, "equivocation", encode(proof))


def _observe_transfer(step: Step, batch: Batch) -> None:
    """Record who did their part in the checkpoint transfer that the sender confirms."""
    if batch.confirmation is None:
        return
    state, last = step.state, step.state.transfers.get(step.sender)
    heights = range(last.transfer.height + 1 if last else 0, state.height + 1)
    try:
        certification = certify(step.verifier(), step.sender, batch.confirmation, heights)
    except Malformed:
        return
    state.transfers[step.sender] = certification
    if certification.acknowledged:
        state.tab += certification.transfer.stake(step.roster)


def _judge_badlists(step: Step, batch: Batch) -> None:
    """Evict whoever is on this badlist and on f+1 in all: one of those accusers is honest."""
    seats = step.state.schedule.seats
    for accused in step.roster.from_bits(batch.badlist):
        accusers = [
            name
            for name, seat in seats.items()
            if accused in step.roster.from_bits(seat.badlist) and step.roster.is_seated(name)
        ]
        if len(accusers) > step.roster.rules.f:
            step.convict(accused, "unpaid-debt", encode(accusers))
