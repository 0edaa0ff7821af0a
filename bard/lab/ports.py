"""Free loopback ports for nodes that start later and keep them for good."""

import random
import socket
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from bard.client.address import Address
from bard.errors import BardError

_HOST = "127.0.0.1"
_LOWEST = 10_000


def ephemeral_ports() -> range:
    """Any outgoing connection may take one of these while a node is stopped."""
    try:
        low, high = Path("/proc/sys/net/ipv4/ip_local_port_range").read_text().split()
    except OSError:
        return range(32_768, 65_536)
    return range(int(low), int(high) + 1)


@contextmanager
def reserve_ports(count: int) -> Iterator[list[Address]]:
    """Ports that no other caller gets before the block ends, though a node can listen on them."""
    everything, ephemeral = range(_LOWEST, 65_536), ephemeral_ports()
    candidates = [port for port in everything if port not in ephemeral] or list(everything)
    random.SystemRandom().shuffle(candidates)
    addresses: list[Address] = []
    with ExitStack() as stack:
        while len(addresses) < count:
            if not candidates:
                raise BardError(f"There are not {count} free ports on {_HOST}. Use fewer nodes.")
            address = Address(_HOST, candidates.pop())
            holder = socket.socket()
            try:
                holder.bind(address)
            except OSError:
                holder.close()
                continue
            # Linux lets two sockets share a port if both have this option when the second binds.
            # A node sets it before it binds, and a rival caller only afterwards.
            stack.enter_context(holder).setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            addresses.append(address)
        yield addresses
