"""Restores into a target that is not empty, or that is not like the source."""

import os
import struct
from contextlib import nullcontext
from itertools import count
from pathlib import Path

import pytest

from bard.archive.restore import lookalikes
from bard.errors import BardError
from tests import needs
from tests.archive.processes import Killed
from tests.archive.rig import NOBODY, describe, unprivileged

CHANGES = ("mkdir", "rename", "link", "unlink", "chmod", "utime", "pwrite")


def kill_at(patch, step):
    """Have the process die just before its change of the file system with this number."""
    steps = count()

    def guarded(real):
        def call(*arguments, **options):
            if next(steps) >= step:
                raise Killed
            return real(*arguments, **options)

        return call

    for name in CHANGES:
        patch.setattr(os, name, guarded(getattr(os, name)))


@pytest.mark.parametrize("user", [nullcontext, unprivileged])
@pytest.mark.parametrize("has_files", [False, True])
@pytest.mark.parametrize("overwrite", ["always", "if-changed", "if-newer", "never"])
def test_a_restore_killed_at_any_step_ends_as_an_unbroken_one(rig, overwrite, has_files, user):
    rig.write("old/mine")
    os.link(rig.write("new/inner/first"), "src/old/second")
    os.chmod("src/new/inner", 0o555)
    if os.geteuid() == 0:
        os.chown("src/new", NOBODY, NOBODY)
    for folder in ("src", "src/old", "src/new"):
        os.utime(folder, (0, 10**9))

    def prepare(target):
        if has_files:
            os.makedirs(f"{target}/src/old", 0o750)
            Path(target, "src/old/mine").write_text("mine")
            os.utime(f"{target}/src/old/mine", (0, 2 * 10**9))
            os.utime(f"{target}/src/old", (0, 1))
            os.utime(f"{target}/src", (0, 1))

    def outcome(target):
        assert not rig.restore(target=target, overwrite=overwrite).failed, rig.observer.problems
        found = describe(target)
        for spared in (b"src", b"src/old") if has_files and overwrite == "never" else ():
            found[spared] = found[spared][0], found[spared][2:]  # Its time is that of the run.
        return found

    with user():
        rig.backup()
        rig.cache = None
        prepare("unbroken")
        expected = outcome("unbroken")
        for step in count():
            prepare(target := f"out{step}")
            try:
                with pytest.MonkeyPatch.context() as patch:
                    kill_at(patch, step)
                    rig.restore(target=target, overwrite=overwrite)
                break
            except Killed:
                assert outcome(target) == expected, step
    assert step > 10


@pytest.mark.parametrize("overwrite", ["if-newer", "never"])
def test_a_restore_that_lacked_a_pack_is_completed_by_the_next(rig, overwrite):
    rig.write("locked/file").parent.chmod(0o555)
    with unprivileged():
        rig.backup()
        pack = rig.store.get(name := rig.store.names("data/")[0])
        rig.store.delete(name)
        assert rig.restore(overwrite=overwrite).failed == 1
        rig.store.put(name, pack)
        assert not rig.restore(overwrite=overwrite).failed
    assert describe("out/src") == describe("src")


def test_a_restore_that_spares_everything_changes_nothing(rig):
    rig.write("folder/file")
    rig.backup()
    os.utime("src", (0, 1))
    before = describe(".")[b"src"], describe("src")
    rig.restore(target=".", overwrite="never")
    assert (describe(".")[b"src"], describe("src")) == before


@pytest.mark.parametrize("user", [nullcontext, unprivileged])
@pytest.mark.parametrize("overwrite", ["always", "if-changed"])
def test_attributes_added_since_the_backup_are_removed(rig, overwrite, user):
    os.setxattr(rig.write("file"), "user.kept", b"1")
    os.link(rig.write("linked"), "src/twin")
    rig.write("read-only").chmod(0o444)
    with user():
        rig.backup()
        before = describe("src")
        os.chmod("src/read-only", 0o644)
        for path in ("src", "src/file", "src/linked", "src/read-only"):
            os.setxattr(path, "user.extra", b"1")
        os.chmod("src/read-only", 0o444)
        assert not rig.restore(target=".", overwrite=overwrite).not_set
        assert describe("src") == before and not os.listxattr("src")


