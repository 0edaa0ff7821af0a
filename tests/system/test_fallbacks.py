"""The fallbacks, and the calls that only macOS has, against stand-ins that follow its manual."""

import contextlib
import ctypes
import errno
import fcntl
import os
import resource
import socket
import stat
import subprocess
from types import SimpleNamespace

import pytest

from bard import system
from bard.archive.backup import mounts
from bard.node.disk import SqliteDatabase
from bard.system import durability, files, mount_table, processes, sockets, xattrs
from bard.system.libc_xattrs import LibcXattrs
from tests import needs


@pytest.fixture(autouse=True)
def portable(monkeypatch):
    monkeypatch.setenv(system.SWITCH, "1")


@pytest.mark.parametrize(("value", "is_on"), [("1", True), ("0", False), ("", False)])
def test_the_switch_hides_what_the_system_offers(monkeypatch, value, is_on):
    monkeypatch.setenv(system.SWITCH, value)
    assert system.offered(os, "getpid") is (None if is_on else os.getpid)


def test_a_secret_is_in_a_pipe_and_gone_afterwards():
    with files.path_to_secret(b"key") as path, open(path, "rb") as file:
        assert stat.S_ISFIFO(os.fstat(file.fileno()).st_mode)
        assert file.read() == b"key"
    assert not os.path.exists(path)


@pytest.mark.parametrize(
    ("failure", "calls"),
    [(None, ["full"]), (errno.ENOTSUP, ["full", "plain"]), (errno.EIO, ["full", "raised"])],
)
def test_a_full_flush_gives_way_to_fsync_only_where_it_is_not_offered(monkeypatch, failure, calls):
    made = []

    def control(fd, request):
        made.append("full" if (fd, request) == (7, 51) else "other")
        if failure:
            raise OSError(failure, "no")

    monkeypatch.setattr(durability, "fcntl", SimpleNamespace(F_FULLFSYNC=51, fcntl=control))
    monkeypatch.setattr(os, "fsync", lambda fd: made.append("plain"))
    try:
        durability.flush(7)
    except OSError:
        made.append("raised")
    assert made == calls


def test_a_nodes_database_asks_for_full_flushes(tmp_path):
    database = SqliteDatabase(tmp_path / "state.db")
    for pragma in ("fullfsync", "checkpoint_fullfsync"):
        assert database.execute(f"PRAGMA {pragma}").fetchone() == (1,)
    database.close()


def test_on_macos_a_folders_path_comes_from_the_kernel(monkeypatch):
    monkeypatch.setattr(fcntl, "F_GETPATH", 50, raising=False)
    monkeypatch.setattr(fcntl, "fcntl", lambda fd, _, room: b"/Users/a b".ljust(len(room), b"\0"))
    assert files.path_at(7, b"link") == b"/Users/a b/link"


def test_unlocking_a_folder_spares_a_symlinks_target(tmp_path):
    (tmp_path / "folder").mkdir(0o500)
    (tmp_path / "link").symlink_to("folder")
    parent = os.open(tmp_path, os.O_RDONLY)
    with contextlib.suppress(OSError):
        files.set_folder_mode(parent, b"link", 0o777)
    assert stat.S_IMODE((tmp_path / "folder").stat().st_mode) == 0o500
    files.set_folder_mode(parent, b"folder", 0o700)
    assert stat.S_IMODE((tmp_path / "folder").stat().st_mode) == 0o700
    os.close(parent)


def test_extended_attributes_go_through_the_c_library(tmp_path):
    (tmp_path / "file").touch()
    (tmp_path / "link").symlink_to("file")
    path = bytes(tmp_path / "file")
    with open(path) as file:
        xattrs.write(path, b"user.a", b"\0one")
        xattrs.write(file.fileno(), b"user.empty", b"")
        assert {b"user.a", b"user.empty"} <= set(xattrs.names(file.fileno()))
        assert xattrs.read(file.fileno(), b"user.a") == b"\0one"
    assert xattrs.read(path, b"user.empty") == b""
    assert b"user.a" not in xattrs.names(bytes(tmp_path / "link"))
    with pytest.raises(ValueError, match="null"):
        xattrs.remove(path, b"user.a\0b")
    xattrs.remove(path, b"user.a")
    with pytest.raises(OSError) as caught:
        xattrs.read(path, b"user.a")
    assert caught.value.errno == xattrs.NO_SUCH_ATTRIBUTE


