"""The API and its client, over real sockets, with a dictionary in place of the group."""

import threading
import time
from contextlib import closing
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest

from bard.client.node_client import NodeClient, NodeDown
from bard.errors import BardError, Malformed, ObjectMissing, ObjectUnreadable
from bard.home.signing import NONCE, SIGNATURE, TIME, Refused, SignedFields, sign_answer
from bard.lab.ports import reserve_ports
from bard.node.http.api import CLOCK_TOLERANCE_MS, ReplayGuard
from bard.wire.keys import Key
from bard.wire.signed import Signer
from tests.archive.store_conformance import StoreConformance
from tests.node.http.server import SIGNER, now_ms, running_server


@pytest.fixture
def server():
    with running_server() as server:
        yield server


@pytest.fixture
def store(server):
    with closing(NodeClient(server.address, SIGNER, "bard go")) as client:
        yield client


class TestNodeClient(StoreConformance):
    """Uses the `store` above."""


def signed_put():
    return SignedFields.fresh("PUT", "/v1/objects/a", b"data", now_ms()).headers(SIGNER)


def test_an_action_and_an_object_may_have_no_body(store):
    assert store.survey() == [0]
    store.put("empty", b"")
    assert store.get("empty") == b""


def test_a_node_without_the_route_for_doubt_has_none(store):
    assert not store.doubt("snapshot/")
    assert store.list("") == []


@pytest.mark.parametrize("count", [0, 5, 6, 7, 12])
@pytest.mark.parametrize("knows_pages", [True, False])
def test_a_long_list_comes_whole(server, store, monkeypatch, count, knows_pages):
    monkeypatch.setattr("bard.client.node_client._PAGE_OBJECTS", 6)
    monkeypatch.setattr("bard.node.http.api._LISTED_AT_ONCE", 4)
    listed = [(f"a/{number:02}", number) for number in range(count)]
    server.objects.held |= {name: bytes(size) for name, size in listed} | {"b": b""}
    if not knows_pages:  # as between a node and a client of which one is of the first release
        request = store._request
        monkeypatch.setattr(store, "_request", lambda how, to: request(how, to.partition("&")[0]))
    assert store.list("a/") == listed


@pytest.mark.parametrize("limit", ["0", "-1", "many", ""])
def test_a_limit_must_be_a_count(store, limit):
    with pytest.raises(Malformed, match="is not a limit"):
        store._request("GET", f"/v1/objects?limit={limit}")


def test_reports_come_through(store):
    assert (store.status(), store.log(3)) == ({"height": 7}, [{"height": 3}])


@pytest.mark.parametrize("kind", [BardError, Malformed, ObjectMissing, ObjectUnreadable])
def test_an_error_keeps_its_type_and_sentence(server, store, kind):
    server.objects.held["a"] = kind("Only node4 answers.\nTry later.")
    with pytest.raises(BardError) as caught:
        store.get("a")
    assert (type(caught.value), str(caught.value)) == (kind, "Only node4 answers.\nTry later.")


def test_a_bug_in_one_request_is_a_sentence_and_the_next_is_served(server, store):
    server.objects.held["a"] = KeyError("oops")
    with pytest.raises(BardError, match="hit a bug"):
        store.get("a")
    assert store.status() == {"height": 7}


def test_an_unsigned_or_altered_request_is_refused(server):
    outsider = Signer(SIGNER.group, "node1", 0, Key(b"x" * 32))
    foreign = SignedFields.fresh("PUT", "/v1/objects/a", b"data", now_ms()).headers(outsider)
    for request in [
        ("PUT", "/v1/objects/a", b"data", {}),
        ("PUT", "/v1/objects/a", b"data", foreign),
        ("DELETE", "/v1/objects/a", b"data", signed_put()),
        ("PUT", "/v1/objects/b", b"data", signed_put()),
        ("PUT", "/v1/objects/a", b"date", signed_put()),
        ("PUT", "/v1/objects/a", b"data", signed_put() | {NONCE: "00"}),
        ("PUT", "/v1/objects/a", b"data", signed_put() | {TIME: str(now_ms() + 1000)}),
        ("PUT", "/v1/objects/a", b"data", signed_put() | {SIGNATURE: "not hex"}),
    ]:
        assert server.send(*request)[0] == 401
    assert server.objects.held == {}


def test_a_replay_is_refused_even_after_a_restart(server):
    request = ("PUT", "/v1/objects/a", b"data", signed_put())
    assert server.send(*request)[0] == 204
    assert "made before" in server.send(*request)[1]
    server.stop()
    time.sleep(0.05)  # no process restarts within the clock's millisecond
    server.start()
    assert "before the node started" in server.send(*request)[1]


@pytest.mark.parametrize("direction", [-1, 1])
def test_a_request_from_another_time_is_refused(direction):
    fields = SignedFields.fresh("GET", "/", b"", now_ms() + direction * 2 * CLOCK_TOLERANCE_MS)
    with pytest.raises(Refused, match="clock"):
        ReplayGuard().admit(fields, now_ms())


def test_a_kept_connection_outlives_a_restart_and_a_stop_names_the_remedy(server, store):
    store.put("a", b"1")
    server.stop()
    server.start()
    assert store.get("a") == b"1"
    server.stop()
    with pytest.raises(NodeDown, match="node1 is not running: start it with `bard go`"):
        store.get("a")


@pytest.mark.parametrize("flaw", ["unsigned", "other request", "other status", "other body"])
def test_an_answer_that_the_node_did_not_give_is_not_believed(flaw):
    class Impostor(BaseHTTPRequestHandler):
        def do_GET(self):
            asked = "00" if flaw == "other request" else self.headers[SIGNATURE]
            status = 404 if flaw == "other status" else 200
            signature = sign_answer(SIGNER, asked, status, b"no" if flaw == "other body" else b"ok")
            self.send_response(200)
            self.send_header(SIGNATURE, "" if flaw == "unsigned" else signature)
            self.send_header("Content-Length", "2")
            self.end_headers()
            self.wfile.write(b"ok")

    with reserve_ports(1) as [address], HTTPServer(address, Impostor) as impostor:
        threading.Thread(target=impostor.handle_request, daemon=True).start()
        with pytest.raises(NodeDown, match="is not node1's node"):
            NodeClient(address, SIGNER).get("a")
