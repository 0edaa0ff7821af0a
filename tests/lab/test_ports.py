import socket

import pytest

from bard.lab.ports import ephemeral_ports, reserve_ports
from tests.system.marks import linux_only


@linux_only("Holding a port for a node")
def test_a_reserved_port_is_closed_to_rivals_and_open_to_a_node():
    with reserve_ports(1) as [address]:
        with socket.socket() as rival, pytest.raises(OSError, match="in use"):
            rival.bind(address)
        socket.create_server(address).close()


@linux_only("Holding a port for a node")
def test_ports_are_distinct_and_never_ephemeral():
    with reserve_ports(60) as first, reserve_ports(60) as second:
        ports = {address.port for address in first + second}
    assert len(ports) == 120
    assert ports.isdisjoint(ephemeral_ports())
