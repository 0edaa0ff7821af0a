"""A path that is named is saved whatever holds it, and one that is left out is not looked at."""

import os

import pytest

from bard.archive.backup import walker
from tests.archive.rig import unprivileged
from tests.system.marks import linux_only


def files(rig):
    return {path.decode() for path, entry in rig.entries().items() if entry.type == "file"}


@pytest.mark.parametrize("named", ["src/b/c", "src/b/c/d/file"])
@pytest.mark.parametrize(
    "options",
    [
        {"excludes": ["src/b"]},
        {"excludes": ["b/"]},
        {"excludes": ["/b/**"]},
        {"excludes": ["c", "other"]},
    ],
)
def test_a_named_path_is_saved_inside_an_excluded_folder(rig, named, options):
    for name in ("a", "b/other", "b/c/d/file"):
        rig.write(name)
    assert not rig.backup("src", named, **options).gaps
    assert files(rig) == {"src/a", "src/b/c/d/file"}


def test_patterns_still_hold_inside_a_named_folder(rig):
    rig.write("b/c/kept")
    rig.write("b/c/x.o")
    rig.backup("src", "src/b/c", excludes=["b", "*.o"])
    assert files(rig) == {"src/b/c/kept"}


def test_a_named_path_outranks_a_marker_a_size_limit_and_the_home(rig, tmp_path):
    for name in ("m/.skip", "m/d/named", "m/d/other", "home/named", "home/other"):
        rig.write(name, b"")
    rig.write("large", bytes(100))
    rig.backup(
        *("src", "src/m/d/named", "src/large", "src/home/named"),
        exclude_if_present=[".skip"],
        exclude_larger_than=10,
        own_folders=[tmp_path / "src/home"],
    )
    assert files(rig) == {"src/m/.skip", "src/m/d/named", "src/large", "src/home/named"}


@linux_only("Opening a folder that cannot be listed")
def test_a_named_path_is_reached_through_a_folder_that_cannot_be_listed(rig):
    rig.write("b/file")
    os.chmod("src/b", 0o100)
    with unprivileged():
        rig.backup("src", "src/b/file")
    assert files(rig) == {"src/b/file"} and list(rig.observer.problems) == [b"src/b"]


@pytest.mark.parametrize("missing", ["src/gone", "src/a/gone"])
def test_a_named_path_that_is_missing_is_a_gap(rig, missing):
    rig.write("a")
    assert rig.backup("src", missing).gaps == 1
    assert list(rig.observer.problems) == [missing.encode()]


@pytest.mark.parametrize("pattern", ["fuse", "fuse/", "/locked/*"])
def test_an_excluded_path_is_not_examined(rig, pattern):
    rig.write("locked/fuse/file")
    os.chmod("src/locked", 0o400)  # Its names can be listed, but none can be looked at.
    with unprivileged():
        assert rig.backup().gaps == 1
        assert rig.backup(excludes=[pattern]).gaps == 0
    os.chmod("src/locked", 0o700)


def test_one_file_system_passes_over_a_mount_that_denies_a_look(rig, exfat, monkeypatch):
    real_lstat = os.lstat

    def lstat(name, **options):
        if name == b"fat":
            raise PermissionError(13, "Permission denied")
        return real_lstat(name, **options)

    monkeypatch.setattr(walker.os, "lstat", lstat)
    options = {"excludes": ["store", "cache", "image"]}
    assert rig.backup(".", **options).gaps == 1
    assert rig.backup(".", one_file_system=True, **options).gaps == 0


def test_a_marker_can_be_asked_to_begin_with_a_header(rig):
    for folder, header in (("a", b"skip it"), ("b", b"keep it")):
        rig.write(f"{folder}/mark", header)
        rig.write(f"{folder}/file")
    rig.backup(exclude_if_present=["mark:skip"])
    assert files(rig) == {"src/a/mark", "src/b/mark", "src/b/file"}
