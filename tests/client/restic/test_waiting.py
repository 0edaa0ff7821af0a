"""A gateway before the real API, whose group is as slow as a test wants."""

import os
import subprocess
from contextlib import closing, suppress
from http.client import HTTPResponse
from unittest.mock import AsyncMock

import pytest

from bard.client.node_client import NodeClient
from bard.client.restic import files as restic_files
from bard.client.restic import waiting
from bard.errors import BardError
from bard.lab.processes import wait_until
from tests import needs
from tests.client.restic.client import AS_RESTIC, DATA, NAME
from tests.node.http.server import SIGNER, running_server

RESTIC = f"User-Agent: {AS_RESTIC['User-Agent']}"


@pytest.fixture
def server():
    with running_server() as server:
        yield server


@pytest.fixture
def objects(server):
    return server.objects


@pytest.fixture
def store(server, store, monkeypatch):
    monkeypatch.setattr(waiting, "LEAST_PAUSE_S", 0.02)
    with closing(NodeClient(server.address, SIGNER)) as client:
        yield client


def begin_answer(ask, *request):
    answer = ask.stack.enter_context(HTTPResponse(ask.begin(*request)))
    answer.begin()
    return answer


@pytest.mark.parametrize("fails", [False, True])
def test_a_slow_upload_shows_progress_and_is_acknowledged_only_once_stored(start, objects, fails):
    class Failing(dict):
        def __setitem__(self, name, data):
            raise BardError("Only node4 answers.")

    ask, objects.slow = start(), {"-2500"}
    answer = begin_answer(ask, "POST", f"/data/{NAME}", f"{RESTIC}\r\nContent-Length: 2500", DATA)
    assert answer.status == 303 and len(answer.read(5)) == 5
    assert ask("GET", answer.headers["Location"]).status == 503
    if fails:
        objects.held = Failing()
    objects.slow = set()
    answer.read()
    assert ask("GET", answer.headers["Location"], password="wrong").status == 401
    outcome = ask("GET", answer.headers["Location"])
    assert (outcome.status, outcome.reason) == (
        (503, "Only node4 answers.") if fails else (200, "OK")
    )
    assert len(objects.held) == (0 if fails else 3)


def test_a_slow_download_shows_progress_before_its_first_part_and_between_parts(
    start, objects, monkeypatch
):
    monkeypatch.setattr(restic_files, "PART_BYTES", 5000)
    ask, data = start(), DATA * 5
    ask("POST", "/config", data)
    objects.slow = {"-1", "-12500"}
    redirect = begin_answer(ask, "GET", "/config", f"{RESTIC}\r\nRange: bytes=4999-")
    assert redirect.status == 303 and len(redirect.read(5)) == 5
    objects.slow = {"-12500"}
    redirect.read()
    answer = begin_answer(ask, "GET", redirect.headers["Location"], RESTIC)
    dripped = answer.read(5001 - waiting.FILLER_BYTES + 5)
    objects.slow = set()
    assert answer.status == 206 and dripped + answer.read() == data[4999:]


@pytest.mark.parametrize("agent", [RESTIC, "User-Agent: other"])
@pytest.mark.parametrize("size", [2500, 64 << 20], ids=["all read", "still arriving"])
def test_an_abandoned_upload_stops_in_the_node_and_leaves_nothing(start, objects, agent, size):
    ask, objects.slow = start(), {"-1"}
    sock = ask.begin("POST", "/config", f"{agent}\r\nContent-Length: {size}", DATA)
    assert wait_until(lambda: objects.held and objects.waiting, 30)
    sock.settimeout(0.2)
    with suppress(TimeoutError):
        sock.sendall(bytes(size - len(DATA)))
    objects.delete = AsyncMock(side_effect=lambda name: objects.held.pop(name, None))
    sock.close()
    assert wait_until(lambda: not objects.held and not objects.waiting, 30)


def test_an_abandoned_download_stops_in_the_node(start, objects):
    ask = start()
    ask("POST", "/config", DATA)
    objects.slow = {"-2500"}
    sock = ask.begin("GET", "/config")
    assert wait_until(lambda: any(name.endswith("-2500") for name in objects.waiting[:]), 30)
    sock.close()
    assert wait_until(lambda: not objects.waiting, 30)


@needs.tools("restic")
def test_stock_restic_follows_the_redirects(start, store, tmp_path, monkeypatch):
    redirect, methods = waiting.Redirects._redirect, set()

    def note_and_redirect(redirects, request, work):
        methods.add(request.method)
        return redirect(redirects, request, work)

    monkeypatch.setattr(waiting.Redirects, "_redirect", note_and_redirect)
    monkeypatch.setattr(waiting, "LEAST_PAUSE_S", 0.0001)
    monkeypatch.setattr(restic_files, "PART_BYTES", 1 << 20)
    (source := tmp_path / "file").write_bytes(os.urandom(5 << 20))
    command = ["restic", "--no-cache", "-r", f"rest:{start().url.geturl()}My Laptop"]
    environment = os.environ | {"RESTIC_PASSWORD": "test", "NO_PROXY": "127.0.0.1"}
    for arguments in (["init"], ["backup", source], ["dump", "latest", source]):
        result = subprocess.run(
            [*command, *arguments], env=environment, capture_output=True, timeout=240
        )
        assert (result.returncode, result.stderr) == (0, b"")
    assert result.stdout == source.read_bytes() and methods >= {"POST", "GET"}
