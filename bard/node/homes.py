"""What joining and recovering share: a new home's addresses, settings and first roster."""

import ipaddress
import socket
from collections.abc import Collection, Sequence
from contextlib import closing, suppress
from typing import NamedTuple

from bard.client.address import Address
from bard.client.home import Home, Identity
from bard.errors import BardError
from bard.node.disk import SqliteDatabase
from bard.node.driver import seed_journal
from bard.node.settings import Choices, Settings
from bard.rsm.notary import RosterChain

OWN_SETTINGS = ("parity", "repair_after")
_API_OFFSET = 100  # so that several homes on one machine get several ports
_MOST_ADDRESS_BYTES = 262


def key_of(assignment: str) -> str:
    return assignment.partition("=")[0].strip()


def roster_address(text: str) -> str:
    """Where the others are to dial a member; empty if they cannot."""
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
    """The roster may name a router or a host name, neither of which can be bound."""
    if not address:
        return None
    host, port = Address.parse(address)
    return Address(host if _is_loopback(host) else "::" if ":" in host else "0.0.0.0", port)


def _free_api(listen: Address | None, taken: Collection[str]) -> Address:
    host, first = Settings().api
    if listen is not None and listen.port + 2 * _API_OFFSET < 65_536:
        first = listen.port + _API_OFFSET
    for address in (Address(host, port) for port in range(first, first + _API_OFFSET)):
        if str(address) not in taken:
            with suppress(OSError), socket.socket() as probe:
                probe.bind(address)
                return address
    raise BardError(f"No port from {first} on is free for the API. Choose one with --api.")


class Wishes(NamedTuple):
    """What the user said about a new home. None stands for the default."""

    address: str | None = None
    listen: str | None = None
    api: str | None = None
    assignments: Sequence[str] = ()

    def choices(self, allowed: Sequence[str]) -> Choices:
        choices = Choices(self.assignments)
        for key in map(key_of, self.assignments):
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
        return Choices(self.assignments).settings_text(listen, api)


def furnish(home: Home, chain: RosterChain, identity: Identity, settings_text: str | None) -> None:
    """Make the home, knowing who the members are now. A failure leaves no half of one."""
    home.path.mkdir(mode=0o700, parents=True, exist_ok=True)
    made = [home.identity_file, home.database_file, home.charter_file]
    if settings_text is not None:
        made.append(home.settings_file)
    made = [path for path in made if not path.exists()]
    try:
        with closing(SqliteDatabase(home.database_file)) as database:
            seed_journal(database, chain.handovers)
        home.create(chain.charter, identity, settings_text)
    except BaseException:
        for path in made:
            path.unlink(missing_ok=True)
        raise
