"""What restarts a log that has lost its quorum: the authority's plan, and every survivor's consent.

A rescue takes the place of one instance, and of that instance's handover. Invariants:

- It needs the signature of the authority, and of every member that keeps a seat.
- A survivor consents only at the plan's own instance and basis. From then on it is pledged: it
  decides that instance in no other way, unless the plan is replaced or can no longer succeed.
- So all survivors apply it to the same state, whatever locks they held.
"""

from bard.errors import Malformed
from bard.rsm.records import Certificate
from bard.wire.codec import Count, Hash, Record, Signature, Tagged, decode, digest, encode
from bard.wire.keys import Key, verify
from bard.wire.roster import Roster
from bard.wire.signed import Signed, Verifier
from bard.wire.versions import encode_state

_PLAN = b"bard 1 rescue\0"


class Plan(Record, frozen=True):
    """Where the log is stuck, and the roster that goes on from there."""

    group: Hash
    serial: Count  # of two plans, the one with the higher counts
    instance: Count
    basis: Hash
    roster: Roster
    former: Hash  # of the roster that it follows, since two branches may each have one of an epoch


def roster_hash(roster: Roster) -> bytes:
    return digest(encode_state(roster))


class Rescue(Tagged, frozen=True, tag="Rescue"):
    """A `Plan`, signed by the authority. With the survivors' consents it is a note."""

    body: bytes
    signature: Signature

    @classmethod
    def issue(cls, authority: Key, plan: Plan) -> "Rescue":
        body = encode_state(plan)
        return cls(body, authority.sign(_PLAN + body))

    def peek(self) -> Plan:
        return decode(self.body, Plan)

    def open(self, group: bytes, former: Roster) -> Plan:
        """Verify that the authority of the roster `former` signed this, to follow that roster."""
        if not verify(former.authority, _PLAN + self.body, self.signature):
            raise Malformed("The rescue is not signed by this group's present authority.")
        plan = self.peek()
        if (plan.group, plan.roster.epoch) != (group, former.epoch + 1):
            raise Malformed("The rescue is for another group, or for another of its rosters.")
        return plan

    @property
    def value(self) -> bytes:
        """What stands for the rescue in the log, where a large roster would not fit."""
        return digest(encode(self))


class Consent(Tagged, frozen=True, tag="Consent"):
    """The signer is pledged to the rescue whose `value` has this hash."""

    value_hash: Hash


def certify(rescue: Rescue, consents: list[Signed]) -> Certificate:
    """Make a rescue's certificate from its survivors' signed `Consent`s."""
    plan = rescue.peek()
    signatures = sorted((one.signer, one.identity, one.signature) for one in consents)
    return Certificate(plan.instance, 0, plan.basis, digest(rescue.value), tuple(signatures))


def check_consent(rescue: Rescue, plan: Plan, signed: Signed) -> None:
    """Raise `Malformed` unless this is a survivor's consent.

    A later identity counts, since no takeover can enter a log that is stuck.
    """
    is_current = signed.identity >= plan.roster[signed.signer].identity
    if not is_current or signed.body != encode(Consent(digest(rescue.value))):
        raise Malformed(f"{signed.signer} has not consented to this rescue.")
    Verifier(plan.group, plan.roster).check(signed)


def check_rescue(group: bytes, former: Roster, rescue: Rescue, certificate: Certificate) -> Plan:
    """Return the plan, or raise `Malformed` unless the authority and all survivors signed it."""
    plan = rescue.open(group, former)
    if plan.former != roster_hash(former) or not plan.serial:
        raise Malformed("The rescue is for another history of the group.")
    body = encode(Consent(digest(rescue.value)))
    consents = [Signed(name, number, body, one) for name, number, one in certificate.signatures]
    survivors = plan.roster.seated()
    if sorted(one.signer for one in consents) != sorted(survivors):
        raise Malformed("The rescue lacks the consent of a member that keeps its seat.")
    if certificate != certify(rescue, consents):
        raise Malformed("The certificate is for another rescue.")
    for member in former.members:
        after = plan.roster[member.name]
        if after.keys != member.keys or after.identity < member.identity:
            raise Malformed(f"The rescue changes the keys of {member.name}.")
    if not any(map(former.is_seated, survivors)):
        raise Malformed("The rescue keeps no member that held a seat.")
    for consent in consents:
        check_consent(rescue, plan, consent)
    return plan
