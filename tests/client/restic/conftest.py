from contextlib import ExitStack

import pytest

from bard.archive.stores.memory import MemoryStore
from bard.client.restic import files as restic_files
from bard.client.restic import waiting
from bard.client.restic.gateway import Gateway
from bard.client.restic.repositories import Repositories
from tests.client.restic.client import Client, serving


@pytest.fixture
def store(monkeypatch):
    monkeypatch.setattr(restic_files, "PART_BYTES", 1000)
    monkeypatch.setattr(waiting, "LEAST_PAUSE_S", 600)  # no redirect, however busy the machine
    return MemoryStore()


@pytest.fixture
def said():
    return []


@pytest.fixture
def start(store, tmp_path, said, caplog):
    with ExitStack() as stack:

        def start(cache_dir=tmp_path, port=0, store=store):
            gateway = Gateway(Repositories(store, bytes(32), cache_dir, said.append), said.append)
            return Client(stack.enter_context(serving(gateway, port)), stack)

        yield start
    assert not caplog.get_records("call") and not caplog.records
