"""What people pass around to form a group, and the authority's key file.

Cards and invitations hold public keys only, and may travel by any chat or mail.
"""

import re
from pathlib import Path
from typing import Annotated

import msgspec

from bard.errors import BardError, Malformed
from bard.wire.armor import (
    armor,
    decode_versioned,
    naming,
    read_armored,
    short_id,
    unarmor,
    unarmor_all,
)
from bard.wire.codec import Hash, Name, Record, Signature, decode, digest_of, encode
from bard.wire.keys import Key, MasterSeed, verify
from bard.wire.roster import MAX_MEMBERS, Charter, Member
from bard.wire.versions import encode_state

VERSION = 1
_CARD, _INVITATION, _AUTHORITY = "member card", "invitation", "authority key"
_CARD_PREFIX = b"bard 1 card\0"


def check_name(name: str) -> None:
    """Raise `BardError` unless a member may have this name."""
    try:
        msgspec.convert(name, Name)
    except msgspec.ValidationError:
        raise BardError(
            f"{name!r} cannot be a member's name. Use up to 32 of the characters A-Z a-z 0-9 . _ - "
            "and start with a letter or a digit."
        ) from None


def fingerprint(member: Member) -> str:
    """A short hash of a member's keys, for people to compare."""
    return short_id(digest_of((member.keys, member.reader_key)))


class Card(Record, frozen=True):
    """A would-be member's entry in the roster, signed by its first identity."""

    version: int
    member_bytes: bytes
    signature: Signature


def format_card(member: Member, seed: MasterSeed) -> str:
    body = encode_state(member)
    card = Card(VERSION, body, seed.identity(0).sign(_CARD_PREFIX + body))
    preface = f"The bard card of {member.name}, fingerprint {fingerprint(member)}.\n"
    return preface + armor(encode(card), _CARD)


def _open_card(data: bytes) -> Member:
    card = decode_versioned(data, Card, VERSION, _CARD)
    member = decode(card.member_bytes, Member)
    is_signed = verify(member.keys[0], _CARD_PREFIX + card.member_bytes, card.signature)
    is_plain = re.fullmatch(r"[!-~]*", member.address)
    if not is_signed or not is_plain or not member.is_new():
        raise Malformed("This card is not one that its member signed. Ask for it again.")
    return member


def read_cards(path: Path) -> list[Member]:
    """The members whose cards are in a file. It may hold several, as a saved chat does."""
    with naming(path):
        return [_open_card(data) for data in unarmor_all(read_armored(path), _CARD)]


class Invitation(Record, frozen=True):
    """What a member needs to join a group.

    A founder's carries the charter, since no node runs yet. A newcomer's says whom to ask.
    """

    version: int
    group: Hash
    charter: Charter | None = None
    invitee: Hash | None = None  # the newcomer's first key
    addresses: Annotated[tuple[str, ...], msgspec.Meta(max_length=MAX_MEMBERS)] = ()


def format_invitation(invitation: Invitation) -> str:
    preface = (
        f"An invitation to the bard group {short_id(invitation.group)}.\n"
        "Save it as a file, then run: bard join THAT-FILE --kit NEW-KIT-FILE\n"
    )
    return preface + armor(encode(invitation), _INVITATION)


def read_invitation(path: Path) -> Invitation:
    with naming(path):
        data = unarmor(read_armored(path), _INVITATION)
        invitation = decode_versioned(data, Invitation, VERSION, _INVITATION)
        if invitation.charter is not None:
            invitation.charter.open()
            if invitation.charter.group != invitation.group:
                raise Malformed("This invitation holds another group's charter. Ask for it again.")
        return invitation


class Authority(Record, frozen=True):
    """The key that signs a group's charter and orders. It can read nobody's backups."""

    version: int
    group: Hash
    seed: Hash

    @property
    def key(self) -> Key:
        return Key(self.seed)

    def __repr__(self) -> str:
        return f"Authority({short_id(self.group)})"


def format_authority(authority: Authority) -> str:
    return armor(encode(authority), _AUTHORITY)


def read_authority(path: Path) -> Authority:
    with naming(path):
        data = unarmor(read_armored(path), _AUTHORITY)
        return decode_versioned(data, Authority, VERSION, _AUTHORITY)
