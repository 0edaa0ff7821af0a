"""Every kind of file goes through a backup and a restore."""

import errno
import os
import resource
import socket
import stat
import struct
import subprocess
from pathlib import Path

import pytest

from bard.archive import folders
from bard.archive.backup import capture, walker
from bard.archive.records import Type
from tests import needs
from tests.archive.rig import MIB, describe, let_times_settle, noise, unprivileged
from tests.system.marks import linux_only

as_root = pytest.mark.skipif(os.geteuid() != 0, reason=needs.unable("acting as root."))


def acl_for_user(uid):
    rows = [(1, 6, -1), (2, 4, uid), (4, 4, -1), (16, 4, -1), (32, 0, -1)]
    return struct.pack("<I", 2) + b"".join(struct.pack("<HHi", *row) for row in rows)


def test_files_folders_and_symlinks_come_back_with_modes_and_times(rig):
    rig.write("empty", b"")
    rig.write("deep/er/text", b"text " * 100_000).chmod(0o640)
    os.utime(rig.write("large", noise(11 * MIB)), ns=(0, 1_234_567_890_123_456_789))
    Path("src/hollow").mkdir(0o711)
    Path("src/link").symlink_to("deep/er/text")
    Path("src/dangling").symlink_to("nowhere")
    rig.backup()
    rig.assert_restores()


def test_names_and_targets_that_are_not_utf8_come_back_byte_for_byte(rig):
    if os.pathconf("src", "PC_NAME_MAX") < 255:
        pytest.skip(needs.unable("names of 255 bytes on this file system."))
    for name in (b"\xfe", b"\xff", b"line\nbreak", b"n" * 255):
        rig.write(name, name)
    os.symlink(b"x\xe9y", b"src/link")
    rig.backup()
    rig.assert_restores()


def test_1500_nested_folders_need_neither_long_paths_nor_many_descriptors(rig):
    def descend(top, make):
        fd = os.open(top, os.O_RDONLY)
        for _ in range(1500):
            if make:
                os.mkdir("deep", dir_fd=fd)
                os.symlink("target", "later", dir_fd=fd)
            assert os.readlink("later", dir_fd=fd) == "target"
            fd, parent = os.open("deep", os.O_RDONLY, dir_fd=fd), fd
            os.close(parent)
        return fd

    try:
        bottom = descend("src", make=True)
    except OSError as error:
        if error.errno != errno.ENAMETOOLONG:
            raise
        subprocess.run(["rm", "-rf", "src"])
        pytest.skip(needs.unable("paths of any length on this file system."))
    Path(f"/proc/self/fd/{bottom}/leaf").write_text("leaf")
    os.close(bottom)
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (200, limits[1]))
    try:
        assert not rig.backup().gaps
        assert len(rig.entries()) == 3002
        assert not rig.restore().failed
        bottom = descend("out/src", make=False)
        assert Path(f"/proc/self/fd/{bottom}/leaf").read_text() == "leaf"
        os.close(bottom)
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, limits)
        subprocess.run(["rm", "-rf", "src", "out"], check=True)  # Python's rmtree is recursive.


def test_a_fifo_and_a_socket_are_stored_as_metadata(rig):
    os.mkfifo("src/fifo", 0o640)
    with socket.socket(socket.AF_UNIX) as listener:
        listener.bind("src/socket")
    rig.backup()
    rig.assert_restores()


def test_a_device_is_stored_as_metadata(rig):
    try:
        os.mknod("src/zero", stat.S_IFCHR | 0o600, os.makedev(1, 5))
    except PermissionError:
        pytest.skip(needs.unable("making a device, which takes root."))
    assert rig.backup().read_bytes == 0
    rig.assert_restores()


def test_a_file_swapped_for_a_fifo_after_listing_does_not_hang(rig, monkeypatch):
    path, real_open = rig.write("swapped"), capture._open_for_reading

    def swap_then_open(*arguments):
        path.unlink()
        os.mkfifo(path)
        return real_open(*arguments)

    monkeypatch.setattr(capture, "_open_for_reading", swap_then_open)
    rig.backup()
    assert rig.entries()[b"src/swapped"].type is Type.FIFO


@linux_only("Finding holes")
def test_holes_are_neither_read_nor_written(rig):
    with open("src/sparse", "wb") as file:
        file.seek(1 << 30)
        file.write(noise(4096))
        file.truncate(10 << 30)
        if os.lseek(file.fileno(), 0, os.SEEK_HOLE):
            pytest.skip(needs.unable("finding holes on this file system."))
    assert rig.backup().read_bytes < MIB
    rig.restore()
    status = os.stat("out/src/sparse")
    assert status.st_size == 10 << 30 and status.st_blocks * 512 < MIB
    with open("out/src/sparse", "rb") as file:
        file.seek((1 << 30) - 1)
        assert file.read(4098) == b"\0" + noise(4096) + b"\0"


def test_hard_links_are_one_inode_again(rig):
    os.link(rig.write("a/first"), "src/second")
    rig.write("twin")
    rig.backup()
    for _ in range(2):
        rig.assert_restores()
        assert os.path.samefile("out/src/a/first", "out/src/second")


