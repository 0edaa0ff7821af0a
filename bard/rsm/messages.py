"""What replicas send each other. The link proves who sent it; what others must see is `Signed`."""

from bard.rsm.notary import Notarized
from bard.rsm.records import Certificate, Entry, Lock, Phase, Value
from bard.wire.codec import Count, Record, Tagged
from bard.wire.signed import Signed


class InstanceMessage(Tagged, frozen=True):
    """Traffic of one TRB instance. All of it goes through the message queues."""

    instance: Count


class Propose(InstanceMessage, frozen=True):
    """The agree message of turn 0."""

    proposal: Signed
    value: Value


class SetTurn(InstanceMessage, frozen=True):
    vote: Signed


class Read(InstanceMessage, frozen=True):
    turn: Count
    election: tuple[Signed, ...]


class Agree(InstanceMessage, frozen=True):
    turn: Count
    reads: tuple[Signed, ...]
    lock: Lock | None  # the latest among `reads`; with none, the value is `SENDER_TIMED_OUT`
    padding: bytes


class Write(InstanceMessage, frozen=True):
    certificate: Certificate


class Ack(InstanceMessage, frozen=True):
    """The answer to the leader's message of `phase`: a vote, or junk that costs as much."""

    turn: Count
    phase: Phase
    vote: Signed
    lock: Lock | None = None
    padding: bytes = b""


class Decided(InstanceMessage, frozen=True):
    certificate: Certificate


class Penance(InstanceMessage, frozen=True):
    padding: bytes


class Seen(InstanceMessage, frozen=True):
    """The proposal that we got, shown when an instance goes wrong: others may hold another."""

    proposal: Signed


class Announce(Tagged, frozen=True):
    announcement: Signed


class Position(Record, frozen=True):
    height: Count
    epoch: Count
    tab: Count  # see `debts`


class Status(Tagged, frozen=True):
    position: Position
    resend: bool  # we may have missed messages: answer with a status and send them again
    session: Count = 0  # of the node that asked, which tells a fresh answer from an old one


class Bill(Tagged, frozen=True):
    position: Position
    serial: int
    size: Count
    signatures: Count


class Payment(Tagged, frozen=True):
    serial: int
    fillers: tuple[Signed, ...]
    padding: bytes


class Fetch(Tagged, frozen=True):
    """Asks for entries from `height`. If they are gone, the answer is an `Offer`."""

    height: Count
    limit: Count  # in bytes; the answer ends with the entry that passes it
    asked_ms: int = 0  # comes back with the answer, which tells the asker how slow the link is


class Entries(Tagged, frozen=True):
    position: Position
    entries: tuple[Entry, ...]
    asked_ms: int = 0


class Inquire(Tagged, frozen=True):
    """Asks for an `Offer` of the checkpoint at `height`."""

    height: Count


class Offer(Tagged, frozen=True):
    seal: Notarized
    summary: Signed


class FetchPart(Tagged, frozen=True):
    height: Count
    offset: Count
    limit: Count
    asked_ms: int


class CheckpointPart(Tagged, frozen=True):
    height: Count
    offset: Count
    data: bytes
    asked_ms: int


class Handovers(Tagged, frozen=True):
    handovers: tuple[Notarized, ...]


Ask = Propose | Read | Agree | Write
Queued = Ask | SetTurn | Ack | Decided | Penance | Seen
CatchingUp = Fetch | Entries | Inquire | Offer | FetchPart | CheckpointPart | Handovers
Message = Queued | Announce | Status | Bill | Payment | CatchingUp


def turn_and_phase(ask: Ask) -> tuple[int, Phase]:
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
