import pytest

from bard.archive.stores.folder import FolderStore
from bard.archive.stores.memory import MemoryStore
from tests.archive.store_conformance import StoreConformance


class TestFolderStore(StoreConformance):
    @pytest.fixture
    def store(self, tmp_path):
        return FolderStore(tmp_path / "store")


class TestMemoryStore(StoreConformance):
    @pytest.fixture
    def store(self):
        return MemoryStore()
