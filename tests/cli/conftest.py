import json
import sys
from contextlib import nullcontext
from pathlib import Path
from types import SimpleNamespace

import pytest

from bard.archive.stores.folder import FolderStore
from bard.cli import backup_context
from bard.cli.main import main
from bard.client.repository import Repository


@pytest.fixture
def store(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("photos/2024").mkdir(parents=True)
    Path("photos/2024/cat.jpg").write_text("cat")
    Path("photos/notes.tmp").write_text("notes")
    store = FolderStore(tmp_path / "store")
    repository = Repository(store, bytes(32), tmp_path / "home/cache", tmp_path / "home")
    monkeypatch.setattr(backup_context, "open_repository", lambda kit: nullcontext(repository))
    return store


@pytest.fixture
def bard(store, monkeypatch, capfd):
    def run(*arguments, code=0):
        monkeypatch.setattr(sys, "argv", ["bard", *arguments])
        with pytest.raises(SystemExit) as ending:
            main()
        out, err = capfd.readouterr()
        assert ending.value.code == code, err
        data = json.loads(out) if "--json" in arguments else None
        return SimpleNamespace(out=out, err=err, json=data)

    return run
