"""Makes a new home from a kit. Nothing is used up until its node runs and takes the seat."""

import asyncio
import os
from collections.abc import Sequence
from typing import NamedTuple

from bard.client.home import Home, Identity
from bard.errors import BardError
from bard.node.discovery import find_with_kit
from bard.node.homes import OWN_SETTINGS, Wishes, furnish, roster_address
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


def require_vacant(home: Home) -> None:
    """Shards may be there, from a disk that outlived the home."""
    for path in (home.identity_file, home.seed_file, home.database_file, home.settings_file):
        if os.path.lexists(path):
            raise BardError(
                f"{home.path} holds a home already (it has {path.name}), and recover overwrites "
                "none. Name a new folder with --home, or move this one aside."
            )


def next_identity(member: Member, wanted: int | None = None) -> int:
    if member.standing == "left":
        raise BardError(
            f"{member.name} has left the group, so there is no seat to take back. The kit still "
            "restores, with `bard restore latest --kit FILE --target DIR`. The group's authority "
            "can readmit you."
        )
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


def _address(member: Member, wishes: Wishes) -> str:
    if wishes.address is not None:
        return roster_address(wishes.address)
    listen = wishes.listen_at(member.address)
    is_same_host = str(listen).rpartition(":")[0] == member.address.rpartition(":")[0]
    return str(listen) if listen and is_same_host else member.address


def recover(
    home: Home, kit: Kit, peers: Sequence[str], wishes: Wishes, identity: int | None = None
) -> Recovered:
    require_vacant(home)
    wishes.choices(OWN_SETTINGS)
    chain = asyncio.run(find_with_kit(kit, peers))
    member = chain.latest[kit.name]
    number, address = next_identity(member, identity), _address(member, wishes)
    settings = wishes.settings_text(address, {one.address for one in chain.latest.members})
    successor = Identity.from_seed(kit.group, kit.name, MasterSeed(kit.seed), number)
    furnish(home, chain, successor, settings)
    return Recovered(member, number, address)
