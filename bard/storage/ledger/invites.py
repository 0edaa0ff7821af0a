"""The log's rules for joining by code. From version 2 on.

The authority lists a code's key in the roster. Whoever holds that key redeems it, once, for an
entry with the standing `invited`: no duty, no share and no vote. The newcomer's own node then
claims the seat. Both commands carry their own signatures, so any member may relay them.
"""

from typing import Literal

from msgspec.structs import replace

from bard.errors import Malformed
from bard.wire.codec import Count, Hash, Record, Signature, Tagged, decode, encode
from bard.wire.keys import Key, verify
from bard.wire.roster import MAX_MEMBERS, Invite, Member, Roster, largest_f
from bard.wire.signed import Signed, Verifier
from bard.wire.versions import encode_state

MOST_INVITES = 32  # in the roster, closed ones included
_MOST_ENTRY_BYTES = 1024
_REDEMPTION = b"bard 2 redemption\0"

Cause = Literal["used", "withdrawn", "expired"]


class OpenInvite(Tagged, frozen=True, tag="OpenInvite"):
    """An order to admit one newcomer who holds this key. The time is by the wall clock."""

    key: Hash
    expires_ms: Count


class WithdrawInvite(Tagged, frozen=True, tag="WithdrawInvite"):
    key: Hash


class Redemption(Tagged, frozen=True, tag="Redemption"):
    """A newcomer's entry, signed with the key of its code."""

    key: Hash
    entry: bytes
    signature: Signature

    @classmethod
    def issue(cls, group: bytes, key: Key, member: Member) -> "Redemption":
        entry = encode_state(member)
        return cls(key.public, entry, key.sign(_REDEMPTION + group + entry))


class Ready(Tagged, frozen=True, tag="Ready"):
    """A statement by an invited member that its node runs."""


class Arrival(Tagged, frozen=True, tag="Arrival"):
    """A command that carries a signed `Ready`."""

    ready: Signed


class ClosedInvite(Record, frozen=True):
    """All that the holder of a closed code is told."""

    cause: Cause
    used_by: bytes = b""  # the first key of the member whom it admitted


def closure(invite: Invite, wall_ms: int) -> ClosedInvite | None:
    """Why an invite admits nobody any more, or None if it is open."""
    if invite.used_by:
        return ClosedInvite("used", invite.used_by)
    if invite.is_withdrawn:
        return ClosedInvite("withdrawn")
    return ClosedInvite("expired") if wall_ms >= invite.expires_ms else None


def opened(roster: Roster, order: OpenInvite) -> Roster:
    """The roster with a new invite. A full list loses a closed one, or the first to expire."""
    roster.require_version(2, "A code", "Until then, admit a card with `bard group admit`.")
    if roster.invite(order.key) is not None:
        raise Malformed("This code has been made already.")
    kept = list(roster.invites)
    if len(kept) >= MOST_INVITES:
        kept.remove(min(kept, key=lambda one: (closure(one, 0) is None, one.expires_ms)))
    return replace(roster, invites=(*kept, Invite(order.key, order.expires_ms)))


def withdrawn(roster: Roster, key: bytes) -> Roster:
    return _with_invite(roster, replace(open_invite(roster, key, 0), is_withdrawn=True))


def open_invite(roster: Roster, key: bytes, wall_ms: int) -> Invite:
    """The invite with this key. Raises `Malformed` unless it is open at this time."""
    invite = roster.invite(key)
    if invite is None:
        raise Malformed("The group knows no such code.")
    if closed := closure(invite, wall_ms):
        raise Malformed(f"This code is {closed.cause}.")
    return invite


def redeem(verifier: Verifier, redemption: Redemption) -> tuple[Roster, Member]:
    """The roster with the invite used up, and the newcomer's entry, which is still to be checked.

    Expiry is the caller's to check, since only it has a clock.
    """
    invite = open_invite(verifier.roster, redemption.key, 0)
    signed = _REDEMPTION + verifier.group + redemption.entry
    if len(redemption.entry) > _MOST_ENTRY_BYTES or not verify(
        invite.key, signed, redemption.signature
    ):
        raise Malformed("The newcomer's entry is not signed with the code.")
    member = decode(redemption.entry, Member)
    return _with_invite(verifier.roster, replace(invite, used_by=member.keys[0])), member


def arrived(verifier: Verifier, arrival: Arrival) -> Roster:
    """The roster in which an invited member has its seat."""
    verifier.open(arrival.ready, Ready)
    member = verifier.roster[arrival.ready.signer]
    if (member.standing, member.identity) != ("invited", arrival.ready.identity):
        raise Malformed(f"{member.name} is not waiting for a seat.")
    if arrival.ready.body != encode(Ready()):
        raise Malformed("The statement is not in canonical form.")
    return with_seat(verifier.roster, member)


def with_seat(roster: Roster, member: Member) -> Roster:
    """Seat a member, and raise f as far as the seats allow if the group does that by itself."""
    check_room(roster)
    roster = roster.with_member(replace(member, standing="seated"))
    f = max(roster.rules.f, largest_f(len(roster.seated())) if roster.raises_f else 0)
    return replace(roster, rules=replace(roster.rules, f=f))


def check_room(roster: Roster) -> None:
    if len(roster.seated()) >= MAX_MEMBERS:
        raise Malformed(f"The group has {MAX_MEMBERS} members, which is the most. Remove one.")


def _with_invite(roster: Roster, invite: Invite) -> Roster:
    invites = tuple(invite if one.key == invite.key else one for one in roster.invites)
    return replace(roster, invites=invites)
