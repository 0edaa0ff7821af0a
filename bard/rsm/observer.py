"""The observer of checkpoint transfers. It runs on the log, so every member certifies alike.

A transfer is lazy NBART with one consumer, the member that was behind. Every other seated member
is a producer. Being uncertified is never evidence against anyone: see `dues` for what it costs.
"""

from bard.errors import Malformed
from bard.protocols.nbart.evidence import Confirmation, Evidence, Plan
from bard.wire.codec import Count, Name, Record, decode, digest, encode
from bard.wire.roster import Roster
from bard.wire.signed import Signed, Verifier

MAX_STAKE = 256 << 10


class Transfer(Record, frozen=True):
    consumer: Name
    height: Count  # of the checkpoint
    size: Count

    def plan(self, roster: Roster) -> Plan:
        """The first source varies with the transfer, which spreads the work."""
        names, identifier = [one for one in roster.seated() if one != self.consumer], encode(self)
        first = int.from_bytes(digest(identifier)) % len(names)
        return Plan(
            identifier, (*names[first:], *names[:first]), (self.consumer,), roster.rules.f, 0
        )

    def stake(self, roster: Roster) -> int:
        """In bytes: what serving costs, but no less than putting a confirmation in the log does."""
        return min(max(self.size, 128 * len(roster.seated()) ** 2), MAX_STAKE)


class Certification(Record, frozen=True):
    transfer: Transfer
    produced: tuple[str, ...]
    acknowledged: bool


def transfer_of(confirmation: Signed) -> Transfer:
    return decode(confirmation.peek(Confirmation).summary.transfer, Transfer)


def certify(
    verifier: Verifier, consumer: str, confirmation: Signed, heights: range
) -> Certification:
    """`heights` are those of the checkpoints that the consumer may still confirm."""
    transfer = transfer_of(confirmation)
    if transfer.consumer != consumer or transfer.height not in heights:
        raise Malformed("The confirmation is another member's, or not of a new checkpoint.")
    evidence = Evidence(transfer.plan(verifier.roster))
    evidence.add(verifier, consumer, confirmation)
    produced = sorted(filter(evidence.has_produced, evidence.plan.producers))
    return Certification(transfer, tuple(produced), evidence.has_acknowledged(consumer))