@pytest.mark.skipif(os.geteuid() != 0, reason=needs.unable("a capability takes root"))
def test_a_capability_added_since_the_backup_is_removed(rig):
    rig.write("program")
    rig.backup()
    os.setxattr("src/program", "security.capability", struct.pack("<5I", 0x2000001, 1024, 0, 0, 0))
    rig.restore(target=".")
    assert "security.capability" not in os.listxattr("src/program")


def test_a_link_that_becomes_a_folder_is_announced_while_it_still_is_one(rig):
    rig.write("data/file")
    os.symlink("src", "link")
    rig.backup("link/data")
    said = []
    rig.observer.notice = lambda message: said.append((message, os.path.islink("link")))
    rig.restore(target=".")
    ((message, was_link),) = said
    assert "link is a symlink to src" in message and was_link and not os.path.islink("link")


@pytest.mark.parametrize("overwrite", ["always", "never"])
def test_names_that_the_target_folds_are_listed_and_overwrite_nothing(rig, exfat, overwrite):
    kept = ["Makefile", "DIR/a", "MIXED", "\xc9"]
    for name in [*kept, "makefile", "dir/a", "mixed/a", "\xe9"]:
        rig.write(name, name.encode())
    rig.backup()
    for _ in range(2):
        assert rig.restore(target="fat", overwrite=overwrite).failed == 4
        assert '"Makefile"' in rig.observer.problems[b"src/makefile"]
        assert [(exfat / "src" / name).read_bytes().decode() for name in kept] == kept
        assert len(os.listdir("fat/src")) == 4


def test_a_clash_is_found_in_a_folder_too_large_for_memory(rig, exfat, monkeypatch):
    monkeypatch.setattr(lookalikes, "_NAMES_IN_MEMORY", 1)
    for name in ("A", "B", "C", "a", "c"):
        rig.write(name)
    rig.backup()
    rig.restore(target="fat")
    assert set(rig.observer.problems) == {b"src/a", b"src/c"}


def test_names_that_only_look_alike_are_all_restored(rig):
    for name in ("a", "A", "a.", "\xe9", "e\u0301", "\udcfe", "\udcff"):
        rig.write(name, os.fsencode(name))
    rig.backup()
    rig.assert_restores()


@pytest.mark.parametrize(
    ("include", "expected"),
    [
        (["*.jpg"], {"a.jpg", "d/b.jpg", "d/e/c.jpg"}),
        (["/src/*.jpg"], {"a.jpg"}),
        (["d/*.jpg", "src/[x]"], {"d/b.jpg", "[x]"}),
        (["src/d/**/*.jpg"], {"d/b.jpg", "d/e/c.jpg"}),
        (["e"], {"d/e/c.jpg"}),
        (["src/d", "!*.jpg"], {"d/note"}),
    ],
)
def test_include_takes_paths_and_patterns(rig, include, expected):
    names = {"a.jpg", "d/b.jpg", "d/e/c.jpg", "d/note", "[x]", "x", "other/file"}
    for name in names:
        rig.write(name)
    rig.backup()
    rig.restore(*include)
    assert {name for name in names if Path("out/src", name).exists()} == expected
    assert not Path("out/src/other").exists()


@pytest.mark.parametrize("pattern", ["*.png", "/file", "[file", "!file"])
def test_a_pattern_that_chooses_nothing_restores_nothing(rig, pattern):
    rig.write("file")
    rig.backup()
    with pytest.raises(BardError, match=r"has no|only takes back"):
        rig.restore(pattern)
    assert not Path("out").exists()
