"""The replicated state: what every replica computes alike from the same entries.

A roster change decided in instance h is certified by instance h+1, still under the old roster,
and governs from h+2.
"""

from dataclasses import dataclass
from typing import Protocol

import msgspec
from msgspec.structs import replace

from bard.errors import Malformed
from bard.rsm import debts
from bard.rsm.notary import Handover
from bard.rsm.observer import Certification, certify
from bard.rsm.records import SENDER_TIMED_OUT, Batch, Equivocation, Proposal, Verdict
from bard.rsm.schedule import Schedule, Seat
from bard.wire.codec import Tagged, decode, digest, digest_of, encode
from bard.wire.roster import Roster
from bard.wire.signed import Verifier

_FEWEST_SEATS = 2  # a sender and a voter


class State(msgspec.Struct, array_like=True):
    height: int
    head: bytes  # hash of the log so far
    roster: Roster  # governs the running instance
    next_roster: Roster
    schedule: Schedule
    notes: list[bytes] = []  # encoded, for the running instance to certify
    verdicts: dict[str, Verdict] = {}
    tab: int = 0
    transfers: dict[str, Certification] = {}  # the latest checkpoint transfer to each member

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

    @property
    def roster(self) -> Roster:
        """With every change decided so far, whether or not it governs yet."""
        return self.state.next_roster

    def verifier(self) -> Verifier:
        return Verifier(self.group, self.roster)

    def change_roster(self, roster: Roster) -> None:
        if len(roster.seated()) >= _FEWEST_SEATS:
            self.state.next_roster = roster

    def notarize(self, note: Tagged) -> None:
        self.state.notes.append(encode(note))

    def convict(self, accused: str, kind: str, proof: bytes) -> None:
        if not self.roster.is_seated(accused):
            return
        member = replace(self.roster[accused], standing="evicted")
        self.change_roster(self.roster.with_member(member))
        if not self.roster.is_seated(accused):
            self.state.verdicts[accused] = Verdict(accused, kind, self.state.height, proof)
            self.notarize(self.state.verdicts[accused])


class Service(Protocol):
    """The deterministic service on top of the log."""

    def apply(self, step: Step) -> None:
        """Must not raise, whatever the commands hold."""

    def snapshot(self) -> bytes: ...

    def restore(self, snapshot: bytes) -> None: ...

    def service_time_ms(self) -> int: ...


def open_batch(value: bytes) -> Batch | None:
    """A value that does not decode counts as a timeout: voters do not look inside."""
    if value == SENDER_TIMED_OUT:
        return None
    try:
        return decode(value, Batch)
    except Malformed:
        return None


def check_equivocation(verifier: Verifier, proof: Equivocation) -> Proposal:
    first, second = verifier.open(proof.first, Proposal), verifier.open(proof.second, Proposal)
    if (proof.first.signer, proof.first.identity) != (proof.second.signer, proof.second.identity):
        raise Malformed("The proposals are not from one identity.")
    if first.instance != second.instance or first.value_hash == second.value_hash:
        raise Malformed("The proposals do not contradict each other.")
    return first


def is_first_round(roster: Roster, instance: int) -> bool:
    """Two proposals here are no offence: a node cannot tell a lost journal from a new group."""
    return instance < len(roster.members)


def apply(state: State, service: Service, group: bytes, value: bytes) -> Batch | None:
    batch, sender = state.schedule.ration(open_batch(value)), state.schedule.sender
    state.head = digest_of((state.head, digest(value)))
    state.notes = []
    has_penance = batch is not None and any(batch.untimely)
    state.tab += debts.charge_limit(state.roster, batch is None, has_penance)
    state.schedule.record(batch, Verifier(group, state.roster))

    state.roster = state.next_roster
    step = Step(state, group, sender, batch)
    if batch is not None:
        _judge_equivocations(step, batch)
        _judge_badlists(step, batch)
        _observe_transfer(step, batch)
    service.apply(step)
    if state.next_roster != state.roster:
        state.next_roster = replace(state.next_roster, epoch=state.roster.epoch + 1)
        step.notarize(Handover(state.next_roster))

    state.height += 1
    state.schedule.rotate(state.roster, state.height)
    return batch


def _judge_equivocations(step: Step, batch: Batch) -> None:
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
    """Global punishment: of f+1 members who list someone now, one is honest."""
    seats = step.state.schedule.seats
    for accused in step.roster.from_bits(batch.badlist):
        accusers = [
            name
            for name, seat in seats.items()
            if accused in step.roster.from_bits(seat.badlist) and step.roster.is_seated(name)
        ]
        if len(accusers) > step.roster.rules.f:
            step.convict(accused, "unpaid-debt", encode(accusers))
