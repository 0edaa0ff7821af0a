import pytest

from bard.archive import pack, prune
from tests.archive.processes import World
from tests.archive.rig import Rig

pytest.register_assert_rewrite("tests.archive.store_conformance")


@pytest.fixture
def rig(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return Rig()


@pytest.fixture
def world(rig, monkeypatch):
    """With packs so small that a few files fill several."""
    monkeypatch.setattr(pack, "FULL_BYTES", 12_000)
    monkeypatch.setattr(prune, "_FIRST_ROUND_BYTES", 15_000)
    monkeypatch.setattr(prune, "_SMALL_BYTES", 750)
    return World()
