"""The status report: what a node says about itself and its group.

The node builds it, and the command line, `doctor`, the dashboard and the metrics read it. Each
field's name is its JSON key, so none may be renamed. A command may meet an older or a newer node:
a field that is added needs a default, and unknown keys are ignored.
"""

from typing import TYPE_CHECKING, TypeVar

import msgspec
from msgspec import Struct

from bard.errors import BardError

if TYPE_CHECKING:
    from bard.wire.roster import UndoWindow

T = TypeVar("T")

VERDICTS = ("safe", "empty", "at-risk", "unavailable", "lost")  # from best to worst


class Versions(Struct, frozen=True):
    """Versions of the group's rules."""

    group: int  # in force
    node: int  # the newest that this node speaks


class LogStatus(Struct, frozen=True):
    stalled: bool
    in_step: bool  # the node has heard from a quorum since starting, and is not behind it
    time_ms: int  # the group's authoritative time
    service_ms: int  # the time in which leases and deadlines are counted


class MemberStatus(Struct, frozen=True, kw_only=True):
    """One member, as this node sees it."""

    name: str
    state: str  # active, away, recovering, evicted or invited
    linked: bool
    note: str
    address: str
    contribution: int
    version: int = 1  # the newest rules that it has announced
    debt: int  # bytes that it owes this node for skipped work
    repaid: int
    penances: int
    slow_path: bool  # it is being asked through the witness
    lost_shards: int
    holds_for_me: int  # bytes
    held_by_me: int


class Conviction(Struct, frozen=True):
    """A proof of misbehaviour that the log has accepted."""

    accused: str
    kind: str
    height: int
    text: str


class CodeStatus(Struct, frozen=True):
    """The objects that have one erasure code and the same holders."""

    k: int  # shards that it takes to read one
    holders: list[str]
    objects: int
    bytes: int
    tolerates: int


class LastBackup(Struct, frozen=True):
    """The newest complete snapshot."""

    id: str
    time: str  # RFC 3339
    age_ms: int


class SourceStatus(Struct, frozen=True, kw_only=True):
    """The snapshots that one machine has made of the same paths."""

    host: str
    paths: list[str]  # as they are stored
    last_complete: str | None  # RFC 3339
    last_complete_ms: int | None
    state: str  # ok, overdue, incomplete or finished


class JobStatus(Struct, frozen=True, kw_only=True):
    """One of the things that a schedule does: backup, retention or check."""

    kind: str
    last: str | None  # when it last began, in RFC 3339
    outcome: str | None  # running, ok, incomplete, failed or interrupted
    message: str
    failures: int  # in a row
    next: str


class ScheduleStatus(Struct, frozen=True, kw_only=True):
    name: str
    paths: list[str]
    every_ms: int
    last: str | None  # of its backup, like `outcome` and `next`
    outcome: str | None
    next: str
    jobs: list[JobStatus]


class BackupStatus(Struct, frozen=True, kw_only=True):
    """How safe this member's own objects are."""

    tolerates: int | None  # members that the weakest can lose; below 0 it is unreadable
    parity: int  # members that each is meant to be able to lose
    unheard: tuple[str, ...] = ()  # members who may hold backups that this node does not know of
    objects: int
    bytes: int
    codes: list[CodeStatus]  # the weakest first
    waiting_for: tuple[str, ...] = ()  # members who must come back before all can be read
    sources: tuple[SourceStatus, ...] = ()
    last_good: LastBackup | None = None


class Quota(Struct, frozen=True):
    """Bytes that the others hold for this member, and must hold."""

    used: int
    limit: int
    held_back: int = 0  # the part of `used` that is in the trash
    patches: int = 0  # the part of `used` that holders added while this member was away


class UndoStatus(Struct, frozen=True):
    """This member's undo window."""

    window_ms: int = 0  # in force
    next_window_ms: int | None = None  # a shorter one that has been chosen
    next_in_ms: int = 0  # how much service time that has yet to wait


def undo_status(window: "UndoWindow", now_ms: int) -> UndoStatus:
    if window.in_force(now_ms) == window.ms:
        return UndoStatus(window.ms)
    return UndoStatus(window.former_ms, window.ms, window.former_until_ms - now_ms)


class Lent(Struct, frozen=True):
    """Bytes that this node holds for the others."""

    used: int
    owed: int  # the part of `used` whose owners have a seat, and so could move it
    limit: int  # the member's contribution
    patches: int = 0  # the part of `used` that mends the objects of owners who were away


class CoreStatus(Struct, frozen=True, kw_only=True):
    """The part of the report that needs no sockets, so a simulated node has it too."""

    member: str
    group: str  # its id, in hex
    height: int
    f: int
    withstands: str = ""  # what a group of this size does, as a clause
    epoch: int
    version: Versions | None = None  # a node of version 1 reports none
    identities_left: int
    log: LogStatus
    members: list[MemberStatus]  # all but those that have left
    evidence: list[Conviction]
    backups: BackupStatus
    quota: Quota
    undo: UndoStatus = UndoStatus()
    lent: Lent
    attention: list[str]  # what the user should see to, in sentences

    def evicted(self) -> set[str]:
        return {one.name for one in self.members if one.state == "evicted"}


class Status(CoreStatus, frozen=True, kw_only=True):
    """The whole report, as `GET /v1/status` gives it."""

    verdict: str | None = None  # one of `VERDICTS`; a node of version 1 reports none
    reasons: tuple[str, ...] = ()  # why it is not `safe`; `attention` begins with these
    schedules: tuple[ScheduleStatus, ...] = ()
    device: str | None = None  # the name of the device that asked, if one did
    peer_address: str  # where the node listens for members; empty if it only dials
    api_url: str
    routes: dict[str, str]  # by member: "direct", "dialed-in", "via NAME" or "none"
    traffic: dict[str, tuple[int, int]]  # by member: bytes sent and received since the start


def from_json(document: object, kind: type[T]) -> T:
    """Convert a node's decoded answer to a record, or a list of records."""
    try:
        return msgspec.convert(document, kind)
    except msgspec.ValidationError as error:
        raise BardError(
            f"Cannot read the node's answer: {error}. Restart the node if bard was upgraded."
        ) from None
