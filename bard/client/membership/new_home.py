"""What joining and recovering share: a new home's addresses, settings and first roster."""

import ipaddress
import socket
from collections.abc import Collection, Sequence
from contextlib import closing, suppress
from typing import NamedTuple

from bard.errors import BardError
from bard.home.folder import Home, Identity, removed_on_failure
from bard.home.settings import SettingChoices, Settings
from bard.net.address import Address
from bard.node.disk import SqliteDatabase
from bard.node.journal import seed_journal
from bard.rsm.certificates import RosterChain
from bard.storage.owner.compared_storers import mark_new_member

OWN_ENTRY = ("contribution", "undo_window")  # in the roster
OWN_SETTINGS = ("parity", "repair_after")
_API_OFFSET = 100  # so that several homes on one machine get several ports
_MOST_ADDRESS_BYTES = 262


def setting_key(assignment: str) -> str:
    """Return the KEY of `KEY=VALUE`."""
    return assignment.partition("=")[0].strip()


def roster_address(text: str) -> str:
    """Check and normalise the address at which the others dial a member. Empty means none."""
    if not (text := text.strip()):
        return ""
    address = Address.parse(text)
    if address.host in ("0.0.0.0", "::") or len(text) > _MOST_ADDRESS_BYTES:
        raise BardError(
            f"The others cannot dial {text}. Give the name or address that they know "
            f"this machine by, as in attic.example.net:{address.port}."
        )
    return str(address)


def _is_loopback(host: str) -> bool:
    with suppress(ValueError):
        return ipaddress.ip_address(host).is_loopback
    return host == "localhost"


def _listen_for(address: str) -> Address | None:
    """Choose where to listen for a roster address: its port, on loopback or on all interfaces.

    The roster may name a router or a host name, neither of which can be bound.
    """
    if not address:
        return None
    host, port = Address.parse(address)
    return Address(host if _is_loopback(host) else "::" if ":" in host else "0.0.0.0", port)


def _free_api(listen: Address | None, taken: Collection[str]) -> Address:
    """Choose a free loopback port for the API."""
    host, first = Settings().api
    if listen is not None and listen.port + 2 * _API_OFFSET < 65_536:
        first = listen.port + _API_OFFSET
    for address in (Address(host, port) for port in range(first, first + _API_OFFSET)):
        if str(address) not in taken:
            with suppress(OSError), socket.socket() as probe:
                probe.bind(address)
                return address
    raise BardError(f"No port from {first} on is free for the API. Choose one with --api.")


class HomeOptions(NamedTuple):
    """What the user said about a new home. None stands for the default."""

    address: str | None = None
    listen: str | None = None
    api: str | None = None
    assignments: Sequence[str] = ()

    def choices(self, allowed: Sequence[str]) -> SettingChoices:
        """Parse the assignments, and refuse any key that is not `allowed`."""
        choices = SettingChoices(self.assignments)
        for key in map(setting_key, self.assignments):
            if key not in allowed:
                raise BardError(
                    f"{key!r} is in the group's roster, and is not chosen here. "
                    f"This command's --set takes {', '.join(allowed)}."
                )
        return choices

    def listen_at(self, address: str) -> Address | None:
        if self.listen is None:
            return _listen_for(address)
        return Address.parse(self.listen) if self.listen else None

    def settings_text(self, address: str, taken: Collection[str] = ()) -> str:
        listen = self.listen_at(address)
        api = Address.parse(self.api) if self.api else _free_api(listen, taken)
        return SettingChoices(self.assignments).settings_text(listen, api)


def create_home(
    home: Home, chain: RosterChain, identity: Identity, settings_text: str | None
) -> None:
    """Make the home, with a journal that knows today's roster. A failure leaves no half of one."""
    home.path.mkdir(mode=0o700, parents=True, exist_ok=True)
    made = [home.identity_file, home.database_file, home.charter_file]
    if settings_text is not None:
        made.append(home.settings_file)
    with removed_on_failure(made):
        with closing(SqliteDatabase(home.database_file)) as database:
            seed_journal(database, chain.handovers)
            if identity.number == 0:  # a later identity has its member's backups to find
                mark_new_member(database)
        home.create(chain.charter, identity, settings_text)
