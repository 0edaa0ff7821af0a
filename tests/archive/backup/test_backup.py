import os
import shutil
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import pytest

from bard.archive import writer
from bard.archive.sealing import SelfCheckFailed
from bard.errors import BardError
from tests.archive.rig import MIB, describe, let_times_settle, noise

KILLED_AT_A_PUT = """
import os, signal, sys, threading
from pathlib import Path
from bard.archive.archive import open_archive
from bard.archive.backup.archiver import backup
from bard.archive.stores.folder import FolderStore

class Doomed(FolderStore):
    lock, left = threading.Lock(), int(sys.argv[1])

    def put(self, name, data, headroom=False):
        with self.lock:
            if not self.left:
                os.kill(os.getpid(), signal.SIGKILL)
            self.left -= 1
            super().put(name, data)

with open_archive(Doomed(Path("store")), bytes(range(32)), Path("cache")) as archive:
    backup(archive, ["src"])
"""


def kinds(names):
    return [name.partition("/")[0] for name in names]


def test_small_files_share_a_pack_and_packs_precede_index_and_snapshot(rig):
    for number in range(200):
        rig.write(f"file{number}", noise(1000, number))
    rig.backup()
    assert sorted(kinds(rig.store.puts[:2])) == ["data", "tree"]
    assert kinds(rig.store.puts[2:]) == ["index", "pending", "snapshot"]


def test_no_name_or_content_reaches_the_store_in_the_clear(rig):
    rig.write("confidential-name", noise(5000))
    rig.backup(tags=["confidential-tag"])
    stored = b"".join(path.name.encode() + path.read_bytes() for path in Path("store").iterdir())
    assert b"confidential" not in stored and noise(5000)[100:116] not in stored


def test_an_unchanged_tree_is_not_read_and_stores_only_a_snapshot(rig):
    rig.write("a/large", noise(3 * MIB))
    with open("src/many-pieces", "wb") as file:
        for number in range(100):
            file.seek(number * MIB)
            file.write(noise(4096, number))
    let_times_settle()
    rig.backup()
    assert rig.entries()[b"src/many-pieces"].content[0].depth == 1
    rig.store.puts.clear()
    rig.store.gets.clear()
    report = rig.backup()
    assert (report.read_bytes, report.unchanged_files) == (0, 2)
    assert kinds(rig.store.puts) == ["pending", "snapshot"] and not rig.store.gets
    assert report.stored_bytes < 1000
    rig.assert_restores()


def test_an_insertion_and_a_copy_store_little(rig):
    rig.write("file", noise(16 * MIB))
    assert rig.backup().stored_bytes < 16.01 * MIB
    rig.write("file", b"!" + noise(16 * MIB))
    rig.write("copy", noise(16 * MIB))
    assert rig.backup().stored_bytes < 2 * MIB


@pytest.mark.parametrize("puts", range(8))
def test_a_killed_backup_harms_no_snapshot_and_is_resumed(rig, puts):
    rig.write("old")
    rig.backup()
    before = describe("src")
    rig.write("new", noise(15 * MIB))  # five packs, an index, and the snapshot twice
    killed = subprocess.run([sys.executable, "-c", KILLED_AT_A_PUT, str(puts)])
    assert killed.returncode == -signal.SIGKILL
    rig.restore(target="old")
    assert describe("old/src") == before
    rig.backup()
    assert sum(item.size for item in rig.store.list("")) < 15.1 * MIB
    rig.cache = None
    rig.assert_restores()
    assert len(rig.store.data_gets()) == len(set(rig.store.data_gets()))


def test_a_store_error_ends_the_backup_without_waiting_for_other_puts(rig):
    rig.write("large", noise(40 * MIB))
    first, release = threading.Lock(), threading.Event()

    def hang_once_then_fail(name):
        if first.acquire(blocking=False):
            release.wait()
        raise BardError("Only node4 answers.")

    rig.store.before_put = hang_once_then_fail
    with pytest.raises(BardError, match="Only node4 answers"):
        rig.backup()
    release.set()
    assert rig.store.list("") == []


def test_an_os_error_of_the_store_is_not_taken_for_an_unreadable_file(rig):
    rig.write("large", noise(24 * MIB))

    def fail(name):
        raise ConnectionResetError

    rig.store.before_put = fail
    with pytest.raises(BardError, match="the store failed"):
        rig.backup()
    assert not rig.observer.problems


def test_a_chunk_that_changes_in_memory_never_leaves(rig, monkeypatch):
    rig.write("file")
    monkeypatch.setattr(writer, "compress", lambda chunk: b"?" + bytes(chunk[1:]))
    with pytest.raises(SelfCheckFailed):
        rig.backup()
    assert rig.store.list("") == []


