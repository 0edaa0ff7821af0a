import errno
import os
import sqlite3
import subprocess
import sys
from contextlib import closing

import pytest

from bard.errors import BardError, UnknownVersion
from bard.node import disk
from bard.node.disk import DiskFiles, SqliteDatabase
from bard.storage.host import time_written_ms


def test_only_what_was_committed_is_there_after_a_restart(tmp_path):
    with closing(SqliteDatabase(tmp_path / "state.db")) as database:
        database.execute("CREATE TABLE votes (turn)")
        database.execute("INSERT INTO votes VALUES (?)", [1])
        database.commit()
        database.execute("INSERT INTO votes VALUES (?)", [2])
    with closing(SqliteDatabase(tmp_path / "state.db")) as database:
        assert database.execute("SELECT * FROM votes").fetchall() == [(1,)]
        assert database.execute("PRAGMA synchronous").fetchone() == (2,)
        assert database.execute("PRAGMA journal_mode").fetchone() == ("wal",)


def test_a_database_in_memory_can_lose_its_uncommitted_writes():
    database = SqliteDatabase(":memory:")
    database.execute("CREATE TABLE votes (turn)")
    database.commit()
    database.execute("INSERT INTO votes VALUES (1)")
    database.rollback()
    assert database.execute("SELECT * FROM votes").fetchall() == []


def test_a_failed_commit_stops_the_process_whatever_catches_it(tmp_path):
    script = """
import resource, sys
from bard.node.disk import SqliteDatabase
database = SqliteDatabase(sys.argv[1])
database.execute("CREATE TABLE votes AS SELECT zeroblob(500000)")
resource.setrlimit(resource.RLIMIT_FSIZE, (100000, 100000))
try:
    database.commit()
finally:
    print("carried on")
"""
    command = [sys.executable, "-c", script, tmp_path / "state.db"]
    result = subprocess.run(command, capture_output=True, text=True)
    assert (result.returncode, result.stdout) == (1, "")
    assert f"Stopping: cannot write {tmp_path / 'state.db'}" in result.stderr


def test_a_foreign_or_later_database_is_refused(tmp_path):
    (tmp_path / "junk.db").write_bytes(b"junk" * 1000)
    with pytest.raises(BardError, match="Cannot open"):
        SqliteDatabase(tmp_path / "junk.db")
    with closing(sqlite3.connect(tmp_path / "later.db")) as later:
        later.execute("PRAGMA user_version = 9")
    with pytest.raises(UnknownVersion, match="version 9"):
        SqliteDatabase(tmp_path / "later.db")


def test_the_ballast_goes_when_the_disk_is_full_and_returns_with_the_room(tmp_path, monkeypatch):
    database = SqliteDatabase(tmp_path / "state.db")
    assert (tmp_path / "ballast").stat().st_size == disk.BALLAST_BYTES
    for free, held in [(0, False), (disk.BALLAST_BYTES * 2, False), (1 << 30, True)]:
        monkeypatch.setattr(disk, "free_bytes", lambda _, free=free: free)
        database.commit()
        assert (tmp_path / "ballast").exists() == held


def test_files_are_written_listed_read_and_deleted(tmp_path):
    files = DiskFiles(tmp_path)
    files.write("shards/b/2", [b"old"])
    files.write("shards/b/2", [b"he", memoryview(b"llo")])
    files.write("shards/a/1", [])
    assert sorted(files.walk("shards")) == ["shards/a/1", "shards/b/2"]
    assert (sorted(files.folders("shards")), files.folders("missing")) == (["a", "b"], [])
    assert (files.read("shards/b/2"), files.read("shards/b/2", 2)) == (b"hello", b"he")
    files.delete("shards/a/1")
    files.delete("shards/a/1")
    assert (sorted(files.walk("shards")), sorted(files.walk("missing"))) == (["shards/b/2"], [])


def test_a_file_tells_when_it_was_written(tmp_path):
    files = DiskFiles(tmp_path)
    files.write("shards/a/1", [b"one"])
    os.utime(tmp_path / "shards/a/1", (1, 1_700_000_000))
    assert time_written_ms(files, "shards/a/1") == 1_700_000_000_000
    with pytest.raises(FileNotFoundError):
        time_written_ms(files, "shards/a/2")


def test_a_file_is_synced_before_it_gets_its_name_and_its_folders_too(tmp_path, monkeypatch):
    synced, target = [], tmp_path / "shards/a/1"
    monkeypatch.setattr(os, "fsync", lambda fd: synced.append((os.fstat(fd), target.exists())))
    DiskFiles(tmp_path).write("shards/a/1", [b"data"])
    expected = [(tmp_path, 0), (tmp_path / "shards", 0), (target, 0), (target.parent, 1)]
    assert [(stat.st_ino, named) for stat, named in synced] == [
        (path.stat().st_ino, named) for path, named in expected
    ]
    assert synced[2][0].st_size == 4


def test_a_failed_write_keeps_the_old_file_and_leaves_nothing(tmp_path, monkeypatch):
    def fail(_):
        raise OSError(errno.EIO, "Input/output error")

    files = DiskFiles(tmp_path)
    files.write("one", [b"old"])
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(OSError, match="Input/output"):
        files.write("one", [b"new"])
    assert (os.listdir(tmp_path), files.read("one")) == (["one"], b"old")


def test_what_a_crash_left_is_never_listed_and_goes_without_holding_up_the_start(tmp_path):
    DiskFiles(tmp_path).write("shards/one", [b"whole"])
    for folder in (tmp_path, tmp_path / "shards"):
        (folder / ".bard-partial-00").write_bytes(b"half")
    files = DiskFiles(tmp_path)
    assert os.listdir(tmp_path) == ["shards"]
    assert len(os.listdir(tmp_path / "shards")) == 2
    assert list(files.walk("shards")) == ["shards/one"]
    assert os.listdir(tmp_path / "shards") == ["one"]


def test_a_walk_spares_a_file_that_is_being_written(tmp_path, monkeypatch):
    files, listed = DiskFiles(tmp_path), []
    monkeypatch.setattr(disk, "flush", lambda _: listed.append(list(files.walk("shards"))))
    files.write("shards/one", [b"whole"])
    assert (listed, files.read("shards/one")) == ([[]], b"whole")


def test_shards_leave_the_last_of_the_disk_to_the_database(tmp_path, monkeypatch):
    monkeypatch.setattr(disk, "free_bytes", lambda _: disk.RESERVE_BYTES + 3)
    with pytest.raises(OSError, match="No space"):
        DiskFiles(tmp_path).write("one", [b"four"])


def test_a_path_outside_the_home_is_refused(tmp_path):
    (tmp_path / "home").mkdir()
    for path in ("../escaped", str(tmp_path / "escaped")):
        with pytest.raises(OSError, match="below the home"):
            DiskFiles(tmp_path / "home").write(path, [b"x"])
