import json
import socket
import threading
from http.client import IncompleteRead

import pytest

from bard.client.restic import files as restic_files
from bard.client.restic import gateway as restic_gateway
from bard.client.restic.gateway import THREADS
from bard.doubt import Doubt
from bard.errors import BardError
from bard.lab.processes import wait_until
from tests.client.restic.client import AS_RESTIC, DATA, NAME, answer_on
from tests.node.http.sockets import is_dropped

V2 = "application/vnd.x.restic.rest.v2"


def test_a_file_is_stored_encrypted_in_parts_listed_in_both_versions_and_deleted(start, store):
    ask = start()
    assert ask("POST", "/?create=true").status == 200
    assert ask("POST", f"/data/{NAME}", iter([DATA[:1300], DATA[1300:]])).status == 200
    assert ask("POST", f"/data/{NAME}", DATA).status == 200
    assert len(store.objects) == 3 and DATA[:16] not in b"".join(store.objects.values())
    assert ask("GET", f"/data/{NAME}").body == DATA
    assert ask("HEAD", f"/data/{NAME}").headers["Content-Length"] == "2500"
    assert json.loads(ask("GET", "/data/").body) == [NAME]
    listing = ask("GET", "/data/", Accept=V2)
    assert listing.headers["Content-Type"] == V2
    assert json.loads(listing.body) == [{"name": NAME, "size": 2500}]
    assert json.loads(ask("GET", "/other/data/").body) == []
    assert ask("DELETE", f"/data/{NAME}").status == 200
    assert ask("GET", f"/data/{NAME}").status == 404 and not store.objects


def test_a_range_is_served_from_the_parts_that_it_touches(start, store):
    ask = start()
    ask("POST", f"/data/{NAME}", DATA)
    store.objects[min(store.objects)] = b"rot"
    for wanted, start_at, end in [
        ("1999-2000", 1999, 2001),
        ("1000-", 1000, 2500),
        ("-7", 2493, 2500),
    ]:
        answer = ask("GET", f"/data/{NAME}", Range=f"bytes={wanted}")
        assert (answer.status, answer.body) == (206, DATA[start_at:end])
        assert answer.headers["Content-Range"] == f"bytes {start_at}-{end - 1}/2500"
    assert ask("GET", f"/data/{NAME}", Range="bytes=2500-").status == 416
    assert ask("GET", f"/data/{NAME}").status == 503


def test_wrong_requests_are_refused_and_leave_nothing(start, store):
    ask = start()
    assert ask("GET", "/data/", password="wrong").status == 401
    assert ask("POST", f"/data/{NAME}", DATA[:-1]).status == 400
    assert ask("POST", "/data/../config", b"x").status == 400
    assert ask("GET", "/a%0Ab/data/").status == 400
    assert ask("GET", "/a%0Ab/data/", **AS_RESTIC).status == 403
    assert ask("DELETE", "/").status == ask("POST", "/").status == 501
    assert answer_on(ask.begin("POST", "/config", "Content-Length: x")).status == 400
    assert not store.objects
    assert [ask("POST", "/config", body).status for body in (b"one", b"two")] == [200, 403]
    assert ask("PUT", "/config", b"three").status == 501
    assert ask("GET", "/config").body == b"one"


def test_without_a_home_it_reads_and_keeps_locks_to_itself(start, store):
    start()("POST", f"/data/{NAME}", DATA)
    ask, before = start(None), dict(store.objects)
    assert ask("GET", f"/data/{NAME}").body == DATA
    assert ask("DELETE", f"/data/{NAME}").status == ask("POST", "/config", b"x").status == 403
    assert ask("POST", f"/locks/{NAME}", DATA).status == 200
    assert json.loads(ask("GET", "/locks/").body) == [NAME] and store.objects == before


def test_the_parts_of_an_unfinished_upload_are_unseen_and_go_at_the_next_start(start, store):
    ask, put = start(), store.put

    def fail(*arguments):
        raise BardError("The node stopped.")

    def put_once(*arguments):
        put(*arguments)
        store.put = store.delete = fail

    store.put = put_once
    assert ask("POST", f"/data/{NAME}", DATA).status == 503
    del store.put, store.delete
    assert store.objects and json.loads(ask("GET", "/data/").body) == []
    start()
    assert not store.objects


