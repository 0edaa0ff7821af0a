"""Who is in the group, and the rules that all of them run by."""

from collections.abc import Iterable
from functools import cached_property
from typing import Annotated, Literal

import msgspec
from msgspec.structs import replace

from bard.errors import Malformed, UnknownVersion
from bard.wire.codec import Count, Hash, Name, Record, Signature, decode, digest
from bard.wire.keys import IDENTITIES, Key, MasterSeed, verify
from bard.wire.versions import NEWEST, Added, encode_state

VERSION = NEWEST  # of a new charter, which has that of its first roster
MIN_MEMBERS = 3
MAX_MEMBERS = 30
READER = -1  # in place of an identity number: the key that is only in the member's kit
INVITEE = -2  # likewise: the key of an invite code

_DAY_MS = 86_400_000
LONGEST_UNDO_WINDOW_MS = 90 * _DAY_MS  # a member that has left keeps its room for that and a lease
Positive = Annotated[int, msgspec.Meta(gt=0, lt=2**50)]
Standing = Literal["seated", "evicted", "left", "invited"]


class Rules(Record, frozen=True):
    """The settings that the whole group shares. `f` is how many members may be Byzantine."""

    f: Count
    turn_timeout_ms: Positive = 10_000
    heartbeat_ms: Positive = 30_000
    max_response_time_ms: Positive = 21 * _DAY_MS
    recovery_grace_ms: Positive = 21 * _DAY_MS
    lease_ms: Positive = 90 * _DAY_MS
    audit_period_ms: Positive = _DAY_MS
    checkpoint_interval: Positive = 1024


