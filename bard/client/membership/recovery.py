"""Makes a new home from a kit. Nothing is used up until its node runs and takes the seat."""

import asyncio
import os
from collections.abc import Sequence
from typing import NamedTuple

from bard.client.kit.discovery import find_with_kit
from bard.client.membership.new_home import OWN_SETTINGS, HomeOptions, create_home, roster_address
from bard.errors import BardError
from bard.home.folder import Home, Identity
from bard.wire.keys import MasterSeed
from bard.wire.kit import Kit
from bard.wire.roster import Member

_START_OVER = (
    "The kit still restores, with `bard restore latest --kit FILE --target DIR`. To back up again, "
    "run `bard init` with a new name and ask the group's authority to admit you."
)


class Recovered(NamedTuple):
    member: Member  # as the roster has it
    identity: int
    address: str

    @property
    def identities_left(self) -> int:
        return len(self.member.keys) - 1 - self.identity


def require_no_home(home: Home) -> None:
    """Raise if the folder holds a home. Shards may be there, from a disk that outlived one."""
    for path in (home.identity_file, home.seed_file, home.database_file, home.settings_file):
        if os.path.lexists(path):
            raise BardError(
                f"{home.path} holds a home already (it has {path.name}), and recover overwrites "
                "none. Name a new folder with --home, or move this one aside."
            )


def next_identity(member: Member, wanted: int | None = None) -> int:
    """Choose the identity that takes the seat back: `wanted`, or the first unused one."""
    unused = range(member.identity + 1, len(member.keys))
    if not unused:
        raise BardError(
            f"{member.name} has used all of its {len(member.keys)} identities. {_START_OVER}"
        )
    if wanted is not None and wanted not in unused:
        raise BardError(
            f"Identity {wanted} is not an unused one. Choose from {unused[0]} to {unused[-1]}."
        )
    return unused[0] if wanted is None else wanted


def _address(member: Member, options: HomeOptions) -> str:
    """Return the address that the roster should have for the new home."""
    if options.address is not None:
        return roster_address(options.address)
    listen = options.listen_at(member.address)
    is_same_host = str(listen).rpartition(":")[0] == member.address.rpartition(":")[0]
    return str(listen) if listen and is_same_host else member.address


def recover(
    home: Home, kit: Kit, peers: Sequence[str], options: HomeOptions, identity: int | None = None
) -> Recovered:
    """Find the group, and make a home for the member's next identity."""
    require_no_home(home)
    options.choices(OWN_SETTINGS)
    chain = asyncio.run(find_with_kit(kit, peers))
    member = chain.latest[kit.name]
    number, address = next_identity(member, identity), _address(member, options)
    settings = options.settings_text(address, {one.address for one in chain.latest.members})
    successor = Identity.from_seed(kit.group, kit.name, MasterSeed(kit.seed), number)
    create_home(home, chain, successor, settings)
    return Recovered(member, number, address)
