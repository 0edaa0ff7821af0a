"""Changes to the roster: the authority's orders, takeovers, and what a member may change itself.

Each is a command. An order or a takeover carries its own signature, so any member may relay it.
"""

from collections.abc import Mapping

from msgspec.structs import replace

from bard.errors import Malformed
from bard.wire.codec import Count, Hash, Name, Record, Signature, Tagged, decode, encode
from bard.wire.keys import Key, verify
from bard.wire.roster import MAX_MEMBERS, MIN_MEMBERS, Member, Roster, largest_f
from bard.wire.signed import Signed, Verifier

_MOST_LISTED = 256  # former members stay in the roster
_MOST_ORDER_BYTES = 1024
_ORDER = b"bard 1 order\0"


class Admit(Tagged, frozen=True):
    member: Member


class Remove(Tagged, frozen=True):
    name: Name


class Readmit(Tagged, frozen=True):
    name: Name


class SetF(Tagged, frozen=True):
    f: Count


class Decree(Record, frozen=True):
    group: Hash
    serial: Count  # above that of every earlier order about the same member, or about f
    change: Admit | Remove | Readmit | SetF

    @property
    def subject(self) -> str:
        if isinstance(self.change, SetF):
            return ""
        return self.change.member.name if isinstance(self.change, Admit) else self.change.name


class Order(Tagged, frozen=True):
    """A `Decree`, signed by the authority."""

    decree: bytes
    signature: Signature

    @classmethod
    def issue(cls, authority: Key, decree: Decree) -> "Order":
        return cls(encode(decree), authority.sign(_ORDER + encode(decree)))

    def peek(self) -> Decree:
        return decode(self.decree, Decree)


class Succession(Tagged, frozen=True):
    """The identity that signs this takes its member's seat."""


class Takeover(Tagged, frozen=True):
    succession: Signed


class Update(Tagged, frozen=True):
    """The sender's own address and contribution. With none, owners move their shards away."""

    address: str
    contribution: Count


class Leave(Tagged, frozen=True):
    """The sender gives up its seat."""


Change = Order | Takeover | Update | Leave


def changed(verifier: Verifier, serials: Mapping[str, int], sender: str, change: Change) -> Roster:
    """The roster after a change. Raises `Malformed`, in words for a user, if it cannot be made."""
    roster = verifier.roster
    match change:
        case Order():
            return _obey(roster, _open_order(verifier, serials, change))
        case Takeover(signed):
            verifier.open(signed, Succession)
            member = roster[signed.signer]
            if signed.identity <= member.identity or signed.body != encode(Succession()):
                raise Malformed(f"This identity of {member.name} is not a later one.")
            return roster.with_member(replace(member, identity=signed.identity))
        case Update(address, contribution):
            member = replace(roster[sender], address=address, contribution=contribution)
            return roster.with_member(decode(encode(member), Member))
        case Leave():
            return _unseat(roster, sender)


def _open_order(verifier: Verifier, serials: Mapping[str, int], order: Order) -> Decree:
    if len(order.decree) > _MOST_ORDER_BYTES:
        raise Malformed("The order is too long.")
    decree = order.peek()
    if decree.group != verifier.group:
        raise Malformed("The order is for another group. Sign it with this group's authority key.")
    if not verify(verifier.roster.authority, _ORDER + order.decree, order.signature):
        raise Malformed("The order is not signed by this group's authority.")
    if decree.serial <= serials.get(decree.subject, -1):
        raise Malformed("This order, or a later one like it, has been carried out. Sign a new one.")
    return decree


def _obey(roster: Roster, decree: Decree) -> Roster:
    seats = len(roster.seated())
    match decree.change:
        case SetF(f):
            if f > largest_f(seats):
                raise Malformed(f"f = {f} needs {3 * f + 2} members, and there are {seats}.")
            return replace(roster, rules=replace(roster.rules, f=f))
        case Remove(name):
            return _unseat(roster, name)
        case Readmit(name):
            if roster[name].standing == "seated":
                raise Malformed(f"{name} holds a seat already.")
            member = replace(roster[name], standing="seated")
        case Admit(member):
            _check_newcomer(roster, member)
    if seats >= MAX_MEMBERS:
        raise Malformed(f"The group has {MAX_MEMBERS} members, which is the most. Remove one.")
    return roster.with_member(member)


def _check_newcomer(roster: Roster, member: Member) -> None:
    if any(one.name.lower() == member.name.lower() for one in roster.members):
        raise Malformed(
            f"The name {member.name} is taken, by a present or former member. "
            "Readmit that member, or have the newcomer choose another name."
        )
    known = {key for one in roster.members for key in (*one.keys, one.reader_key)}
    if known.intersection((*member.keys, member.reader_key)):
        raise Malformed("The newcomer's keys belong to another member. It needs keys of its own.")
    if (member.identity, member.standing) != (0, "seated") or len(roster.members) >= _MOST_LISTED:
        raise Malformed("The roster cannot take this newcomer.")


def _unseat(roster: Roster, name: str) -> Roster:
    member, f = roster[name], roster.rules.f
    if member.standing == "left":
        raise Malformed(f"{name} has left already.")
    needed = max(MIN_MEMBERS, 3 * f + 2)
    if member.standing == "seated" and len(roster.seated()) <= needed:
        remedy = "Admit someone first, or lower f." if f else "Admit someone first."
        raise Malformed(f"Without {name} the group has under {needed} members. {remedy}")
    return roster.with_member(replace(member, standing="left"))
