"""Adding a device in the node's home, joining with its code, and removing it."""

import asyncio
import os
from collections.abc import Sequence
from contextlib import closing

from msgspec.structs import replace

from bard.client.device.client import write_addresses
from bard.client.device.link import NodeLink
from bard.client.node_client import NodeDown
from bard.client.repository import connect
from bard.errors import BardError
from bard.home.device import VERSION, Credentials, DeviceIdentity, write_device
from bard.home.folder import Home, removed_on_failure, sync_folder, write_private
from bard.home.settings import Settings, read_settings
from bard.net.address import Address
from bard.node.devices.calls import DeviceJoin, Welcome
from bard.node.devices.registry import Registry
from bard.wire.armor import decode_versioned
from bard.wire.codec import decode
from bard.wire.keys import Key
from bard.wire.one_line import format_code, parse_code

_KIND = "device"
_PATIENCE_S = 30.0
_SETTINGS = b"# A device heeds upload_limit, download_limit and max_backup_age.\n"


def add(home: Home, name: str, expires_ms: int) -> str:
    """Have the node list a new device, and return its code."""
    with closing(connect(home)) as node:
        return format_code(_KIND, node.add_device(name, expires_ms, os.urandom(32)))


def remove(home: Home, name: str) -> None:
    """Revoke a device. A stopped node need not be started, which would serve it meanwhile."""
    try:
        with closing(connect(home)) as node:
            node.remove_device(name)
    except NodeDown:
        if home.running_pid() or read_settings(home.settings_file).client_only:
            raise
        with home.lock():
            Registry(home.devices_file).remove(name)


def join(home: Home, code: str, peers: Sequence[str]) -> Credentials:
    """Trade a code for a key of this machine's own, and make its home. A failure leaves none."""
    invited = decode_versioned(parse_code(_KIND, code), Credentials, VERSION, "device code")
    extra = [str(Address.parse(one)) for one in peers]
    files = (home.device_file, home.settings_file, home.addresses_file)
    for path in (home.identity_file, home.seed_file, home.database_file, *files):
        if os.path.lexists(path):
            raise BardError(
                f"{home.path} holds a home already (it has {path.name}). Name a new folder with "
                "--home, or move this one aside. The code has not been used."
            )
    with home.being_made(), removed_on_failure(files):
        # Written first, so that a full disk does not use up the code.
        write_private(home.settings_file, _SETTINGS)
        identity = asyncio.run(_trade(invited, [*extra, *invited.addresses]))
        write_addresses(home, [*extra, *identity.credentials.addresses])
        write_device(home, identity)
        sync_folder(home.path.parent)
    return identity.credentials


async def _trade(invited: Credentials, addresses: Sequence[str]) -> DeviceIdentity:
    key = Key(os.urandom(32))
    with closing(NodeLink(invited, addresses, Settings())) as link:
        call = DeviceJoin.issue(Key(invited.key_seed).public, key)
        welcome = decode(await link.call(call, b"", _PATIENCE_S), Welcome)
    told = link.told_addresses or invited.addresses
    own = replace(invited, key_seed=key.seed, grant=welcome.grant, addresses=told)
    return DeviceIdentity(VERSION, own, welcome.data_secret)
