import errno
import os
from pathlib import Path

import pytest
from msgspec.structs import replace

from bard.archive.pages import PageWriter
from bard.archive.records import Entry, Kind, Type
from bard.archive.writer import ChunkWriter
from bard.errors import BardError
from tests.archive.rig import MIB, describe, noise, unprivileged


def forge_root(rig, *entries):
    """Add a snapshot whose root holds entries that no backup would make."""
    rig.write("file")
    snapshot = rig.backup().snapshot
    with rig.open() as archive:
        archive.index.refresh()
        writer = ChunkWriter(archive.store, archive.keys, archive.index, archive.workers)
        pages = PageWriter(lambda page: writer.save(Kind.TREE, page))
        for entry in entries:
            pages.add(entry, entry.name)
        root = pages.finish()
        writer.flush()
        archive.snapshots.save(replace(snapshot, sequence=2, root=root))


def plain_entry(name, **changes):
    return replace(Entry(name, Type.FILE, 0o644, (10**9, 0), os.getuid(), os.getgid()), **changes)


def test_one_small_file_fetches_metadata_and_its_own_pack_only(rig):
    rig.write("large", noise(14 * MIB))
    rig.write("small", b"small")
    rig.backup()
    rig.cache = None
    rig.store.puts.clear()
    rig.restore("/src/small")
    assert len(rig.store.data_gets()) == 1 and not rig.store.puts
    assert os.listdir("out/src") == ["small"]


def test_each_pack_is_fetched_once_however_the_files_interleave(rig):
    for generation in range(8):
        for number in range(3):
            rig.write(f"{number}-{generation}", noise(100, number * 8 + generation))
        rig.backup()
    rig.assert_restores()
    assert sorted(rig.store.data_gets()) == rig.store.names("data/")


def test_an_unknown_include_is_refused_before_anything_is_written(rig):
    rig.write("file")
    rig.backup()
    with pytest.raises(BardError, match="has no src/file/below"):
        rig.restore("src", "src/file/below")
    assert not os.path.exists("out")


def test_overlapping_includes_restore_each_file_once(rig):
    for name in ("a/one", "a/two", "a.b", "c"):
        rig.write(name)
    rig.backup()
    assert rig.restore("src/a/one", "src/a.b", "src/a/").files == 3


def test_links_in_the_target_never_lead_a_restore_outside(rig):
    for name in ("folder/file", "file", "linked"):
        rig.write(name)
    rig.backup()
    os.makedirs("outside/folder")
    os.makedirs("out/src")
    for name in ("file", "linked"):
        Path("outside", name).write_bytes(b"content")
        os.chmod(f"outside/{name}", 0o600)
    before = describe("outside")
    os.symlink("../../outside/folder", "out/src/folder")
    os.symlink("../../outside/file", "out/src/file")
    os.link("outside/linked", "out/src/linked")
    rig.assert_restores()
    assert describe("outside") == before


@pytest.mark.parametrize("name", [b"", b".", b"..", b"../escaped", b"a/b", b"nul\0"])
def test_an_unsafe_stored_name_is_refused(rig, name):
    forge_root(rig, plain_entry(name), plain_entry(b"safe"))
    assert rig.restore().failed == 1
    assert "unsafe name" in rig.observer.problems[b"."]
    assert os.listdir("out") == ["safe"] and not os.path.exists("escaped")


def test_a_time_that_the_file_system_cannot_hold_is_clamped_with_a_warning(rig):
    forge_root(rig, plain_entry(b"file", mtime=(2**63 + 5, 0)))
    report = rig.restore()
    assert report.failed == 0 and "clamped" in next(iter(report.not_set))


def test_a_read_only_folder_restores_twice_to_one_place(rig):
    path = rig.write("locked/file", b"first")
    os.setxattr(path, "user.note", b"kept")
    with unprivileged():
        for content in (b"first", b"other"):
            path.chmod(0o600)
            path.write_bytes(content)
            path.chmod(0o400)
            path.parent.chmod(0o500)
            rig.backup()
            rig.assert_restores()
            rig.assert_restores()


def test_a_folder_with_files_is_not_deleted_to_make_way_for_a_file(rig):
    rig.write("name")
    rig.backup()
    os.makedirs("out/src/name/precious")
    assert rig.restore().failed == 1
    assert describe("out/src").keys() == {b"name", b"name/precious"}


