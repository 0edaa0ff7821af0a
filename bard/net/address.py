"""Addresses as people write them."""

import re

from bard.errors import BardError

_ADDRESS = re.compile(r"(?:\[([\w:.%-]+)\]|([\w.-]+)):(\d{1,5})", re.ASCII)


def split_address(address: str) -> tuple[str, int]:
    match = _ADDRESS.fullmatch(address)
    if match is None or int(match[3]) > 65535:
        raise BardError(f"{address!r} is not an address. Write host:port, or [IPv6]:port.")
    return match[1] or match[2], int(match[3])