def macos_libc(fork, options_seen):
    """C functions with the prototypes of macOS, for a file that has only a resource fork."""
    text, room, size_t, number = ctypes.c_char_p, ctypes.c_void_p, ctypes.c_size_t, ctypes.c_int

    def give(data, buffer, size, options):
        options_seen.add(options)
        if buffer:
            ctypes.memmove(buffer, data := bytes(data[:size]), len(data))
        return len(data)

    def put(_, name, value, size, position, options):
        options_seen.add(options)
        fork[position : position + size] = ctypes.string_at(value, size)
        return 0

    def remove(_, name, options):
        options_seen.add(options)
        fork.clear()
        return 0

    value = (text, room, size_t, ctypes.c_uint32, number)
    calls = {
        "list": (lambda _, *rest: give(b"com.apple.ResourceFork\0", *rest), (room, size_t, number)),
        "get": (lambda _, name, to, size, at, options: give(fork[at:], to, size, options), value),
        "set": (put, value),
        "remove": (remove, (text, number)),
    }
    libc = SimpleNamespace()
    for verb, (function, types) in calls.items():
        for prefix, first in (("", text), ("f", number)):
            prototype = ctypes.CFUNCTYPE(ctypes.c_ssize_t, first, *types)
            setattr(libc, f"{prefix}{verb}xattr", prototype(function))
    return libc


@pytest.mark.parametrize(("where", "options"), [(b"path", 1), (7, 0)])
def test_on_macos_a_resource_fork_is_replaced_whole_and_no_symlink_followed(where, options):
    seen = set()
    attributes = LibcXattrs(macos_libc(bytearray(b"a long old fork"), seen), is_macos=True)
    [name] = attributes.names(where)
    attributes.write(where, name, b"new\0")
    assert attributes.read(where, name) == b"new\0"
    assert seen == {options}


@needs.tools("mount")
def test_the_program_mount_gives_the_mount_table():
    assert b"/" in {one.path for one in mount_table.mounts()}


@pytest.mark.parametrize(
    ("path", "is_true"),
    [
        (b"/Users/ann/a", True),
        (b"/volumes/card (2)/a", False),
        (b"/Volumes/CARD (2)x/a", True),
        (b"/Volumes/on air/a", False),
        (b"/mnt/a b/c", False),
    ],
)
def test_a_file_system_without_ctime_is_known_by_its_mount_point(monkeypatch, path, is_true):
    listing = (
        b"/dev/disk3s1s1 on / (apfs, sealed, local, read-only, journaled)\n"
        b"/dev/disk4s1 on /Volumes/CARD (2) (exfat, local, nodev, nosuid)\n"
        b"//ann@nas/x on /Volumes/on air (smbfs, nodev, mounted by ann)\n"
        b"host: on /mnt/a b type fuse.sshfs (rw,nosuid)\n"
    )
    monkeypatch.setattr(mounts, "mounts", lambda: mount_table.parse_listing(listing))
    assert mounts.has_true_ctime(5, path) is is_true


def test_keepalives_alone_end_a_silent_connection_in_time():
    with socket.socket() as connection:
        sockets.watch_for_silence(connection, 60, 10, 90)
        assert connection.getsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE)
        assert connection.getsockopt(socket.IPPROTO_TCP, socket.TCP_KEEPCNT) == 3


@pytest.mark.parametrize(("hard", "granted"), [(resource.RLIM_INFINITY, 8192), (4000, 4000)])
def test_the_limit_on_open_files_rises_as_far_as_it_may(monkeypatch, hard, granted):
    limits = [(256, hard)]

    def set_limit(_, wanted):
        if wanted[0] > 10_240:
            raise ValueError("current limit exceeds maximum limit")
        limits.append(wanted)

    monkeypatch.setattr(resource, "getrlimit", lambda _: limits[-1])
    monkeypatch.setattr(resource, "setrlimit", set_limit)
    processes.allow_open_files(16_384)
    assert limits[-1] == (granted, hard)


@needs.tools("ps")
def test_ps_tells_whether_a_process_has_ended():
    with subprocess.Popen(["cat"], stdin=subprocess.PIPE) as child:
        assert not processes.has_ended(child.pid)
    assert processes.has_ended(child.pid)