def test_a_backup_fails_if_a_pack_that_it_reuses_is_removed_meanwhile(rig):
    rig.write("old", b"old")
    rig.backup()
    (reused,) = rig.store.names("data/")
    rig.write("new", b"new")
    rig.store.before_put = lambda name: rig.store.delete(reused)
    with pytest.raises(BardError, match="removed while it ran"):
        rig.backup()
    assert len(rig.store.names("snapshot/")) == 1


@pytest.mark.parametrize("lost", ["data/", "tree/", "index/", ""])
def test_the_cache_is_not_believed_about_what_the_store_has_lost(rig, lost):
    rig.write("file")
    let_times_settle()
    rig.backup()
    for name in rig.store.names(lost):
        rig.store.delete(name)
    rig.backup()
    assert rig.store.names("index/")
    rig.cache = None
    rig.assert_restores()


@pytest.mark.parametrize("fate", ["deleted", "overwritten", "in use"])
def test_a_backup_deduplicates_whatever_became_of_the_cache(rig, fate):
    rig.write("file", noise(MIB))
    rig.backup()
    if fate == "in use":
        with rig.open():
            report = rig.backup()
    else:
        for path in rig.cache.glob("*.sqlite"):
            path.write_bytes(noise(10_000))
        if fate == "deleted":
            shutil.rmtree(rig.cache)
        report = rig.backup()
    assert report.read_bytes == MIB and report.stored_bytes < 1000


def test_a_dry_run_stores_nothing_and_misleads_no_later_backup(rig):
    rig.write("file", noise(MIB))
    let_times_settle()
    report = rig.backup(dry_run=True)
    assert report.snapshot is None and report.stored_bytes > MIB
    assert rig.store.list("") == []
    rig.backup()
    rig.assert_restores()


def test_latest_goes_by_sequence_and_not_by_the_clock(rig, monkeypatch):
    rig.write("file")
    with monkeypatch.context() as patch:
        patch.setattr(time, "time_ns", lambda: 4 * 10**18)
        ahead = rig.backup().snapshot
    later = rig.backup().snapshot
    with rig.open() as archive:
        assert [snapshot for _, snapshot in archive.snapshots.each()] == [ahead, later]
        assert archive.snapshots.find("latest") == later
        assert archive.snapshots.find(ahead.id[:12]) == ahead


def test_a_source_that_has_become_empty_is_refused_unless_forced(rig):
    rig.backup()
    path = rig.write("file")
    rig.backup()
    path.unlink()
    with pytest.raises(BardError, match=r"src is empty.*--force"):
        rig.backup()
    rig.backup(force=True)
    assert rig.backup().snapshot.sequence == 4


def test_the_members_home_is_left_out_with_a_notice(rig):
    rig.write("home/key")
    rig.write("file")
    rig.backup(own_folders=[Path("src/home")])
    assert list(rig.entries()) == [b"src", b"src/file"]
    assert rig.observer.notices == ["src/home is bard's own, and is left out."]


@pytest.mark.parametrize(
    ("typed", "stored"),
    [
        (["a/"], "a a/b a/b/file"),
        (["./a/b/file", "c"], "a a/b a/b/file c"),
        (["a/b", "a", "a"], "a a/b a/b/file"),
        (["."], "a a/b a/b/file c"),
        ([".", "c"], "a a/b a/b/file c"),
        (["../src/c"], "src src/c"),
        ([".", "../other"], "other src src/a src/a/b src/a/b/file src/c"),
    ],
)
def test_paths_are_stored_as_typed(rig, monkeypatch, typed, stored):
    rig.write("a/b/file")
    rig.write("c")
    Path("other").touch()
    rig.store = type(rig.store)(Path("store").absolute())
    rig.cache = None
    monkeypatch.chdir("src")
    rig.backup(*typed)
    assert b" ".join(rig.entries()).decode() == stored


def test_an_absolute_path_loses_only_its_leading_slash(rig):
    path = rig.write("file").absolute()
    rig.backup(path)
    rig.restore()
    assert Path(f"out{path}").read_bytes() == b"content"


def test_a_source_that_the_walk_of_another_would_miss_is_refused(rig):
    rig.write("real/file")
    os.symlink("real", "src/link")
    with pytest.raises(BardError, match="would both be stored at src/link/file"):
        rig.backup("src", "src/link/file")


def test_a_symlink_as_source_is_followed_only_with_a_trailing_slash(rig):
    rig.write("file")
    os.symlink("src", "link")
    rig.backup("link")
    assert list(rig.entries()) == [b"link"] and "is a symlink" in rig.observer.notices[0]
    rig.backup("link/")
    assert list(rig.entries()) == [b"link", b"link/file"]
