"""Objects that go between a command and its own node in shared memory."""

import os
from contextlib import closing
from unittest.mock import Mock

import pytest

from bard.client.node_client import NodeClient
from bard.errors import Malformed, ObjectMissing
from bard.node.http import api
from bard.system.shared_memory import SharedMemory
from tests.node.http.server import SIGNER, running_server
from tests.system.marks import linux_only

pytestmark = linux_only("Sharing memory")

LARGE = os.urandom(2 << 20)


@pytest.fixture
def server():
    with running_server() as server:
        yield server


@pytest.fixture
def client(server, monkeypatch):
    """It notes in `routes` the second part of each path that it asks for."""
    with closing(NodeClient(server.address, SIGNER)) as client:
        ask, client.routes = client._ask, []

        def note(connection, method, target, body):
            client.routes.append(target.split("/")[2])
            return ask(connection, method, target, body)

        monkeypatch.setattr(client, "_ask", note)
        yield client


def test_large_objects_go_through_memory(server, client):
    client.put("a", LARGE)
    client.put("b", LARGE[1:])  # in the same buffer
    client.put("c", b"small")
    assert server.objects.held == {"a": LARGE, "b": LARGE[1:], "c": b"small"}
    assert [client.get(name) for name in "abc"] == [LARGE, LARGE[1:], b"small"]
    assert client.routes == ["lent", "lent", "objects", "objects", "lent", "lent"]
    with pytest.raises(ObjectMissing):
        client.get("d")


def test_a_node_that_cannot_reach_the_memory_is_asked_once(server, client, monkeypatch):
    def refuse(address):
        raise PermissionError

    monkeypatch.setattr(api, "borrowed", refuse)
    client.put("a", LARGE)
    assert client.get("a") == client.get("a") == LARGE
    assert client.routes == ["lent", "objects", "objects", "objects"]


def test_memory_is_not_lent_again_after_a_dropped_request(server, client):
    client.put("a", LARGE)
    (first,) = client._memory._idle
    server.stop()
    server.start()
    client.put("b", LARGE)
    assert server.objects.held["b"] == LARGE and first.map.closed


def test_the_node_opens_nothing_but_the_memory_that_was_named(server, client, tmp_path):
    server.objects.held["a"] = b"object"
    (tmp_path / "file").write_bytes(b"mine")
    with closing(SharedMemory(100)) as memory, open(tmp_path / "file", "r+b") as file:
        pid, fd, name = memory.address.split(".")
        for address in (f"{pid}.{file.fileno()}.{name}", f"{pid}.{fd}.{'0' * 32}", "../x", ""):
            for method in ("GET", "PUT"):
                with pytest.raises(Malformed, match="cannot use that memory"):
                    client._request(method, f"/v1/lent/a?size=4&memory={address}")
        for size in ("101", "-1", str(9 << 20)):
            with pytest.raises(Malformed):
                client._request("PUT", f"/v1/lent/a?size={size}&memory={memory.address}")
        assert file.read() == b"mine" and memory.map[:] == bytes(100)
    assert server.objects.held == {"a": b"object"}


def test_an_unchecked_read_arrives_whole_from_its_pieces(server, client, monkeypatch):
    client.put("a", LARGE)
    assert client.get_unchecked("a") == LARGE
    monkeypatch.setattr(api, "borrowed", Mock(side_effect=PermissionError))
    assert client.get_unchecked("a") == LARGE
    assert client.routes == ["lent", "lent", "lent", "objects"]


def test_an_unchecked_read_of_objects_that_offer_none_is_a_checked_one(server, client, monkeypatch):
    monkeypatch.delattr(type(server.objects), "get_unchecked")
    client.put("a", LARGE)
    assert client.get_unchecked("a") == LARGE
