import time
from contextlib import nullcontext
from pathlib import Path
from types import SimpleNamespace

import pytest

from bard.cli import backup_age, reports


def ids(bard):
    return [one["id"] for one in bard("snapshots", "--json").json]


def test_forget_tries_its_rules_dry_and_then_gives_the_space_back(bard, store):
    Path("photos/large").write_bytes(bytes(range(256)) * 100)
    bard("backup", "photos")
    Path("photos/large").unlink()
    bard("backup", "photos")
    (old, new), before = ids(bard), store.list("")
    dry = bard("forget", "--keep-last", "1", "--prune", "--dry-run").out
    assert f"keep (last)  {new[:8]}" in dry and "would free" in dry and store.list("") == before
    report = bard("forget", "--keep-last", "1", "--prune", "--json").json
    assert (report["removed"], report["kept"]) == ([old], [{"id": new, "reasons": ["last"]}])
    assert report["prune"]["freed_bytes"] > 0 and ids(bard) == [new]
    assert bard("prune").out == "Nothing to prune.\n"


def test_one_wrong_id_or_a_misspelt_tag_forgets_nothing(bard):
    for _ in range(2):
        bard("backup", "photos", "--tag", "yearly")
    before = ids(bard)
    assert "no snapshot" in bard("forget", before[0], "beefy", code=1).err
    assert "spelling" in bard("forget", "--keep-tag", "yaerly", code=1).err
    assert ids(bard) == before


def test_an_unreadable_snapshot_goes_only_by_its_id(bard, store):
    damaged = bard("backup", "photos", "--json").json["id"]
    bard("backup", "photos")
    store.path_of(store.list("snapshot/")[0].name).write_bytes(b"rot")
    bard("forget", "--keep-last", "1", code=1)
    assert len(store.list("snapshot/")) == 2
    bard("forget", damaged[:8])
    assert len(ids(bard)) == 1


@pytest.fixture
def settings(store, monkeypatch):
    node = SimpleNamespace(status=lambda: {"backups": {}, "attention": []})
    monkeypatch.setattr(reports, "open_node", lambda: nullcontext(node))
    home = SimpleNamespace(settings_file=Path("bard.toml"))
    monkeypatch.setattr(backup_age, "current_home", lambda: home)
    home.settings_file.write_text('max_backup_age = "2d"')
    return home.settings_file


def test_status_exits_3_until_there_is_a_recent_complete_backup(bard, settings, monkeypatch):
    def back_up(days, *paths, code=0):
        then_ns = time.time_ns() + days * 86_400 * 10**9
        with monkeypatch.context() as patch:
            patch.setattr(time, "time_ns", lambda: then_ns)
            return bard("backup", "photos", *paths, "--json", code=code).json["id"]

    assert "no complete backup" in bard("status", "--json", code=3).json["attention"][0]
    old = back_up(-3)
    back_up(0, "missing", code=3)
    back_up(3650)
    report = bard("status", "--json", code=3).json
    assert "3 days old" in report["attention"][0] and report["backups"]["last_good"]["id"] == old
    bard("status", "--max-backup-age", "4d", "--json")
    back_up(0)
    bard("status", "--json")
