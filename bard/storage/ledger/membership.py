"""Changes to the roster: the authority's orders, takeovers, and what a member may change itself.

Each is a command. An order or a takeover carries its own signature, so any member may relay it.
"""

from collections.abc import Mapping

from msgspec.structs import replace

from bard.errors import Malformed
from bard.storage.ledger import invites
from bard.storage.ledger.appointment import Appoint, appointed, with_authority
from bard.storage.ledger.invites import Arrival, OpenInvite, Redemption, WithdrawInvite
from bard.text import join_names
from bard.units import format_duration
from bard.wire.codec import Count, Hash, Name, Record, Signature, Tagged, decode, encode
from bard.wire.keys import Key, verify
from bard.wire.roster import (
    LONGEST_UNDO_WINDOW_MS,
    MAX_MEMBERS,
    MIN_MEMBERS,
    Member,
    Roster,
    UndoWindow,
    largest_f,
)
from bard.wire.signed import Signed, Verifier
from bard.wire.versions import NEWEST, encode_state

INVITES = "/invites"  # the subject of the orders about codes
_MOST_LISTED = 256  # former members stay in the roster
_MOST_ORDER_BYTES = 1024
_ORDER = b"bard 1 order\0"


class Admit(Tagged, frozen=True, tag="Admit"):
    member: Member


class Remove(Tagged, frozen=True, tag="Remove"):
    name: Name


class Readmit(Tagged, frozen=True, tag="Readmit"):
    name: Name


class SetF(Tagged, frozen=True, tag="SetF"):
    f: Count


class Upgrade(Tagged, frozen=True, tag="Upgrade"):
    """Switch to this version without waiting for every member. It counts only within a `Switch`."""

    version: Count


class SetAuthority(Tagged, frozen=True, tag="SetAuthority"):
    """The authority hands over to another key. From version 2 on."""

    key: Hash


OrderedChange = (
    Admit | Remove | Readmit | SetF | Upgrade | SetAuthority | OpenInvite | WithdrawInvite
)


class OrderBody(Record, frozen=True):
    """What the authority signs: one change, for one group."""

    group: Hash
    serial: Count  # above that of every earlier order about the same member, or about f
    change: OrderedChange

    @property
    def subject(self) -> str:
        """What the serial counts orders about: a member's name, f or the version."""
        if isinstance(self.change, SetF):
            return ""
        if isinstance(self.change, SetAuthority):
            return "/authority"
        if isinstance(self.change, Upgrade):
            return "/version"  # no member's name, so it never has a serial: versions only rise
        if isinstance(self.change, OpenInvite | WithdrawInvite):
            return INVITES
        return self.change.member.name if isinstance(self.change, Admit) else self.change.name


class Order(Tagged, frozen=True, tag="Order"):
    """An `OrderBody`, signed by the authority."""

    body: bytes
    signature: Signature

    @classmethod
    def issue(cls, authority: Key, body: OrderBody) -> "Order":
        data = encode_state(body)
        return cls(data, authority.sign(_ORDER + data))

    def peek(self) -> OrderBody:
        return decode(self.body, OrderBody)


class Succession(Tagged, frozen=True, tag="Succession"):
    """A statement by which the signing identity claims its member's seat."""


class Takeover(Tagged, frozen=True, tag="Takeover"):
    """A command that carries a signed `Succession`."""

    succession: Signed


class Update(Tagged, frozen=True, tag="Update"):
    """A command that sets the sender's own address and contribution.

    If that is 0, owners move their shards away.
    """

    address: str
    contribution: Count


class SetUndoWindow(Tagged, frozen=True, tag="SetUndoWindow"):
    """A command that sets the sender's undo window. From version 2 on."""

    ms: Count


class Leave(Tagged, frozen=True, tag="Leave"):
    """The sender gives up its seat."""


class Speaks(Tagged, frozen=True, tag="Speaks"):
    """The newest version of the rules that the signer's node can apply."""

    version: Count


class Switch(Tagged, frozen=True, tag="Switch"):
    """The group moves to newer rules. To a node that does not know them, this is junk."""

    version: Count
    announcements: tuple[Signed, ...]  # of `Speaks`
    order: Order | None = None


Change = Order | Takeover | Update | SetUndoWindow | Leave | Switch | Appoint | Redemption | Arrival


def changed(
    verifier: Verifier, serials: Mapping[str, int], sender: str, change: Change, now_ms: int = 0
) -> Roster:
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
            # A shorter window that is still waited out may be an intruder's.
            window = member.undo_window.changed(member.undo_window.in_force(now_ms), now_ms)
            return roster.with_member(replace(member, identity=signed.identity, undo_window=window))
        case Update(address, contribution):
            member = replace(roster[sender], address=address, contribution=contribution)
            return roster.with_member(decode(encode(member), Member))
        case SetUndoWindow(ms):
            return _set_undo_window(roster, roster[sender], ms, now_ms)
        case Redemption():
            return _with_invited(*invites.redeem(verifier, change))
        case Arrival():
            return invites.arrived(verifier, change)
        case Leave():
            return _unseat(roster, sender)
        case Switch():
            return _switch(verifier, change)
        case Appoint():
            return appointed(verifier, change)