@pytest.mark.parametrize("kind", ["data", "index", "snapshots"])
def test_nothing_but_a_lock_is_deleted_in_doubt(start, store, kind):
    ask = start()
    store.doubt = lambda prefix: Doubt(("node2", "node3"), is_unbounded=True)
    for path, status in ((f"/{kind}/{NAME}", 403), (f"/locks/{NAME}", 200)):
        assert ask("POST", path, DATA).status == 200
        assert ask("DELETE", path).status == status
    assert ask("GET", f"/{kind}/{NAME}").body == DATA
    assert ask("GET", f"/locks/{NAME}").status == 404
    assert ask("HEAD", "/config").status == ask("POST", "/config", b"second").status == 503


def test_a_listing_made_in_doubt_blocks_deletion_until_it_is_made_again(start, store):
    ask = start()
    ask("POST", f"/data/{NAME}", DATA)
    ask("POST", f"/other/data/{NAME}", DATA)
    doubt = Doubt(("node2",), (f"restic/_/snapshots/{NAME}/0123456789abcdef-0-9",))
    store.doubt = lambda prefix: doubt.about(lambda name: name.startswith(prefix))
    assert ask("GET", "/snapshots/").status == 200
    assert ask("GET", f"/snapshots/{NAME}").status == 503
    assert ask("DELETE", f"/other/data/{NAME}").status == 200
    doubt = Doubt()
    assert ask("DELETE", f"/data/{NAME}").status == 403
    ask("GET", "/snapshots/")
    assert ask("DELETE", f"/data/{NAME}").status == 200


@pytest.mark.parametrize(("size", "parts"), [(0, 1), (1000, 1), (1001, 2), (2000, 2)])
def test_a_file_of_any_size_comes_back_whole(start, store, tmp_path, size, parts):
    ask = start()
    assert ask("POST", "//named/config", DATA[:size]).status == 200
    assert ask("GET", "/named/config").body == DATA[:size]
    assert len(store.objects) == parts and not list(tmp_path.glob("uploads/*"))


@pytest.mark.parametrize(
    ("header", "body"),
    [("Content-Length: 2501", DATA), ("Transfer-Encoding: chunked", b"9c4\r\n" + DATA + b"\r\n")],
    ids=["sized", "chunked"],
)
def test_parts_are_stored_as_they_arrive_and_deleted_if_the_client_goes(start, store, header, body):
    ask = start()
    sock = ask.begin("POST", "/config", header, body)  # A config has no hash to betray it.
    assert wait_until(lambda: len(store.objects) == 2, 30)
    assert ask("GET", "/config").status == 404
    sock.close()
    assert wait_until(lambda: not store.objects, 30)


@pytest.mark.parametrize("ending", [b"", b"no size\r\n"])
def test_an_upload_that_stalls_or_breaks_its_framing_is_refused(start, store, monkeypatch, ending):
    ask = start()
    monkeypatch.setattr(restic_gateway, "IDLE_TIMEOUT_S", 1)
    sock = ask.begin("POST", "/config", "Transfer-Encoding: chunked", b"9c4\r\n" + DATA + b"\r\n")
    assert wait_until(lambda: store.objects, 30)
    sock.sendall(ending)
    answer = answer_on(sock)
    assert (answer.status, answer.body) == (400, b"The upload was cut short. Send it again.\n")
    assert answer.headers["Connection"] == "close" and not store.objects


def test_more_stalled_uploads_than_threads_block_nobody(start, store):
    ask = start()
    for number in range(2 * THREADS):
        ask.begin("POST", f"/r{number}/config", "Content-Length: 2500", DATA[:1500])
    assert wait_until(lambda: len(store.objects) == 2 * THREADS, 30)
    assert ask("POST", f"/data/{NAME}", DATA).status == 200


