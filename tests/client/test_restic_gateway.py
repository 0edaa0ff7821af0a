import base64
import hashlib
import json
import random
import threading
from contextlib import ExitStack, closing
from http.client import HTTPConnection
from types import SimpleNamespace

import pytest

from bard.archive.memory_store import MemoryStore
from bard.client import restic_files
from bard.client.restic_gateway import Gateway
from bard.errors import BardError

DATA = random.Random(0).randbytes(2500)
NAME = hashlib.sha256(DATA).hexdigest()
V2 = "application/vnd.x.restic.rest.v2"


@pytest.fixture
def store(monkeypatch):
    monkeypatch.setattr(restic_files, "PART_BYTES", 1000)
    return MemoryStore()


@pytest.fixture
def start(store, tmp_path):
    with ExitStack() as stack:

        def start(cache_dir=tmp_path):
            gateway = stack.enter_context(Gateway(store, bytes(32), cache_dir, 0, print))
            threading.Thread(target=gateway.serve_forever, args=[0.01]).start()
            stack.callback(gateway.shutdown)
            connection = stack.enter_context(closing(HTTPConnection(*gateway.server_address)))

            def ask(method, path, body=None, password=gateway.password, **headers):
                login = base64.b64encode(f"restic:{password}".encode()).decode()
                connection.request(
                    method, path, body, {"Authorization": f"Basic {login}"} | headers
                )
                answer = connection.getresponse()
                return SimpleNamespace(
                    status=answer.status, body=answer.read(), headers=answer.headers
                )

            return ask

        yield start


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
    assert ask("DELETE", "/").status == 501
    assert not store.objects
    assert [ask("POST", "/config", body).status for body in (b"one", b"two")] == [200, 403]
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