def _set_undo_window(roster: Roster, member: Member, ms: int, now_ms: int) -> Roster:
    roster.require_version(2, "An undo window")
    if ms > LONGEST_UNDO_WINDOW_MS:
        raise Malformed(f"An undo window is at most {format_duration(LONGEST_UNDO_WINDOW_MS)}.")
    return roster.with_member(replace(member, undo_window=member.undo_window.changed(ms, now_ms)))


def _switch(verifier: Verifier, switch: Switch) -> Roster:
    """The roster under the new version.

    That takes every seated member's announcement, or by order so many that the log goes on without
    the rest.
    """
    roster, version = verifier.roster, switch.version
    if version <= roster.version:
        raise Malformed(f"The group runs by version {roster.version} already.")
    if version > NEWEST:
        raise Malformed(f"This node speaks only up to version {NEWEST}. Upgrade bard here first.")
    lacking = set(roster.seated())
    for signed in switch.announcements[:MAX_MEMBERS]:
        is_newer = verifier.open(signed, Speaks).version >= version
        if is_newer and signed.identity == roster[signed.signer].identity:
            lacking.discard(signed.signer)
    needed = seats = len(roster.seated())
    if switch.order is not None:
        if _open_order(verifier, {}, switch.order).change != Upgrade(version):
            raise Malformed("The order is not for this version.")
        needed = roster.quorum() + 1
    if seats - len(lacking) < needed:
        names = join_names(sorted(lacking))
        raise Malformed(
            f"Version {version} takes {needed} of the {seats} members, and {seats - len(lacking)} "
            f"have announced it. Upgrade bard and restart the node at {names}."
        )
    return replace(roster, version=version)


def _open_order(verifier: Verifier, serials: Mapping[str, int], order: Order) -> OrderBody:
    if len(order.body) > _MOST_ORDER_BYTES:
        raise Malformed("The order is too long.")
    body = order.peek()
    if body.group != verifier.group:
        raise Malformed("The order is for another group. Sign it with this group's authority key.")
    if not verify(verifier.roster.authority, _ORDER + order.body, order.signature):
        raise Malformed("The order is not signed by this group's authority.")
    if body.serial <= serials.get(body.subject, -1):
        raise Malformed("This order, or a later one like it, has been carried out. Sign a new one.")
    return body


def _obey(roster: Roster, body: OrderBody) -> Roster:
    """The roster after an order whose signature has been checked."""
    seats = len(roster.seated())
    match body.change:
        case Upgrade():
            raise Malformed("An order to upgrade needs the members' announcements with it.")
        case SetF(f):
            if f > largest_f(seats):
                raise Malformed(f"f = {f} needs {3 * f + 2} members, and there are {seats}.")
            raises_f = roster.raises_f and f == largest_f(seats)  # a lower choice stands
            return replace(roster, rules=replace(roster.rules, f=f), raises_f=raises_f)
        case OpenInvite():
            return invites.opened(roster, body.change)
        case WithdrawInvite(key):
            return invites.withdrawn(roster, key)
        case SetAuthority(key):
            return with_authority(roster, key)
        case Remove(name):
            return _unseat(roster, name)
        case Readmit(name):
            if roster[name].standing == "seated":
                raise Malformed(f"{name} holds a seat already.")
            return invites.with_seat(roster, roster[name])
        case Admit(member):
            if roster.version > 1:
                return _with_invited(roster, member)
            _check_newcomer(roster, member := replace(member, undo_window=UndoWindow()))
            return invites.with_seat(roster, member)


def _with_invited(roster: Roster, member: Member) -> Roster:
    """List a newcomer, whose own node will claim its seat."""
    _check_newcomer(roster, member)
    if roster.invite_of(member.name):
        raise Malformed(f"The name {member.name} is taken.")
    invites.check_room(roster)
    return roster.with_member(replace(member, standing="invited"))


def _check_newcomer(roster: Roster, member: Member) -> None:
    if any(one.name.lower() == member.name.lower() for one in roster.members):
        raise Malformed(
            f"The name {member.name} is taken, by a present or former member. "
            "Readmit that member, or have the newcomer choose another name."
        )
    known = {key for one in roster.members for key in (*one.keys, one.reader_key)}
    if known.intersection((*member.keys, member.reader_key)):
        raise Malformed("The newcomer's keys belong to another member. It needs keys of its own.")
    if not member.is_new() or len(roster.members) >= _MOST_LISTED:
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
