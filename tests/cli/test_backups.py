import json
import os
import sys
from contextlib import nullcontext
from pathlib import Path
from types import SimpleNamespace

import pytest

from bard.archive.folder_store import FolderStore
from bard.cli import backups
from bard.cli.main import main
from bard.node.repository import Repository


@pytest.fixture
def store(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("photos/2024").mkdir(parents=True)
    Path("photos/2024/cat.jpg").write_text("cat")
    Path("photos/notes.tmp").write_text("notes")
    store = FolderStore(tmp_path / "store")
    repository = Repository(store, bytes(32), tmp_path / "home/cache", tmp_path / "home")
    monkeypatch.setattr(backups, "open_repository", lambda: nullcontext(repository))
    return store


@pytest.fixture
def bard(store, monkeypatch, capsys):
    def run(*arguments, code=0):
        monkeypatch.setattr(sys, "argv", ["bard", *arguments])
        with pytest.raises(SystemExit) as ending:
            main()
        out, err = capsys.readouterr()
        assert ending.value.code == code, err
        data = json.loads(out) if "--json" in arguments else None
        return SimpleNamespace(out=out, err=err, json=data)

    return run


def test_a_backup_is_listed_and_restored_under_the_path_as_typed(bard):
    saved = bard("backup", "photos", "--tag", "holiday", "--json")
    assert (saved.json["files_new"], saved.err) == (2, "")
    second = bard("backup", "photos")
    assert "0 new, 0 changed, 2 unchanged" in second.out
    first, latest = bard("snapshots", "--json").json
    assert (first["id"], first["tags"]) == (saved.json["id"], ["holiday"])
    assert f"Snapshot {latest['short_id']} saved" in second.out
    assert "holiday" in bard("snapshots").out.splitlines()[1]
    assert "Restored 2 files" in bard("restore", first["id"][:8], "--target", "out").out
    assert Path("out/photos/2024/cat.jpg").read_text() == "cat"


def test_ls_and_restore_can_be_narrowed_to_a_path(bard):
    bard("backup", "photos")
    assert bard("ls", "latest", "photos/2024").out == "photos/2024\nphotos/2024/cat.jpg\n"
    assert bard("ls", "-l", "latest", "photos/notes.tmp").out.startswith("-rw")
    bard("restore", "latest", "--target", "out", "--include", "photos/notes.tmp")
    assert os.listdir("out/photos") == ["notes.tmp"]


def test_excludes_come_from_flags_and_files(bard):
    Path("excludes").write_text("*.tmp\r\n", encoding="utf-16")
    bard("backup", "photos", "--exclude-file", "excludes", "--exclude", "*.jpg")
    assert bard("ls", "latest").out == "photos\nphotos/2024\n"


def test_a_dry_run_saves_nothing(bard, store):
    assert "Dry run" in bard("backup", "photos", "--dry-run").out
    assert store.list("") == [] == bard("snapshots", "--json").json


def test_odd_names_are_shown_escaped(bard):
    for name in ("\udcfe", "\udcff", "\x1b[2J"):
        Path("photos/2024", name).touch()
    bard("backup", "photos")
    shown = [f"photos/2024/{name}" for name in (r"\x1b[2J", "cat.jpg", r"\xfe", r"\xff")]
    assert bard("ls", "latest").out.splitlines()[2:6] == shown
    assert [entry["path"] for entry in bard("ls", "latest", "--json").json[2:6]] == shown


def test_one_missing_source_of_two_exits_3_and_marks_the_snapshot(bard):
    assert "Not saved: gone" in bard("backup", "photos", "gone", code=3).err
    assert "incomplete" in bard("snapshots").out
    assert "Not in this snapshot: gone" in bard("ls", "latest").err
    assert "lacks 1 path" in bard("restore", "latest", "--target", "out").err


@pytest.mark.parametrize(
    ("arguments", "sentence"),
    [
        ("backup gone", "Nothing to back up: gone does not exist; check the path."),
        ("ls beefy", 'There is no snapshot "beefy"; see `bard snapshots`.'),
        ("restore beefy --target out", 'There is no snapshot "beefy"; see `bard snapshots`.'),
        ("ls latest gone", "has no gone;"),
        ("restore latest --target photos/notes.tmp", "Cannot restore to photos/notes.tmp"),
        ("backup photos --exclude-file gone", "Cannot read gone"),
    ],
)
def test_a_mistake_gets_one_sentence(bard, arguments, sentence):
    bard("backup", "photos")
    result = bard(*arguments.split(), code=1)
    assert sentence in result.err and result.err.count("\n") == 1 and not result.out
    assert not Path("out").exists()


def test_a_restore_with_damage_lists_the_paths_and_exits_1(bard, store):
    bard("backup", "photos")
    store.delete(store.list("data/")[0].name)
    result = bard("restore", "latest", "--target", "out", "--json", code=1)
    assert "Not restored: photos/2024/cat.jpg" in result.err
    assert result.json["failed"] == len(result.json["problems"]) == 2


def test_a_damaged_snapshot_hides_no_other(bard, store):
    bard("backup", "photos")
    sound = bard("backup", "photos", "--json").json["id"]
    store.path_of(store.list("snapshot/")[0].name).write_bytes(b"rot")
    assert [item["id"] for item in bard("snapshots", "--json", code=1).json] == [sound]


def test_a_terminal_gets_a_bar_on_standard_error_only(bard, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setenv("TERM", "xterm")
    result = bard("backup", "photos", "gone", "--json", code=3)
    assert "Backing up" in result.err and "Not saved: gone" in result.err
    assert result.json["files"] == 2


@pytest.mark.parametrize("command", ["backup", "snapshots", "ls", "restore"])
def test_help_has_an_example(bard, command):
    assert f"bard {command}" in bard(command, "--help").out.partition("Example")[2]
