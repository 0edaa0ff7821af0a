"""The node's answers other than its status. They follow the rules of `bard.home.status`."""

from msgspec import Struct

from bard.home.status import Conviction


class LoggedCommand(Struct, frozen=True):
    kind: str
    size: int


class LogEntry(Struct, frozen=True):
    """One decided instance, as `bard log` shows it."""

    height: int
    hash: str
    sender: str
    timed_out: bool
    time_ms: int  # as the sender stamped it; 0 if it timed out
    commands: list[LoggedCommand]
    rescue: bool = False  # a rescue took this instance, and its sender had no part in it


class ExportedProof(Conviction, frozen=True):
    export: str  # the text that `bard evidence verify` reads


class ObjectCheck(Struct, frozen=True):
    """What came of challenging, or reading, every shard of one object."""

    tolerates: int  # counting only the shards that were shown just now
    lost: list[str]  # storers that no longer have theirs
    unanswered: list[str]
    lied: list[str]


class MemberCheckup(Struct, frozen=True, omit_defaults=True):
    """The network between this node and one member. The last four are known only if it answers."""

    name: str
    i_can_dial: bool
    answers: bool
    can_dial_me: bool | None = None
    linked: tuple[str, ...] | None = None  # the members that it has a link to
    round_trip_ms: int | None = None
    clock_ahead_ms: int | None = None


class Checkup(Struct, frozen=True):
    """What the node measures for `bard doctor`."""

    members: list[MemberCheckup]
    free_bytes: int  # on the disk that holds the shards
    lease_ms: int
    lease_left_ms: dict[str, int]  # by storer, of the lease that ends first


class TrashedObject(Struct, frozen=True):
    """One coding of an object that was deleted or replaced, and that the storers still hold."""

    name: str
    size: int  # of its shards
    deleted_ms: int  # wall time
    frees_in_ms: int  # service time
    is_stored: bool  # another coding has this name now


class DeviceStatus(Struct, frozen=True):
    """One of the member's devices, as `bard device list` shows it. Times are in RFC 3339."""

    name: str
    state: str  # joined; or, while its code is unused, invited or expired
    added: str
    expires: str | None  # of an unused code
    last_seen: str | None  # to the hour