def test_the_second_name_of_a_hard_link_restores_alone(rig):
    os.link(rig.write("first", b"shared"), "src/second")
    rig.backup()
    rig.restore("src/second")
    assert os.listdir("out/src") == ["second"]
    assert Path("out/src/second").read_bytes() == b"shared"


@pytest.mark.parametrize("mtime_ns", [-1, -86_400 * 10**9 * 365 + 7, 10**19])
def test_times_before_1970_and_far_ahead_are_kept(rig, mtime_ns):
    os.utime(rig.write("file"), ns=(0, mtime_ns))
    rig.backup()
    rig.assert_restores()


def test_xattrs_and_acls_are_kept(rig):
    path = rig.write("folder/file")
    os.setxattr(path, b"user.\xff", b"\0small")
    os.setxattr(path, "user.large", noise(2000))
    os.setxattr(path, "system.posix_acl_access", acl_for_user(1234))
    os.setxattr("src/folder", "system.posix_acl_default", acl_for_user(4321))
    let_times_settle()
    for _ in range(2):  # The second backup comes from the file cache.
        rig.backup()
        rig.assert_restores()


def test_an_acl_is_not_inherited_from_the_target(rig):
    rig.write("file")
    rig.backup()
    os.mkdir("out")
    os.setxattr("out", "system.posix_acl_default", acl_for_user(1234))
    rig.assert_restores()


@as_root
def test_setuid_and_a_capability_survive_the_change_of_owner(rig):
    path = rig.write("tool")
    os.chown(path, 1234, 5678)
    path.chmod(0o4755)
    os.setxattr(path, "security.capability", struct.pack("<5I", 0x02000001, 1 << 13, 0, 0, 0))
    rig.backup()
    rig.assert_restores()


@as_root
def test_what_could_not_be_set_is_summed_up_and_setuid_is_not_handed_to_another_user(rig):
    rig.write("tool").chmod(0o4755)
    rig.backup()
    with unprivileged():
        report = rig.restore()
    assert (report.failed, report.not_set) == (0, {"owner": 2})
    assert stat.S_IMODE(os.stat("out/src/tool").st_mode) == 0o755


def test_new_content_with_the_old_size_and_mtime_is_picked_up(rig):
    path = rig.write("file", b"before")
    before = path.stat()
    let_times_settle()
    rig.backup()
    path.write_bytes(b"after!")
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert rig.backup().changed_files == 1
    rig.assert_restores()


def test_a_file_written_just_before_it_was_read_is_read_again_next_time(rig, monkeypatch):
    written_ns = rig.write("file").stat().st_ctime_ns
    monkeypatch.setattr(capture.time, "time_ns", lambda: written_ns + 1000)
    rig.backup()
    assert rig.backup().read_bytes == len(b"content")


def test_a_file_that_changes_once_while_read_is_read_again(rig):
    path = rig.write("log", noise(MIB))

    def shrink_once():
        os.truncate(path, 1000)
        rig.observer.on_advance = lambda: None

    rig.observer.on_advance = shrink_once
    assert rig.backup().totals.unstable == 0
    rig.assert_restores()


def test_a_file_that_keeps_growing_is_kept_and_flagged(rig):
    path = rig.write("log", b"start")
    with path.open("ab", buffering=0) as log:
        rig.observer.on_advance = lambda: log.write(b" more")
        assert rig.backup().snapshot.totals.unstable == 1
    assert rig.entries()[b"src/log"].unstable
    assert "src/log kept changing" in rig.observer.notices[0]
    rig.observer.on_advance = lambda: None
    rig.restore()
    assert Path("out/src/log").read_bytes().startswith(b"start more")


def test_a_file_that_vanishes_after_listing_is_a_notice_and_no_gap(rig, monkeypatch):
    path = rig.write("fleeting")

    def list_then_remove(fd):
        names = folders.sorted_names(fd)
        path.unlink()
        return names

    monkeypatch.setattr(walker, "sorted_names", list_then_remove)
    assert rig.backup().gaps == 0
    assert rig.observer.notices == ["src/fleeting vanished during the backup."]


def test_what_cannot_be_read_is_recorded_as_gaps_and_the_rest_is_saved(rig):
    rig.write("fine")
    rig.write("secret").chmod(0)
    Path("src/closed").mkdir(0)
    with unprivileged():
        snapshot = rig.backup("src", "missing").snapshot
    with rig.open() as archive:
        gaps = [gap.path for gap in archive.tree(snapshot).gaps()]
    assert gaps == list(rig.observer.problems) == [b"missing", b"src/closed", b"src/secret"]
    assert list(rig.entries()) == [b"src", b"src/fine"]


def test_a_huge_folder_is_sorted_on_disk_and_stored_in_pages(rig, monkeypatch):
    monkeypatch.setattr(folders, "_NAMES_IN_MEMORY", 100)
    for number in range(1500):
        rig.write(f"file{number}", b"%d" % number)
    rig.backup()
    entries = rig.entries()
    assert len(entries[b"src"].content) > 1
    assert list(entries) == sorted(entries)
    rig.restore("src/file0", "src/file777", "src/file999")
    assert describe("out/src").keys() == {b"file0", b"file777", b"file999"}
