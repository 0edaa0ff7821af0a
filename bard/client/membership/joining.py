"""A member's way into a group: make keys and a card, then accept an invitation.

The master seed waits in the home between the two. It leaves only when the kit is on disk.
"""

import asyncio
import os
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from bard.client.kit.discovery import find_group, own_entry
from bard.client.membership.new_home import (
    OWN_ENTRY,
    OWN_SETTINGS,
    HomeOptions,
    create_home,
    roster_address,
)
from bard.errors import BardError, Malformed
from bard.home.folder import Home, Identity, replace_private, sync_folder, write_private
from bard.home.settings import DEFAULT_UNDO_WINDOW_MS, check_parity, read_settings
from bard.net.address import split_address
from bard.rsm.certificates import RosterChain
from bard.text import join_names
from bard.wire.armor import armor, decode_versioned, naming, read_armored, short_id, unarmor
from bard.wire.codec import Hash, Name, Record, encode
from bard.wire.founding import Invitation, check_name, format_card
from bard.wire.keys import MasterSeed
from bard.wire.kit import Kit, format_kit, read_kit
from bard.wire.roster import MIN_MEMBERS, READER, Member
from bard.wire.signed import Signer

VERSION = 1
_LABEL = "master seed"


class PendingMember(Record, frozen=True):
    """The contents of `seed.key`, which a home holds between `init` and `join`."""

    version: int
    name: Name
    seed: Hash

    def __repr__(self) -> str:
        return f"PendingMember({self.name})"


def _read_pending(home: Home) -> PendingMember:
    with naming(home.seed_file):
        data = unarmor(read_armored(home.seed_file), _LABEL)
        return decode_versioned(data, PendingMember, VERSION, _LABEL)


def check_no_member(home: Home) -> None:
    """Raise if the folder is, or was, a member's home."""
    home.refuse_device()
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


def init(home: Home, name: str, options: HomeOptions) -> str:
    """Make the keys and settings, and return the card. A second run keeps the keys."""
    check_no_member(home)
    check_name(name)
    choices = options.choices((*OWN_ENTRY, *OWN_SETTINGS))
    entry = (choices.contribution, choices.undo_window_ms(default=DEFAULT_UNDO_WINDOW_MS))
    address = roster_address(options.address or "")
    settings = options.settings_text(address)
    seed = MasterSeed(_read_pending(home).seed if home.seed_file.exists() else os.urandom(32))
    home.path.mkdir(mode=0o700, parents=True, exist_ok=True)
    replace_private(home.settings_file, settings.encode())
    pending = PendingMember(VERSION, name, seed.seed)
    replace_private(home.seed_file, armor(encode(pending), _LABEL).encode())
    sync_folder(home.path.parent)
    return format_card(Member.from_seed(name, seed, address, *entry), seed)


class CheckedInvitation(NamedTuple):
    """The group that an invitation leads to, and the member's kit for it."""

    chain: RosterChain
    kit: Kit


def check_invitation(home: Home, invitation: Invitation, peers: Sequence[str]) -> CheckedInvitation:
    """Check that the invitation is for this home's card, and find the group's roster."""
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
    seed = MasterSeed(_read_pending(home).seed)
    name = _invited_as(home, invitation, seed.identity(0).public)
    if invitation.charter is not None and not peers:
        chain = RosterChain(invitation.charter)
    else:
        for address in peers:
            split_address(address)
        signer = Signer(invitation.group, name, READER, seed.reader())
        chain = asyncio.run(find_group(signer, invitation.addresses, peers))
    own_entry(chain.latest, name, seed)
    seats = len({name, *chain.latest.seated()})
    check_parity(read_settings(home.settings_file).parity, max(MIN_MEMBERS, seats))
    return CheckedInvitation(chain, Kit.for_member(chain.group, chain.latest, name, seed))


def _invited_as(home: Home, invitation: Invitation, key: bytes) -> str:
    """Return the name under which the invitation admits this key, or raise."""
    group = short_id(invitation.group)
    if invitation.charter is None:
        if invitation.invitee != key:
            raise BardError(
                f"This invitation to group {group} was made for another card than that of "
                f"{home.path}. Ask a member for yours: `bard group invite NAME` prints it."
            )
        return _read_pending(home).name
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
    """Write the kit, overwriting nothing. The same kit may be there from an interrupted try."""
    if not os.path.lexists(path):
        write_private(path, format_kit(kit, passphrase).encode())
    try:
        found = read_kit(path, passphrase)
    except Malformed:
        found = None
    if found is None or (found.group, found.seed) != (kit.group, kit.seed):
        raise BardError(f"{path} exists, and join overwrites nothing. Name a new file with --kit.")


def finish_joining(home: Home, checked: CheckedInvitation, kit_path: Path) -> None:
    """Create the home and delete its master seed. From then on the kit has the only copy."""
    chain, kit = checked
    if not home.identity_file.exists():
        identity = Identity.from_seed(kit.group, kit.name, MasterSeed(kit.seed))
        create_home(home, chain, identity, None)
    replace_private(home.kit_path_file, os.fsencode(kit_path.resolve()))
    home.seed_file.unlink()
    sync_folder(home.path)
