"""What a group's authority does: found the group, and sign orders. It needs no home or network."""

import os
import time
from collections.abc import Sequence
from pathlib import Path

from bard.client.membership.new_home import OWN_ENTRY, OWN_SETTINGS, roster_address, setting_key
from bard.errors import BardError, Malformed
from bard.home.folder import CHARTER, Home, write_private
from bard.home.settings import SettingChoices
from bard.storage.ledger import membership as m
from bard.storage.ledger.invites import OpenInvite, WithdrawInvite
from bard.text import join_names
from bard.units import format_size
from bard.wire import founding
from bard.wire.armor import armor, decode_versioned, naming, read_armored, short_id, unarmor
from bard.wire.codec import Record, encode
from bard.wire.founding import Authority, Invitation
from bard.wire.keys import Key
from bard.wire.roster import Charter, Member

VERSION = 1
_LABEL = "order"


class OrderFile(Record, frozen=True):
    version: int
    order: m.Order


def read_members(paths: Sequence[Path]) -> list[Member]:
    """Read cards, and refuse two with the same name, key or address.

    A card that is there twice, as in a quoted mail, counts once.
    """
    members = list(dict.fromkeys(one for path in paths for one in founding.read_cards(path)))
    for place, member in enumerate(members):
        try:
            roster_address(member.address)
        except BardError as error:
            raise Malformed(f"The card of {member.name}: {error}") from None
        for other in members[:place]:
            if other.name.lower() == member.name.lower():
                raise BardError(
                    f"Two different cards have the name {member.name}. Leave out the older one, "
                    "or have one of the two run `bard init` with another name."
                )
            if {*other.keys, other.reader_key} & {*member.keys, member.reader_key}:
                raise BardError(
                    f"The cards of {other.name} and {member.name} have the same keys. "
                    "Each member runs `bard init` in a home of its own."
                )
            if member.address and member.address == other.address:
                raise BardError(
                    f"{other.name} and {member.name} both have the address {member.address}. "
                    "One of them has to run `bard init` again, with another port."
                )
    return members


def read_member(card: Path) -> Member:
    """Read a file that must hold one member's card."""
    members = read_members([card])
    if len(members) > 1:
        names = join_names([one.name for one in members])
        raise BardError(
            f"{card} holds the cards of {names}. Admit one at a time, from its own file."
        )
    return members[0]


def local_key_file(home: Home) -> Path:
    """Find the authority's key in the founder's home, or beside the homes of a local group."""
    if home.authority_file.is_file():
        return home.authority_file
    folder = home.path.resolve().parent
    if (folder / CHARTER).is_file() and (folder / "authority.key").is_file():
        return folder / "authority.key"
    raise BardError(
        "Only the group's authority can order this. Name its key with --authority FILE."
    )


def found_group(
    members: Sequence[Member], assignments: Sequence[str], key_file: Path
) -> Invitation:
    """Make the authority's key and the charter. Writes the key, and returns the invitation."""
    for key in map(setting_key, assignments):
        if key in (*OWN_ENTRY, *OWN_SETTINGS):
            raise BardError(f"Each member chooses its own {key}, with `bard init --set {key}=...`.")
    rules = SettingChoices(assignments).rules(len(members))
    if not any(member.address for member in members):
        raise BardError(
            "No card has an address, so no member could reach another. "
            "At least one has to run `bard init` again, with --address."
        )
    if os.path.lexists(key_file):
        raise BardError(f"{key_file} exists, and may be another group's key. Name a new file.")
    authority = Key(os.urandom(32))
    charter = Charter.issue(authority, rules, members)
    secret = Authority(founding.VERSION, charter.group, authority.seed)
    write_private(key_file, founding.format_authority(secret).encode())
    return Invitation(founding.VERSION, charter.group, charter)


def sign(authority: Authority, change: m.OrderedChange, serial: int | None = None) -> m.Order:
    """Sign an order. Its serial is the time by default, so that the key file never changes."""
    serial = time.time_ns() // 1_000_000 if serial is None else serial
    return m.Order.issue(authority.key, m.OrderBody(authority.group, serial, change))


def describe(change: m.OrderedChange) -> str:
    match change:
        case m.Admit(member):
            lends = format_size(member.contribution)
            return f"admit {member.name} ({founding.fingerprint(member)}), who lends {lends}"
        case m.Remove(name):
            return f"remove {name}"
        case m.Readmit(name):
            return f"readmit {name}"
        case m.SetF(f):
            return f"set f to {f}"
        case OpenInvite():
            return "admit whoever holds a new code"
        case WithdrawInvite():
            return "withdraw a code"
        case m.SetAuthority(key):
            return f"make {key.hex()} the authority"
        case m.Upgrade(version):
            return f"switch to version {version} of the rules"


def format_order(order: m.Order) -> str:
    """Return the text of an order file, for `bard group submit`."""
    body = order.peek()
    preface = (
        f"Order {body.serial} for the bard group {short_id(body.group)}:\n"
        f"{describe(body.change)}.\n"
        "Any member can carry it out with: bard group submit THIS-FILE\n"
    )
    return preface + armor(encode(OrderFile(VERSION, order)), _LABEL)


def read_order(path: Path) -> m.Order:
    with naming(path):
        order = decode_versioned(
            unarmor(read_armored(path), _LABEL), OrderFile, VERSION, _LABEL
        ).order
        order.peek()
        return order