def largest_f(members: int) -> int:
    """The most Byzantine members that a group of this size tolerates, by n >= 3f + 2."""
    return max(0, (members - 2) // 3)


class UndoWindow(Record, frozen=True):
    """For how long storers keep what a member has given up. Times are service times."""

    ms: Count = 0  # as the member chose it
    since_ms: Count = 0  # when it was last raised
    former_ms: Count = 0  # a longer one, which is waited out
    former_until_ms: Count = 0
    floor_ms: Count = 0  # what it was at least, before it was raised
    floor_since_ms: Count = 0

    def in_force(self, now_ms: int) -> int:
        return self.former_ms if now_ms < self.former_until_ms else self.ms

    def promised(self, then_ms: int, now_ms: int) -> int:
        """The window that has held without a break since an earlier time. It never grows."""
        if then_ms >= self.since_ms:
            return self.in_force(now_ms)
        return min(self.floor_ms, self.in_force(now_ms)) if then_ms >= self.floor_since_ms else 0

    def reach_ms(self, now_ms: int) -> int:
        """How far back nothing can have left the trash by itself."""
        return max(self._reach_ms(one, now_ms) for one in (self.since_ms, self.floor_since_ms))

    def _reach_ms(self, then_ms: int, now_ms: int) -> int:
        ms = self.promised(then_ms, now_ms)
        return min(ms, max(0, now_ms - then_ms)) if then_ms else ms

    def changed(self, ms: int, now_ms: int) -> "UndoWindow":
        """The window after its member chose another. A shorter one waits out the present one."""
        if ms == self.ms:
            return self
        if ms < (present_ms := self.in_force(now_ms)):
            until_ms = self.former_until_ms if ms > self.ms else now_ms + present_ms
            return replace(self, ms=ms, former_ms=present_ms, former_until_ms=until_ms)
        if ms == present_ms:
            return replace(self, ms=ms, former_ms=0, former_until_ms=0)
        # Of two earlier promises the one that reaches further stays, so a raise hides no past.
        then_ms = max(
            self.since_ms, self.floor_since_ms, key=lambda one: self._reach_ms(one, now_ms)
        )
        return UndoWindow(ms, now_ms, 0, 0, self.promised(then_ms, now_ms), then_ms)


class Member(Record, frozen=True):
    """One member's entry in the roster."""

    name: Name
    keys: Annotated[tuple[Hash, ...], msgspec.Meta(min_length=1, max_length=IDENTITIES)]
    reader_key: Hash
    address: Annotated[str, msgspec.Meta(max_length=262)]  # host:port, or "" if it only dials
    contribution: Count
    identity: Count = 0  # which of `keys` holds the seat
    standing: Standing = "seated"
    undo_window: Added[UndoWindow] = UndoWindow()

    @classmethod
    def from_seed(
        cls, name: str, seed: MasterSeed, address: str, contribution: int, undo_window_ms: int = 0
    ) -> "Member":
        keys = tuple(seed.identity(number).public for number in range(IDENTITIES))
        window = UndoWindow(undo_window_ms)
        return cls(name, keys, seed.reader().public, address, contribution, undo_window=window)

    def is_new(self) -> bool:
        """Whether this is an entry that a newcomer may have."""
        ms = min(self.undo_window.ms, LONGEST_UNDO_WINDOW_MS)
        return (self.identity, self.standing, self.undo_window) == (0, "seated", UndoWindow(ms))

    def key(self, identity: int) -> bytes | None:
        """The public key of a linked identity or of `READER`, or None if there is no such."""
        if identity == READER:
            return self.reader_key
        return self.keys[identity] if 0 <= identity < len(self.keys) else None


class Invite(Record, frozen=True):
    """The public half of a code that admits one newcomer."""

    key: Hash
    expires_ms: Count  # by the wall clock
    is_withdrawn: bool = False
    used_by: bytes = b""  # the first key of the member whom it admitted


def invitee_name(key: bytes) -> str:
    """What the holder of a code calls itself in a hello."""
    return f"invitee-{key[:10].hex()}"


class Roster(Record, frozen=True, dict=True):
    """One epoch of the group. A member stays listed for good: its old signatures still count."""

    authority: Hash
    rules: Rules
    members: tuple[Member, ...]
    epoch: Count = 0
    version: Added[Count] = 1  # of the rules that the log applies
    raises_f: Added[bool] = False  # by itself, whenever the seats allow
    invites: Added[tuple[Invite, ...]] = ()

    @cached_property
    def _by_name(self) -> dict[str, Member]:
        return {member.name: member for member in reversed(self.members)}

    @cached_property
    def _seated(self) -> tuple[str, ...]:
        return tuple(member.name for member in self.members if member.standing == "seated")

    def find(self, name: str) -> Member | None:
        return self._by_name.get(name)

    def invite(self, key: bytes) -> Invite | None:
        return next((one for one in self.invites if one.key == key), None)

    def invite_of(self, name: str) -> Invite | None:
        """The invite whose holder says hello by this name."""
        return next((one for one in self.invites if invitee_name(one.key) == name), None)

    def require_version(self, version: int, what: str, meanwhile: str = "") -> None:
        """Raise `Malformed`, in words for a user, if the group's rules are too old for `what`."""
        if self.version < version:
            raise Malformed(
                f"{what} takes version {version} of the group's rules. "
                f"`bard status` says who has yet to upgrade. {meanwhile}".rstrip()
            )

    def is_alone(self) -> bool:
        """Whether the founder has the only seat. It is then its own voter."""
        return len(self._seated) == 1

    def __getitem__(self, name: str) -> Member:
        member = self._by_name.get(name)
        if member is None:
            raise Malformed(f"{name!r} is not a member of this group.")
        return member

    def seated(self) -> list[str]:
        """The names of the members who have neither left nor been evicted, in roster order."""
        return list(self._seated)

    def is_seated(self, name: str) -> bool:
        return name in self._seated

    def quorum(self) -> int:
        """How many of an instance's non-senders must vote: any two quorums share f+1."""
        n = len(self._seated)
        return max(1, min(n - 1, (n + self.rules.f + 1) // 2))

    def speakers(self, name: str) -> range:
        """The identities that may use a member's seat.

        Where every vote is needed, a lost disk would stall the log before the takeover could
        enter it. There a later identity votes at once. It has forgotten the earlier one's votes,
        which is safe because each quorum then holds all the other voters too.
        """
        member = self.find(name)
        if member is None or member.standing != "seated":
            return range(0)
        needs_all = self.quorum() == len(self.seated()) - 1
        return range(member.identity, len(member.keys) if needs_all else member.identity + 1)

    def may_speak(self, name: str, identity: int) -> bool:
        """Whether this identity is among the member's `speakers`."""
        member = self.find(name)
        if member is not None and member.identity == identity:
            return member.standing == "seated"
        return identity in self.speakers(name)

    def with_member(self, member: Member) -> "Roster":
        """A copy in which this member is added, or replaces the one of its name."""
        if self.find(member.name) is None:
            return replace(self, members=(*self.members, member))
        members = tuple(member if old.name == member.name else old for old in self.members)
        return replace(self, members=members)

    def to_bits(self, names: Iterable[str]) -> bytes:
        """Encode a set of members as a bit each, so that naming nobody is no cheaper."""
        chosen = set(names)
        bits = sum(1 << place for place, one in enumerate(self.members) if one.name in chosen)
        return bits.to_bytes((len(self.members) + 7) // 8, "little")

    def from_bits(self, data: bytes) -> list[str]:
        bits = int.from_bytes(data, "little")
        if not bits:
            return []
        return [one.name for place, one in enumerate(self.members) if bits >> place & 1]


def withstands(roster: Roster) -> str:
    """What a group of this size withstands, as a clause for a user."""
    seats, f = len(roster.seated()), roster.rules.f
    if seats == 1:
        return "nothing yet: a backup takes a second member"
    if seats == 2:
        return "the loss of one machine, since each of two holds a full copy of the other's data"
    if not f:
        return "the loss of your machine and one more, but no malicious member"
    return (
        f"the loss of your machine, and {f} more that {'is' if f == 1 else 'are'} lost or malicious"
    )


class Charter(Record, frozen=True):
    """The first roster, signed by the authority. The hash of that roster is the group's id."""

    version: int
    roster_bytes: bytes
    signature: Signature

    @classmethod
    def issue(
        cls,
        authority: Key,
        rules: Rules,
        members: Iterable[Member],
        version: int = NEWEST,
        raises_f: bool = False,
    ) -> "Charter":
        roster = Roster(authority.public, rules, tuple(members), version=version, raises_f=raises_f)
        body = encode_state(roster)
        return cls(version, body, authority.sign(b"bard 1 charter\0" + body))

    @property
    def group(self) -> bytes:
        return digest(self.roster_bytes)

    def open(self) -> Roster:
        """Verify the charter, and return its roster."""
        if not 1 <= self.version <= NEWEST:
            raise UnknownVersion("group charter", self.version)
        roster = decode(self.roster_bytes, Roster)
        if not verify(roster.authority, b"bard 1 charter\0" + self.roster_bytes, self.signature):
            raise Malformed("The roster is not signed by the group's authority.")
        if roster.version != self.version:
            raise Malformed("The charter's version is not that of its roster.")
        return roster
