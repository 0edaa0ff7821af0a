"""What members sign at level 1, and what the log is made of."""

from typing import Annotated, Literal

import msgspec

from bard.wire.codec import Count, Hash, Name, Record, Signature, Tagged, digest
from bard.wire.signed import Signed

MAX_BATCH_BYTES = 64 << 10

# The value that an instance decides when its sender is too slow. Any other is an encoded `Batch`.
SENDER_TIMED_OUT = b""
TIMED_OUT_HASH = digest(SENDER_TIMED_OUT)

Value = Annotated[bytes, msgspec.Meta(max_length=MAX_BATCH_BYTES)]
Bits = Annotated[bytes, msgspec.Meta(max_length=128)]
Phase = Literal["set-turn", "read", "agree", "write", "junk"]


class Proposal(Tagged, frozen=True, tag="Proposal"):
    """The sender's one value for an instance. Two of them are a proof of misbehaviour."""

    instance: Count
    value_hash: Hash


class RescuedProposal(Proposal, frozen=True, tag="RescuedProposal"):
    """A proposal in a log that has been rescued.

    A member that was left out may have proposed for the same instance on a branch that is undone.
    """

    rescue_serial: Count  # of the latest rescue before the instance


def make_proposal(instance: int, value: bytes, rescue_serial: int) -> Proposal:
    if rescue_serial:
        return RescuedProposal(instance, digest(value), rescue_serial)
    return Proposal(instance, digest(value))


class Vote(Tagged, frozen=True, tag="Vote"):
    """Any answer of a non-sender. All have one shape, so that none is cheaper than another.

    `basis` is the hash of the log before this instance and of the notes that it gave rise to.
    In a read vote, `lock_turn` and `value_hash` describe the voter's lock.
    """

    phase: Phase
    instance: Count
    turn: Count
    basis: Hash
    value_hash: Hash
    lock_turn: int = -1


class Announcement(Tagged, frozen=True, tag="Announcement"):
    """Says that the signer has work, or is back. It holds until its turn `serial` as sender."""

    serial: Count


class Filler(Tagged, frozen=True, tag="Filler"):
    """A signature made only to pay a debt."""

    creditor: Name
    bill: int
    number: Count


class Certificate(Record, frozen=True):
    """A quorum's signatures on one agree or write `Vote`."""

    instance: Count
    turn: Count
    basis: Hash
    value_hash: Hash
    signatures: tuple[tuple[Name, Count, Signature], ...]  # by member and identity


class Lock(Record, frozen=True):
    """A value that a quorum agreed to in one turn, and that may therefore have been decided."""

    value: Value
    certificate: Certificate  # of agree votes


class Equivocation(Record, frozen=True):
    """Two different `Proposal`s that one sender signed for one instance."""

    first: Signed
    second: Signed


class Batch(Record, frozen=True):
    """What a sender proposes: its commands, its clocks and its reports on other members."""

    time_ms: Count  # the sender's wall clock
    service_ms: Count  # the sender's count of the time during which the log advanced
    commands: tuple[bytes, ...] = ()
    more: bool = False  # work is left for the sender's next turn
    announcements: tuple[Signed, ...] = ()
    untimely: Bits = b""
    badlist: Bits = b""
    equivocations: tuple[Equivocation, ...] = ()
    confirmation: Signed | None = None  # of a checkpoint that the sender received


class Entry(Record, frozen=True):
    """A decided value, with the proof that it was decided."""

    value: Value
    certificate: Certificate  # of write votes


class Verdict(Tagged, frozen=True, tag="Verdict"):
    """A note: the group has evicted `accused`. `proof` is whatever its `kind` was judged on."""

    accused: Name
    kind: str
    height: Count
    proof: bytes
