import pytest

from bard.archive.folder_store import FolderStore
from bard.archive.memory_store import MemoryStore
from tests.archive.store_conformance import StoreConformance


class TestFolderStore(StoreConformance):
    @pytest.fixture
    def store(self, tmp_path):
        return FolderStore(tmp_path / "store")


class TestMemoryStore(StoreConformance):
    @pytest.fixture
    def store(self):
        return MemoryStore()
