import socket
from concurrent.futures import ThreadPoolExecutor
from http.client import HTTPConnection

import pytest

from bard.client.node_client import NodeClient, NodeDown
from bard.net.address import Address
from bard.wire.keys import Key
from bard.wire.signed import Signer


def test_closing_ends_a_request_on_a_reused_connection_instead_of_repeating_it():
    with socket.create_server(("127.0.0.1", 0)) as server, ThreadPoolExecutor(1) as pool:
        address = Address(*server.getsockname())
        client = NodeClient(address, Signer(bytes(32), "node1", 0, Key(bytes(32))))
        client._idle.append(HTTPConnection(*address))
        waiting = pool.submit(client.status, 20)
        with server.accept()[0] as first:
            assert first.recv(3) == b"GET"
            client.close()
            with pytest.raises(NodeDown, match="stopped while answering"):
                waiting.result()
