from contextlib import nullcontext
from pathlib import Path
from types import SimpleNamespace

import pytest

from bard.cli import status
from tests.home.reports import first_release_status


@pytest.fixture
def document(store, monkeypatch):
    """What the node answers."""
    document = first_release_status()
    node = SimpleNamespace(status=lambda max_age_ms: document)
    monkeypatch.setattr(status, "open_node", lambda: nullcontext(node))
    monkeypatch.setenv("BARD_HOME", ".")
    Path("bard.toml").write_text("")
    return document


def test_status_reads_a_node_of_the_first_release(bard, document):
    text = bard("status").out
    assert "a, in a group of 4 with f = 0" in text and "Rules" not in text
    assert bard("status", "--json").json == document


def test_status_passes_on_the_keys_of_a_newer_node(bard, document):
    document["novel"] = document["backups"]["novel"] = document["members"][0]["novel"] = 1
    assert "Nothing needs your attention." in bard("status").out
    assert bard("status", "--json").json == document


def test_a_limit_on_the_age_is_not_ignored_in_silence_by_an_older_node(bard, document):
    Path("bard.toml").write_text('max_backup_age = "2d"')
    assert "too old to judge" in bard("status", code=3).out


def test_an_answer_of_another_shape_is_a_sentence(bard, document):
    del document["quota"]
    assert "Cannot read the node's answer" in bard("status", code=1).err
