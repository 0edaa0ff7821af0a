"""Clients that stall or leave, and a group that is slow, against the real API."""

import socket
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, suppress
from http.client import HTTPConnection, HTTPResponse

import pytest

from bard.client.node_client import Abandoned, Cancellation, NodeClient
from bard.home.signing import SignedFields
from bard.lab.processes import wait_until
from bard.node.http import api
from tests.node.http.server import SIGNER, now_ms, running_server
from tests.node.http.sockets import is_dropped

BODY = bytes(1 << 20)


@pytest.fixture
def stack(caplog):
    with ExitStack() as stack:
        yield stack
    assert not caplog.get_records("call") and not caplog.records


@pytest.fixture
def impatient(monkeypatch):
    monkeypatch.setattr(api, "STALL_TIMEOUT_S", 0.8)


@pytest.fixture
def server(stack):
    return stack.enter_context(running_server())


@pytest.fixture
def client(server, stack):
    return stack.enter_context(closing(NodeClient(server.address, SIGNER)))


@pytest.fixture
def connect(server, stack):
    return lambda: stack.enter_context(socket.create_connection(server.address, timeout=30))


@pytest.fixture
def begin(connect):
    def begin(method, target, body=b"", sent=None):
        """Send a signed request with the first `sent` bytes of its body."""
        headers = SignedFields.fresh(method, target, body, now_ms()).headers(SIGNER)
        headers |= {"Host": "x", "Content-Length": len(body)}
        lines = [f"{method} {target} HTTP/1.1", *(f"{k}: {v}" for k, v in headers.items()), "", ""]
        sock = connect()
        sock.sendall("\r\n".join(lines).encode() + body[:sent])
        return sock

    return begin


def status_on(sock):
    with HTTPResponse(sock) as answer:
        answer.begin()
        return answer.status


@pytest.mark.parametrize("request_line", [("PUT", "/v1/objects/a"), ("POST", "/v1/survey")])
def test_half_sent_requests_block_neither_reads_nor_writes(begin, client, request_line):
    stalled = [begin(*request_line, BODY, sent=len(BODY) // 2) for _ in range(20)]
    client.put("b", BODY)
    assert client.get("b") == BODY and client.survey() == [0]
    for sock in stalled:  # They have not timed out, so nothing waited for that.
        sock.sendall(BODY[len(BODY) // 2 :])
        assert status_on(sock) in (200, 204)


@pytest.mark.parametrize("request_line", [("PUT", "/v1/objects/a"), ("POST", "/v1/survey")])
def test_a_half_sent_body_times_out(impatient, server, begin, request_line):
    assert status_on(begin(*request_line, BODY, sent=100)) == 408
    assert not server.objects.held


def test_a_trickled_body_times_out(impatient, begin):
    sock = begin("PUT", "/v1/objects/a", bytes(500), sent=0)
    sock.settimeout(0.02)
    for _ in range(500):
        with suppress(TimeoutError):
            if sock.recv(1, socket.MSG_PEEK):
                break
        sock.sendall(b"\0")
    sock.settimeout(30)
    assert status_on(sock) == 408


@pytest.mark.parametrize("sent", [b"", b"PUT /v1/objects/a HTTP/1.1\r\nHost:"])
def test_a_connection_without_a_whole_request_is_dropped(impatient, connect, sent):
    (sock := connect()).sendall(sent)
    assert is_dropped(sock)


@pytest.mark.parametrize("size", [1, 8 << 20], ids=["idle afterwards", "never read"])
def test_a_client_that_does_nothing_after_asking_is_dropped(impatient, server, begin, size):
    server.objects.held["a"] = bytes(size)
    assert is_dropped(begin("GET", "/v1/objects/a"))


def test_slow_uploads_block_no_read_and_no_small_write(server, begin, client):
    server.objects.slow = {"slow"}
    uploads = [begin("PUT", f"/v1/objects/{number}.slow", BODY) for number in range(12)]
    assert wait_until(lambda: server.objects.waiting, 30)
    client.put("lock", b"1")
    assert client.get("lock") == b"1"
    server.objects.slow = set()
    assert {status_on(sock) for sock in uploads} == {204}


def test_large_reads_take_turns_on_a_slow_line_and_small_ones_pass(server, begin, client):
    server.objects.held = {f"{number}.slow": BODY for number in range(12)} | {"snapshot": b"1"}
    server.objects.slow = {"slow"}
    assert client.get("snapshot") == b"1"  # Its speed is no measure of the line.
    reads = [begin("GET", f"/v1/objects/{number}.slow") for number in range(12)]
    assert wait_until(lambda: server.objects.waiting, 30)
    assert client.get("snapshot") == b"1" and len(server.objects.waiting) == 1
    server.objects.slow = set()
    assert {status_on(sock) for sock in reads} == {200}


def test_a_node_at_work_outlasts_both_sides_timeouts(impatient, server, client, monkeypatch):
    monkeypatch.setattr(api, "SIGN_OF_LIFE_S", 0.1)
    server.objects.slow = {"a"}
    with ThreadPoolExecutor(1) as pool:
        putting = pool.submit(client._request, "PUT", "/v1/objects/a", b"1", timeout_s=2)
        time.sleep(2.5)
        server.objects.slow = set()
        putting.result()
    assert server.objects.held == {"a": b"1"}


@pytest.mark.parametrize("method", ["PUT", "GET"])
def test_a_transfer_stops_when_its_client_goes(server, begin, method):
    server.objects.slow = {"a"}
    sock = begin(method, "/v1/objects/a")
    assert wait_until(lambda: server.objects.waiting, 30)
    sock.close()
    assert wait_until(lambda: not server.objects.waiting, 30) and not server.objects.held


def test_a_deletion_goes_on_when_its_client_goes(server, begin, client):
    client.put("a", b"1")
    server.objects.slow = {"a"}
    sock = begin("DELETE", "/v1/objects/a")
    assert wait_until(lambda: server.objects.waiting, 30)
    sock.shutdown(socket.SHUT_WR)
    assert is_dropped(sock)
    server.objects.slow = set()
    assert wait_until(lambda: not server.objects.held, 30)


def test_a_cancellation_ends_its_own_requests_and_no_others(server, client):
    server.objects.slow, cancellation = {"a", "b"}, Cancellation()
    with ThreadPoolExecutor(2) as pool:
        cancelled = pool.submit(cancellation.run, lambda: client.put("a", b"1"))
        other = pool.submit(client.put, "b", b"2")
        assert wait_until(lambda: len(server.objects.waiting) == 2, 30)
        cancellation.cancel()
        assert wait_until(lambda: server.objects.waiting == ["b"], 30)
        server.objects.slow = set()
        assert isinstance(cancelled.exception(), Abandoned) and other.result() is None
    with pytest.raises(Abandoned):
        cancellation.run(lambda: client.put("c", b"3"))
    assert server.objects.held == {"b": b"2"}


def test_a_client_that_was_suspended_in_a_request_repeats_it(impatient, client, monkeypatch):
    send, pauses_s = HTTPConnection.send, [1.5]
    monkeypatch.setenv("BARD_PORTABLE", "1")  # so that the body crosses the socket

    def send_late(connection, data):
        if data is BODY and pauses_s:
            time.sleep(pauses_s.pop())
        send(connection, data)

    monkeypatch.setattr(HTTPConnection, "send", send_late)
    client.put("a", BODY)
    assert not pauses_s and client.get("a") == BODY
