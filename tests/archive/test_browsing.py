import os
import subprocess
from pathlib import Path

import pytest

from bard.archive.restore.dump import tar_pieces
from bard.archive.search import Finder, compare
from bard.archive.tree import Tree
from bard.errors import BardError
from tests.archive.rig import MIB, describe, noise


def trees(archive):
    return [archive.tree(snapshot) for _, snapshot in archive.snapshots.each()]


def tar(rig, path):
    with rig.open() as archive:
        return b"".join(tar_pieces(trees(archive)[-1], path, archive.reader().read, rig.observer))


def test_a_folder_comes_out_as_a_tar_that_gnu_tar_restores_exactly(rig):
    os.link(rig.write(b"a/\xff" + b"n" * 200, noise(MIB + 1)), "src/link")
    os.truncate(rig.write("sparse"), 3 * MIB)
    os.utime(rig.write("old", b""), ns=(0, -1_500_000_000))
    os.setxattr("src/old", "user.a=b", noise(300))
    os.symlink(b"x\xe9y", b"src/symlink")
    os.mkfifo("src/fifo")
    rig.backup()
    os.mkdir("out")
    subprocess.run(["tar", "-xpf-", "--xattrs", "-C", "out"], input=tar(rig, b"src"), check=True)
    assert describe("out/src") == describe("src")


def test_a_tar_with_a_lost_file_fails_and_names_it(rig):
    rig.write("file")
    rig.backup()
    rig.store.delete(*rig.store.names("data/"))
    with pytest.raises(BardError, match="cut short at src/file"):
        tar(rig, b"")


@pytest.mark.parametrize(
    ("pattern", "expected"),
    [
        ("*.jpg", [b"src/a/cat.jpg", b"src/b/a/dog.jpg"]),
        ("cat", []),
        ("a/*.jpg", [b"src/a/cat.jpg", b"src/b/a/dog.jpg"]),
        ("/src/a/*", [b"src/a/cat.jpg"]),
        ("x [1]", [b"src/b/x [1]"]),
        ("\udcff", [b"src/c/\xff"]),
    ],
)
def test_find_gives_the_same_matches_in_each_snapshot_that_has_them(rig, pattern, expected):
    for name in ("a/cat.jpg", "b/a/dog.jpg", "b/x [1]", b"c/\xff"):
        rig.write(name)
    rig.backup()
    rig.backup()
    finder = Finder([pattern])
    with rig.open() as archive:
        found = [[one.path for one in finder.search(tree)] for tree in trees(archive)]
    assert found == [expected, expected]


def test_diff_names_each_change_and_reads_no_folder_that_is_shared(rig):
    for name in ("edited", "gone/file", "mode", "same/file", "swapped"):
        rig.write(name)
    old = rig.backup().snapshot
    shared = rig.entries()[b"src/same"].content[0].id
    rig.write("edited", b"other")
    os.rename("src/gone", "src/new")
    os.chmod("src/mode", 0o400)
    Path("src/swapped").unlink()
    rig.write("swapped/inner")
    os.utime("src", (0, 0))
    new = rig.backup().snapshot
    with rig.open() as archive:
        reader, loaded = archive.reader(), []

        def load(page):
            loaded.append(page)
            return reader.read(page)

        changes = [change[:2] for change in compare(Tree(old, load), Tree(new, load))]
    assert changes == [
        (b"src", "metadata"),
        (b"src/edited", "modified"),
        (b"src/gone", "removed"),
        (b"src/gone/file", "removed"),
        (b"src/mode", "metadata"),
        (b"src/new", "added"),
        (b"src/new/file", "added"),
        (b"src/swapped", "type"),
        (b"src/swapped/inner", "added"),
    ]
    assert shared not in loaded
