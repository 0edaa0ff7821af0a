import pytest

from tests.archive.rig import Rig

pytest.register_assert_rewrite("tests.archive.store_conformance")


@pytest.fixture
def rig(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return Rig()
