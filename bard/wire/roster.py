"""Who is in the group, and the rules that all of them run by."""

from collections.abc import Iterable
from functools import cached_property
from typing import Annotated, Literal

import msgspec
from msgspec.structs import replace

from bard.errors import Malformed, UnknownVersion
from bard.wire.codec import Count, Hash, Name, Record, Signature, decode, digest, encode
from bard.wire.keys import IDENTITIES, Key, MasterSeed, verify

VERSION = 1
MIN_MEMBERS = 3
MAX_MEMBERS = 30
READER = -1  # in place of an identity number: the member's read-only key

_DAY_MS = 86_400_000
Positive = Annotated[int, msgspec.Meta(gt=0, lt=2**50)]
Standing = Literal["seated", "evicted", "left"]


class Rules(Record, frozen=True):
    f: Count
    turn_timeout_ms: Positive = 10_000
    heartbeat_ms: Positive = 30_000
    max_response_time_ms: Positive = 21 * _DAY_MS
    recovery_grace_ms: Positive = 21 * _DAY_MS
    lease_ms: Positive = 90 * _DAY_MS
    audit_period_ms: Positive = _DAY_MS
    checkpoint_interval: Positive = 1024


def largest_f(members: int) -> int:
    return max(0, (members - 2) // 3)


class Member(Record, frozen=True):
    name: Name
    keys: Annotated[tuple[Hash, ...], msgspec.Meta(min_length=1, max_length=IDENTITIES)]
    reader_key: Hash
    address: Annotated[str, msgspec.Meta(max_length=262)]  # host:port, or "" if it only dials
    contribution: Count
    identity: Count = 0  # which of `keys` holds the seat
    standing: Standing = "seated"

    @classmethod
    def from_seed(cls, name: str, seed: MasterSeed, address: str, contribution: int) -> "Member":
        keys = tuple(seed.identity(number).public for number in range(IDENTITIES))
        return cls(name, keys, seed.reader().public, address, contribution)

    def key(self, identity: int) -> bytes | None:
        if identity == READER:
            return self.reader_key
        return self.keys[identity] if 0 <= identity < len(self.keys) else None


class Roster(Record, frozen=True, dict=True):
    """One epoch of the group. A member stays listed for good: its old signatures still count."""

    authority: Hash
    rules: Rules
    members: tuple[Member, ...]
    epoch: Count = 0

    @cached_property
    def _by_name(self) -> dict[str, Member]:
        return {member.name: member for member in reversed(self.members)}

    @cached_property
    def _seated(self) -> tuple[str, ...]:
        return tuple(member.name for member in self.members if member.standing == "seated")

    def find(self, name: str) -> Member | None:
        return self._by_name.get(name)

    def __getitem__(self, name: str) -> Member:
        member = self._by_name.get(name)
        if member is None:
            raise Malformed(f"{name!r} is not a member of this group.")
        return member

    def seated(self) -> list[str]:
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
        member = self.find(name)
        if member is not None and member.identity == identity:
            return member.standing == "seated"
        return identity in self.speakers(name)

    def with_member(self, member: Member) -> "Roster":
        if self.find(member.name) is None:
            return replace(self, members=(*self.members, member))
        members = tuple(member if old.name == member.name else old for old in self.members)
        return replace(self, members=members)

    def to_bits(self, names: Iterable[str]) -> bytes:
        """One bit for each member, so that naming nobody is no cheaper than naming everybody."""
        chosen = set(names)
        bits = sum(1 << place for place, one in enumerate(self.members) if one.name in chosen)
        return bits.to_bytes((len(self.members) + 7) // 8, "little")

    def from_bits(self, data: bytes) -> list[str]:
        bits = int.from_bytes(data, "little")
        if not bits:
            return []
        return [one.name for place, one in enumerate(self.members) if bits >> place & 1]


class Charter(Record, frozen=True):
    """The first roster, signed by the authority. The hash of that roster is the group's id."""

    version: int
    roster_bytes: bytes
    signature: Signature

    @classmethod
    def issue(cls, authority: Key, rules: Rules, members: Iterable[Member]) -> "Charter":
        body = encode(Roster(authority.public, rules, tuple(members)))
        return cls(VERSION, body, authority.sign(b"bard 1 charter\0" + body))

    @property
    def group(self) -> bytes:
        return digest(self.roster_bytes)

    def open(self) -> Roster:
        if self.version != VERSION:
            raise UnknownVersion("group charter", self.version)
        roster = decode(self.roster_bytes, Roster)
        if not verify(roster.authority, b"bard 1 charter\0" + self.roster_bytes, self.signature):
            raise Malformed("The roster is not signed by the group's authority.")
        return roster
