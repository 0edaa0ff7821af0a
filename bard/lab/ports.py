"""Free loopback ports for nodes that start later and keep them for good."""

import random
import socket
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from bard.errors import BardError
from bard.net.address import Address
from bard.system.sockets import ephemeral_ports, hand_over_port

_HOST = "127.0.0.1"
_LOWEST = 10_000


@contextmanager
def reserve_ports(count: int) -> Iterator[list[Address]]:
    """Hold free ports until the block ends. A node can listen on them.

    On Linux no other caller can. Elsewhere they are only found free.
    """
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
            hand_over_port(stack.enter_context(holder))
            addresses.append(address)
        yield addresses
