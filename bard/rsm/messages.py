"""What replicas send each other. The link proves who sent it; what others must see is `Signed`."""

from bard.rsm.certificates import CertifiedNote
from bard.rsm.records import Certificate, Entry, Lock, Phase, Value
from bard.wire.codec import Count, Record, Tagged
from bard.wire.signed import Signed


class InstanceMessage(Tagged, frozen=True, tag="InstanceMessage"):
    """Traffic of one TRB instance. All of it goes through the message queues."""

    instance: Count


class Propose(InstanceMessage, frozen=True, tag="Propose"):
    """The agree message of turn 0."""

    proposal: Signed
    value: Value


class SetTurn(InstanceMessage, frozen=True, tag="SetTurn"):
    """A voter has timed out, and asks for a later turn."""

    vote: Signed


class Read(InstanceMessage, frozen=True, tag="Read"):
    """The leader of a later turn shows that a quorum asked for it, and asks for their locks."""

    turn: Count
    election: tuple[Signed, ...]


class Agree(InstanceMessage, frozen=True, tag="Agree"):
    """The leader of a later turn asks for agree votes on the value that its reads dictate."""

    turn: Count
    reads: tuple[Signed, ...]
    lock: Lock | None  # the latest among `reads`; with none, the value is `SENDER_TIMED_OUT`
    padding: bytes


class Write(InstanceMessage, frozen=True, tag="Write"):
    """The leader shows a quorum of agree votes, and asks the voters to lock the value."""

    certificate: Certificate


class Ack(InstanceMessage, frozen=True, tag="Ack"):
    """The answer to the leader's message of `phase`: a vote, or junk that costs as much."""

    turn: Count
    phase: Phase
    vote: Signed
    lock: Lock | None = None
    padding: bytes = b""


class Decided(InstanceMessage, frozen=True, tag="Decided"):
    """A quorum of write votes. Every member relays it to every other."""

    certificate: Certificate


class Penance(InstanceMessage, frozen=True, tag="Penance"):
    """Junk that an untimely member must send, so that stalling saves it nothing."""

    padding: bytes


class Seen(InstanceMessage, frozen=True, tag="Seen"):
    """The proposal that we got, shown when an instance goes wrong: others may hold another."""

    proposal: Signed


class Announce(Tagged, frozen=True, tag="Announce"):
    """Carries a member's signed `Announcement` that it has work."""

    announcement: Signed


class Position(Record, frozen=True):
    """How far a node's log has come."""

    height: Count
    epoch: Count
    tab: Count  # see `debts`


class Status(Tagged, frozen=True, tag="Status"):
    """Tells a peer where we are, and may ask where it is."""

    position: Position
    resend: bool  # we may have missed messages: answer with a status and send them again
    session: Count = 0  # of the node that asked, which tells a fresh answer from an old one


class Fetch(Tagged, frozen=True, tag="Fetch"):
    """Asks for entries from `height`. If they are gone, the answer is an `Offer`."""

    height: Count
    limit: Count  # in bytes; the answer ends with the entry that passes it
    asked_ms: int = 0  # comes back with the answer, which tells the asker how slow the link is


class Entries(Tagged, frozen=True, tag="Entries"):
    """The answer to a `Fetch`."""

    position: Position
    entries: tuple[Entry, ...]
    asked_ms: int = 0


class Inquire(Tagged, frozen=True, tag="Inquire"):
    """Asks for an `Offer` of the checkpoint at `height`."""

    height: Count


class Offer(Tagged, frozen=True, tag="Offer"):
    """A checkpoint that the sender can serve: its seal, and the sender's NBART summary of it."""

    seal: CertifiedNote
    summary: Signed


class FetchPart(Tagged, frozen=True, tag="FetchPart"):
    """Asks for a range of the bytes of the checkpoint at `height`."""

    height: Count
    offset: Count
    limit: Count
    asked_ms: int


class CheckpointPart(Tagged, frozen=True, tag="CheckpointPart"):
    """The answer to a `FetchPart`."""

    height: Count
    offset: Count
    data: bytes
    asked_ms: int


class Handovers(Tagged, frozen=True, tag="Handovers"):
    """The certified rosters that follow the epoch in the receiver's `Status`."""

    handovers: tuple[CertifiedNote, ...]


Question = Fetch | FetchPart


class Bill(Tagged, frozen=True, tag="Bill"):
    """Asks a debtor for one instalment, in bytes and signatures."""

    position: Position
    serial: int
    size: Count
    signatures: Count
    wanted: Question | None = None  # catch-up that the debtor owes: see `owed_answers`


class Payment(Tagged, frozen=True, tag="Payment"):
    """Pays the bill of this `serial`."""

    serial: int
    fillers: tuple[Signed, ...]
    padding: bytes
    answer: bytes = b""  # the encoded `Supplied` for the bill's `wanted`; it counts as padding


Supplied = Entries | Offer | CheckpointPart
LeaderMessage = Propose | Read | Agree | Write
Queued = LeaderMessage | SetTurn | Ack | Decided | Penance | Seen
CatchingUp = Fetch | Entries | Inquire | Offer | FetchPart | CheckpointPart | Handovers
Message = Queued | Announce | Status | Bill | Payment | CatchingUp


def turn_and_phase(ask: LeaderMessage) -> tuple[int, Phase]:
    """Which `Ack` answers a leader's message."""
    match ask:
        case Propose():
            return 0, "agree"
        case Read():
            return ask.turn, "read"
        case Agree():
            return ask.turn, "agree"
        case Write():
            return ask.certificate.turn, "write"