@pytest.mark.parametrize("harm", ["deleted", "flipped", "truncated"])
def test_a_damaged_pack_costs_only_its_files_and_leaves_none_half_written(rig, harm):
    rig.write("damaged", noise(3 * MIB))
    rig.backup()
    (name,) = rig.store.names("data/")
    rig.write("damaged", noise(3 * MIB) + noise(3 * MIB, 1))
    os.link("src/damaged", "src/link")
    rig.write("sound")
    rig.backup()
    path = rig.store.path_of(name)
    data = path.read_bytes()
    if harm == "deleted":
        path.unlink()
    else:
        flipped = data[:99] + bytes([data[99] ^ 1]) + data[100:]
        path.write_bytes(flipped if harm == "flipped" else data[:-9])
    assert rig.restore().failed == 2
    assert list(rig.observer.problems) == [b"src/damaged", b"src/link"]
    assert os.listdir("out/src") == ["sound"]


def test_a_lost_tree_pack_costs_only_its_folders(rig):
    rig.write("lost/file")
    rig.backup()
    (name,) = rig.store.names("tree/")
    rig.write("sound/other")
    rig.backup()
    rig.store.delete(name)
    assert rig.restore().failed == 1
    assert list(rig.observer.problems) == [b"src/lost"]
    assert Path("out/src/sound/other").exists()


@pytest.mark.parametrize("harm", [Path.unlink, lambda path: path.write_bytes(b"rot")])
def test_packs_restore_without_their_index(rig, harm):
    rig.write("file")
    rig.backup()
    harm(rig.store.path_of(*rig.store.names("index/")))
    rig.cache = None
    rig.assert_restores()


def test_an_interrupted_restore_fetches_only_what_is_missing(rig):
    rig.write("early")
    rig.write("large", noise(20 * MIB))
    rig.backup()

    def interrupt_in_the_third_pack():
        if sum(512 * path.stat().st_blocks for path in Path("out/src").iterdir()) > 13 * MIB:
            raise KeyboardInterrupt

    rig.observer.on_advance = interrupt_in_the_third_pack
    with pytest.raises(KeyboardInterrupt):
        rig.restore()
    assert not os.path.exists("out/src/large")
    rig.observer.on_advance = lambda: None
    assert 0 < rig.restore().written_bytes < 7 * MIB
    assert describe("out/src") == describe("src")
    rig.assert_restores()
    assert rig.store.data_gets() == []


def test_an_existing_file_is_judged_by_its_content_holes_included(rig):
    rig.write("plain", b"right")
    os.truncate(rig.write("sparse", b""), MIB)
    rig.backup()
    rig.restore()
    for name in ("plain", "sparse"):
        before = os.stat(f"out/src/{name}")
        with open(f"out/src/{name}", "r+b") as file:
            file.write(b"wrong")
        os.utime(f"out/src/{name}", ns=(0, before.st_mtime_ns))
    rig.assert_restores()


def test_hard_links_become_copies_where_the_file_system_has_none(rig, monkeypatch):
    os.link(rig.write("first"), "src/second")
    rig.backup()

    def refuse(*arguments, **options):
        raise OSError(errno.EPERM, "Operation not permitted")

    monkeypatch.setattr(os, "link", refuse)
    assert rig.restore().not_set == {"hard link (copied instead)": 1}
    assert Path("out/src/second").read_bytes() == b"content"


def test_a_full_disk_stops_the_restore_at_once(rig, monkeypatch):
    rig.write("file")
    rig.backup()

    def refuse(*arguments):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "pwrite", refuse)
    with pytest.raises(BardError, match="stopped at src/file: No space left"):
        rig.restore()


@pytest.mark.parametrize(
    ("overwrite", "replaced"),
    [
        ("always", {"older", "newer", "disguised"}),
        ("if-changed", {"older", "newer"}),
        ("if-newer", {"older"}),
        ("never", set()),
    ],
)
def test_the_overwrite_policy_decides_which_files_are_replaced(rig, overwrite, replaced):
    times = {"older": 10**9 - 1, "newer": 10**9 + 1, "disguised": 10**9}
    os.makedirs("out/src")
    for name, seconds in times.items():
        os.utime(rig.write(name, b"saved"), (0, 10**9))
        Path("out/src", name).write_bytes(b"local")
        os.utime(f"out/src/{name}", (0, seconds))
    rig.write("absent", b"saved")
    rig.backup()
    assert not rig.restore(overwrite=overwrite).failed
    saved = {path.name for path in Path("out/src").iterdir() if path.read_bytes() == b"saved"}
    assert saved == replaced | {"absent"}


def test_a_symlink_that_is_spared_is_not_followed(rig):
    rig.write("folder/file")
    rig.backup()
    os.makedirs("out/src")
    os.mkdir("outside")
    os.symlink("../../outside", "out/src/folder")
    assert rig.restore(overwrite="never").skipped == 1
    assert os.path.islink("out/src/folder") and os.listdir("outside") == []
