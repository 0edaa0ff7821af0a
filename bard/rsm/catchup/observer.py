"""The observer of checkpoint transfers. It runs on the log, so every member certifies alike.

A transfer is lazy NBART with one consumer, the member that was behind. Every other seated member
is a producer. Being uncertified is never evidence against anyone: `transfer_incentives` says
what it costs.
"""

from bard.errors import Malformed
from bard.rsm.catchup.nbart import Confirmation, Evidence, Plan
from bard.wire.codec import Count, Name, Record, decode, digest, encode
from bard.wire.roster import Roster
from bard.wire.signed import Signed, Verifier

MAX_STAKE = 256 << 10  # under version 1


class Transfer(Record, frozen=True):
    """Names the transfer of one checkpoint to one member."""

    consumer: Name
    height: Count  # of the checkpoint
    size: Count

    def plan(self, roster: Roster) -> Plan:
        """The NBART plan. Its first source varies with the transfer, which spreads the work."""
        names, identifier = [one for one in roster.seated() if one != self.consumer], encode(self)
        if not names:
            raise Malformed("A member that is alone has nobody to take a checkpoint from.")
        first = int.from_bytes(digest(identifier)) % len(names)
        return Plan(
            identifier, (*names[first:], *names[:first]), (self.consumer,), roster.rules.f, 0
        )

    def stake(self, roster: Roster) -> int:
        """The fine, in bytes, for not doing one's part.

        It is what serving costs, but no less than putting a confirmation in the log does.
        """
        stake = max(self.size, 128 * len(roster.seated()) ** 2)
        return min(stake, MAX_STAKE) if roster.version == 1 else stake


class Certification(Record, frozen=True):
    """Which producers did their part in a transfer, and whether the consumer did."""

    transfer: Transfer
    produced: tuple[str, ...]
    acknowledged: bool


def transfer_of(confirmation: Signed) -> Transfer:
    return decode(confirmation.peek(Confirmation).summary.transfer, Transfer)


def certify(
    verifier: Verifier, consumer: str, confirmation: Signed, heights: range
) -> Certification:
    """Judge a transfer by its consumer's confirmation.

    `heights` are those of the checkpoints that the consumer may still confirm.
    """
    transfer = transfer_of(confirmation)
    if transfer.consumer != consumer or transfer.height not in heights:
        raise Malformed("The confirmation is another member's, or not of a new checkpoint.")
    evidence = Evidence(transfer.plan(verifier.roster))
    evidence.add(verifier, consumer, confirmation)
    produced = sorted(filter(evidence.has_produced, evidence.plan.producers))
    return Certification(transfer, tuple(produced), evidence.has_acknowledged(consumer))
