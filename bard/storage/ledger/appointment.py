"""How the members replace an authority whose key is lost. From version 2 on."""

from typing import Annotated

import msgspec
from msgspec.structs import replace

from bard.errors import Malformed
from bard.text import join_names
from bard.wire.codec import Hash, Tagged
from bard.wire.roster import MAX_MEMBERS, Roster
from bard.wire.signed import Signed, Verifier


class Endorsement(Tagged, frozen=True, tag="Endorsement"):
    """The signer wants `key` to follow the authority `former`. It is void once that has changed."""

    former: Hash
    key: Hash


class Appoint(Tagged, frozen=True, tag="Appoint"):
    """A command that makes `key` the authority, with the members' signed `Endorsement`s."""

    key: Hash
    endorsements: Annotated[tuple[Signed, ...], msgspec.Meta(max_length=MAX_MEMBERS)]


def endorsements_needed(roster: Roster) -> int:
    """As many as it takes to run the log, which is a majority and more than 2f."""
    return min(len(roster.seated()), roster.quorum() + 1)


def with_authority(roster: Roster, key: bytes) -> Roster:
    roster.require_version(2, "A new authority")
    if key == roster.authority:
        raise Malformed("This key is the group's authority already.")
    # Whoever had the old key must not come in later, by a code or by an entry that one got it.
    for member in roster.members:
        if member.standing == "invited":
            roster = roster.with_member(replace(member, standing="left"))
    withdrawn = (replace(one, is_withdrawn=True) for one in roster.invites)
    return replace(roster, authority=key, invites=tuple(withdrawn))


def appointed(verifier: Verifier, appoint: Appoint) -> Roster:
    """The roster under the new authority. Raises `Malformed` if too few seats endorse it."""
    roster = verifier.roster
    after, lacking = with_authority(roster, appoint.key), set(roster.seated())
    for signed in appoint.endorsements:
        if signed.signer in lacking and signed.identity == roster[signed.signer].identity:
            endorsement = verifier.open_canonical(signed, Endorsement)
            if endorsement == Endorsement(roster.authority, appoint.key):
                lacking.remove(signed.signer)
    seats, needed = len(roster.seated()), endorsements_needed(roster)
    if seats - len(lacking) < needed:
        raise Malformed(
            f"A new authority takes {needed} of the {seats} members, and {seats - len(lacking)} "
            f"have endorsed this key. Ask {join_names(sorted(lacking))}."
        )
    return after
