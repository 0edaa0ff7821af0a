"""What a group's authority does: found the group, and sign orders. It needs no home or network."""

import os
import time
from collections.abc import Sequence
from pathlib import Path

from bard.client.home import write_private
from bard.errors import BardError, Malformed
from bard.node.homes import OWN_SETTINGS, key_of, roster_address
from bard.node.settings import Choices
from bard.storage import membership as m
from bard.units import format_size
from bard.wire import founding
from bard.wire.armor import armor, decode_versioned, naming, read_armored, short_id, unarmor
from bard.wire.codec import Record, encode
from bard.wire.founding import Authority, Invitation
from bard.wire.keys import Key
from bard.wire.roster import Charter, Member

VERSION = 1
_LABEL = "order"

Ruling = m.Admit | m.Remove | m.Readmit | m.SetF


class OrderFile(Record, frozen=True):
    version: int
    order: m.Order


def read_members(paths: Sequence[Path]) -> list[Member]:
    """A card that is there twice, as in a quoted mail, counts once."""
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


def found(members: Sequence[Member], assignments: Sequence[str], key_file: Path) -> Invitation:
    for key in map(key_of, assignments):
        if key in ("contribution", *OWN_SETTINGS):
            raise BardError(f"Each member chooses its own {key}, with `bard init --set {key}=...`.")
    rules = Choices(assignments).rules(len(members))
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


def sign(authority: Authority, ruling: Ruling, serial: int | None = None) -> m.Order:
    """The clock numbers orders, so that the key file never changes and may be on paper."""
    serial = time.time_ns() // 1_000_000 if serial is None else serial
    return m.Order.issue(authority.key, m.Decree(authority.group, serial, ruling))


def describe(ruling: Ruling) -> str:
    match ruling:
        case m.Admit(member):
            lends = format_size(member.contribution)
            return f"admit {member.name} ({founding.fingerprint(member)}), who lends {lends}"
        case m.Remove(name):
            return f"remove {name}"
        case m.Readmit(name):
            return f"readmit {name}"
        case m.SetF(f):
            return f"set f to {f}"


def format_order(order: m.Order) -> str:
    decree = order.peek()
    preface = (
        f"Order {decree.serial} for the bard group {short_id(decree.group)}:\n"
        f"{describe(decree.change)}.\n"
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
