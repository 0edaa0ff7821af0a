"""Addresses as people write them."""

import re
from typing import NamedTuple

from bard.errors import BardError

_ADDRESS = re.compile(r"(?:\[([\w:.%-]+)\]|([\w.-]+)):(\d{1,5})", re.ASCII)


def _can_look_up(host: str) -> bool:
    """Whether the resolver can encode this host.

    It encodes even an IPv6 address as a name, and what it raises if it cannot is no `OSError`.
    """
    try:
        host.encode("idna")
    except UnicodeError:
        return False
    return True


def split_address(address: str) -> tuple[str, int]:
    """The host and port of `host:port` or `[IPv6]:port`. Port 0 is allowed here."""
    match = _ADDRESS.fullmatch(address)
    if match is None or int(match[3]) > 65535 or not _can_look_up(match[1] or ""):
        raise BardError(f"{address!r} is not an address. Write host:port, or [IPv6]:port.")
    return match[1] or match[2], int(match[3])


class Address(NamedTuple):
    """Where a node listens."""

    host: str
    port: int

    @classmethod
    def parse(cls, text: str) -> "Address":
        address = cls(*split_address(text))
        if address.port == 0:
            raise BardError(
                f"Nobody could find port 0. Choose one, as in {cls(address.host, 7401)}."
            )
        return address

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"