def test_a_download_is_fetched_only_as_fast_as_it_is_read(start, store, monkeypatch):
    monkeypatch.setattr(restic_files, "PART_BYTES", 1 << 20)
    monkeypatch.setattr(restic_gateway, "THREADS", 1)
    ask, fetched, get = start(), [], store.get
    store.get = lambda name: fetched.append(name) or get(name)
    assert ask("POST", "/config", bytes(48 << 20)).status == 200
    stalled = ask.begin("GET", "/config")
    assert wait_until(lambda: fetched, 30)
    for _ in range(100):
        assert ask("HEAD", "/config").status == 200
    assert len(fetched) < 24
    assert answer_on(stalled).body == bytes(48 << 20)
    ask.begin("GET", "/config").close()
    assert ask("HEAD", "/config").status == 200


def test_a_store_that_hangs_takes_no_more_than_the_pool(start, store):
    ask, waiting, release = start(), [], threading.Event()
    store.list = lambda prefix: (waiting.append(prefix), release.wait(30), [])[-1]
    socks = [ask.begin("GET", "/keys/") for _ in range(THREADS + 4)]
    assert wait_until(lambda: len(waiting) >= THREADS, 30)
    assert ask("GET", "/keys/", password="wrong").status == 401
    assert len(waiting) == THREADS
    release.set()
    assert {answer_on(sock).status for sock in socks} == {200}


def test_a_part_that_fails_after_the_status_cuts_the_body_short(start, store, said):
    ask = start()
    ask("POST", f"/data/{NAME}", DATA)
    store.objects[max(store.objects)] = b"rot"
    with pytest.raises(IncompleteRead) as cut:
        ask("GET", f"/data/{NAME}")
    assert cut.value.partial == DATA[:2000] and len(said) == 1
    ask.connection.close()
    assert "not part of a bard archive" in ask("GET", f"/data/{NAME}").reason


def test_a_full_quota_is_answered_after_the_whole_body_and_said(start, store, said):
    def refuse(*arguments):
        raise BardError("Over quota: prune.")

    ask, store.put = start(), refuse
    assert ask("POST", "/config", bytes(16 << 20)).status == 507
    assert said == ["Over quota: prune."]


def test_a_port_that_is_taken_is_named(start):
    port = start().url.port
    with pytest.raises(BardError, match=f":{port}: Address already in use. Choose another --port"):
        start(port=port)


def test_an_upload_is_read_only_as_fast_as_it_is_stored(start, store):
    ask, release = start(), threading.Event()
    store.put = lambda *arguments: release.wait(30)
    sock = ask.begin("POST", "/config", f"Content-Length: {64 << 20}")
    sock.settimeout(1)
    with pytest.raises(TimeoutError):
        sock.sendall(bytes(64 << 20))
    release.set()


def test_a_download_that_stalls_is_dropped(start, monkeypatch):
    monkeypatch.setattr(restic_files, "PART_BYTES", 4 << 20)
    assert start()("POST", "/config", bytes(48 << 20)).status == 200
    monkeypatch.setattr(restic_gateway, "IDLE_TIMEOUT_S", 0.2)
    assert is_dropped(start().begin("GET", "/config"))


@pytest.mark.parametrize("sent", [b"", b"POST /config HTTP/1.1\r\nHost:"])
def test_a_connection_without_a_whole_request_is_dropped(start, monkeypatch, sent):
    monkeypatch.setattr(restic_gateway, "IDLE_TIMEOUT_S", 0.2)
    with socket.create_connection(start().address, timeout=30) as sock:
        sock.sendall(sent)
        assert is_dropped(sock)


def test_a_cache_that_cannot_be_written_stops_no_upload(start, tmp_path):
    ask = start()
    (tmp_path / "uploads").touch()
    assert ask("POST", f"/data/{NAME}", DATA).status == 200


def test_a_file_that_became_whole_outlives_the_loss_of_its_answer(start, store):
    ask, put = start(), store.put

    def put_and_lose_the_last_answer(name, *arguments):
        put(name, *arguments)
        if name.endswith("-2500"):
            raise BardError("The node stopped.")

    store.put = put_and_lose_the_last_answer
    assert ask("POST", f"/data/{NAME}", DATA).status == 503
    assert ask("GET", f"/data/{NAME}").body == DATA
