import os
import sys
from pathlib import Path

import pytest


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


@pytest.mark.parametrize(
    "command", ["backup", "snapshots", "ls", "restore", "find", "diff", "dump", "forget", "prune"]
)
def test_help_has_an_example(bard, command):
    assert f"bard {command}" in bard(command, "--help").out.partition("Example")[2]


def test_a_commands_output_is_saved_as_a_file(bard):
    bard("backup", "--stdin-from-command", "--stdin-filename", "db/shop.sql", "--", "seq", "400000")
    assert bard("dump", "latest", "db/shop.sql").out.split() == [*map(str, range(1, 400_001))]


@pytest.mark.parametrize(
    ("command", "words"),
    [
        (["sh", "-c", "printf 0123456789; exit 4"], "exited with 4"),
        (["sh", "-c", "printf 0123456789; kill -9 $$"], "killed by signal 9"),
        (["true"], "input was empty"),
        (["./no such program"], "cannot be started"),
    ],
)
def test_a_command_that_fails_or_prints_nothing_gives_no_snapshot(bard, command, words):
    assert words in bard("backup", "--stdin-from-command", "--", *command, code=1).err
    assert bard("snapshots", "--json").json == []


def test_standard_input_is_saved_as_a_file(bard, monkeypatch):
    with open("photos/notes.tmp") as piped:
        monkeypatch.setattr(sys, "stdin", piped)
        bard("backup", "--stdin")
    assert bard("dump", "latest", "stdin").out == "notes"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_paths_come_from_a_list_however_it_was_saved(bard, encoding):
    Path("photos/[a] b ").touch()
    lines = '# mine\r\n\r\n "photos/notes.tmp" \r\nphotos/*/*.jpg\r\nphotos/[a] b \r\n'
    Path("list").write_bytes(lines.encode(encoding))
    assert bard("backup", "--files-from", "list", "--json").json["files"] == 3


def test_a_raw_list_takes_any_name(bard):
    Path("photos/a\n\udcff").touch()
    Path("list").write_bytes(b"photos/a\n\xff\0")
    bard("backup", "--files-from-raw", "list")
    assert bard("ls", "latest").out == "photos\nphotos/a\\n\\xff\n"


def test_snapshots_can_be_narrowed_by_tag_and_host(bard):
    tagged = bard("backup", "photos", "--tag", "a", "--json").json["id"]
    remote = bard("backup", "photos", "--host", "laptop", "--json").json["id"]
    assert [one["id"] for one in bard("snapshots", "--tag", "a", "--json").json] == [tagged]
    assert [one["id"] for one in bard("snapshots", "--host", "laptop", "--json").json] == [remote]


@pytest.mark.parametrize(
    "arguments",
    [
        "backup",
        "backup --stdin photos",
        "backup --stdin-from-command",
        "backup photos --stdin-filename x",
        "backup photos --exclude-larger-than 10x",
        "restore latest --target out --overwrite maybe",
        "find /",
        "forget",
        "forget --keep-last 0",
        "forget latest --keep-last 1",
        "forget --keep-within 30",
        "forget --keep-last 1 --group-by colour",
        "prune --max-unused lots",
    ],
)
def test_wrong_usage_exits_2_and_changes_nothing(bard, store, arguments):
    bard("backup", "photos")
    before = store.list("")
    assert "Error: " in bard(*arguments.split(), code=2).err
    assert store.list("") == before
