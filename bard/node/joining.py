"""A member's way into a group: make keys and a card, then accept an invitation.

The master seed waits in the home between the two. It leaves only when the kit is on disk.
"""

import asyncio
import os
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from bard.client.home import Home, Identity, replace_private, sync_folder, write_private
from bard.errors import BardError, Malformed
from bard.net.address import split_address
from bard.node.discovery import find_group, own_entry
from bard.node.homes import OWN_SETTINGS, Wishes, furnish, roster_address
from bard.node.settings import check_parity, read_settings
from bard.rsm.notary import RosterChain
from bard.text import join_names
from bard.wire.armor import armor, decode_versioned, naming, read_armored, short_id, unarmor
from bard.wire.codec import Hash, Name, Record, encode
from bard.wire.founding import Invitation, check_name, format_card
from bard.wire.keys import MasterSeed
from bard.wire.kit import Kit, format_kit, read_kit
from bard.wire.roster import READER, Member
from bard.wire.signed import Signer

VERSION = 1
_LABEL = "master seed"


class Applicant(Record, frozen=True):
    version: int
    name: Name
    seed: Hash

    def __repr__(self) -> str:
        return f"Applicant({self.name})"


def _read_applicant(home: Home) -> Applicant:
    with naming(home.seed_file):
        data = unarmor(read_armored(home.seed_file), _LABEL)
        return decode_versioned(data, Applicant, VERSION, _LABEL)


def init(home: Home, name: str, wishes: Wishes) -> str:
    """Returns the card. Run again before `join`, it keeps the keys and takes the new wishes."""
    if home.identity_file.exists():
        identity = home.read_identity()
        raise BardError(
            f"{home.path} is the home of {identity.name} already, in group "
            f"{short_id(identity.group)}. For another member, name a new folder with --home."
        )
    if home.database_file.exists():
        raise BardError(
            f"{home.path} holds what is left of another home. Name a new folder with --home."
        )
    check_name(name)
    contribution = wishes.choices(("contribution", *OWN_SETTINGS)).contribution
    address = roster_address(wishes.address or "")
    settings = wishes.settings_text(address)
    seed = MasterSeed(_read_applicant(home).seed if home.seed_file.exists() else os.urandom(32))
    home.path.mkdir(mode=0o700, parents=True, exist_ok=True)
    replace_private(home.settings_file, settings.encode())
    applicant = Applicant(VERSION, name, seed.seed)
    replace_private(home.seed_file, armor(encode(applicant), _LABEL).encode())
    sync_folder(home.path.parent)
    return format_card(Member.from_seed(name, seed, address, contribution), seed)


class Admission(NamedTuple):
    """An invitation that has been checked."""

    chain: RosterChain
    kit: Kit


def check_invitation(home: Home, invitation: Invitation, peers: Sequence[str]) -> Admission:
    if home.identity_file.exists():
        group = home.read_identity().group
        if group != invitation.group:
            raise BardError(
                f"This invitation is another group's: {home.path} is in {short_id(group)}, not "
                f"{short_id(invitation.group)}. A home has one group; `bard init` in a new one."
            )
        if not home.seed_file.exists():  # else a crash cut the last step short
            raise BardError(f"{home.path} has joined this group already. Run `bard node run`.")
    if not home.seed_file.exists():
        raise BardError(
            f"{home.path} has no keys. Name the home that made your card with --home, "
            "or make one with `bard init NAME`."
        )
    seed = MasterSeed(_read_applicant(home).seed)
    name = _invited_as(home, invitation, seed.identity(0).public)
    if invitation.charter is not None and not peers:
        chain = RosterChain(invitation.charter)
    else:
        for address in peers:
            split_address(address)
        signer = Signer(invitation.group, name, READER, seed.reader())
        chain = asyncio.run(find_group(signer, [*peers, *invitation.addresses]))
    own_entry(chain.latest, name, seed)
    check_parity(read_settings(home.settings_file).parity, len(chain.latest.seated()))
    return Admission(chain, Kit.for_member(chain.group, chain.latest, name, seed))


def _invited_as(home: Home, invitation: Invitation, key: bytes) -> str:
    group = short_id(invitation.group)
    if invitation.charter is None:
        if invitation.invitee != key:
            raise BardError(
                f"This invitation to group {group} was made for another card than that of "
                f"{home.path}. Ask a member for yours: `bard group invite NAME` prints it."
            )
        return _read_applicant(home).name
    members = invitation.charter.open().members
    for member in members:
        if member.keys[0] == key:
            return member.name
    raise BardError(
        f"This invitation is another group's: {group} was founded by "
        f"{join_names([one.name for one in members])}, without the card of {home.path}. "
        "Send your card to the group's authority, and ask for the invitation that it gets you."
    )


def check_kit_path(home: Home, path: Path) -> None:
    if path.resolve().is_relative_to(home.path.resolve()):
        raise BardError(
            f"{path} is inside the home, and would be lost with it. Put the kit somewhere else."
        )


def write_kit(path: Path, kit: Kit, passphrase: str | None) -> None:
    """The same kit may be there from an interrupted try. Nothing else is overwritten."""
    if not os.path.lexists(path):
        write_private(path, format_kit(kit, passphrase).encode())
    try:
        found = read_kit(path, passphrase)
    except Malformed:
        found = None
    if found is None or (found.group, found.seed) != (kit.group, kit.seed):
        raise BardError(f"{path} exists, and join overwrites nothing. Name a new file with --kit.")


def move_in(home: Home, admission: Admission) -> None:
    """Call when the kit is safe: it is the only copy of the master seed from here on."""
    chain, kit = admission
    if not home.identity_file.exists():
        identity = Identity.from_seed(kit.group, kit.name, MasterSeed(kit.seed))
        furnish(home, chain, identity, None)
    home.seed_file.unlink()
    sync_folder(home.path)
