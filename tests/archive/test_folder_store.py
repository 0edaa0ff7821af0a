import pytest

from bard.archive.folder_store import FolderStore
from tests.archive.store_conformance import StoreConformance


class TestFolderStore(StoreConformance):
    @pytest.fixture
    def store(self, tmp_path):
        return FolderStore(tmp_path / "store")
