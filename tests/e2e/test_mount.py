"""`bard mount` over real nodes and the kernel's FUSE."""

import os
import signal
import socket
import stat
import subprocess
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from ctypes.util import find_library

import pytest

from bard.client.repository import connect
from bard.lab.processes import BARD
from bard.system import is_portable
from tests import needs
from tests.archive.rig import MIB, describe, noise
from tests.e2e.conftest import BRISK, PATIENCE_S, moment, plain_environment, running_group
from tests.e2e.foreground import mounted, require_fuse

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def _module_group(tmp_path_factory):
    require_fuse()
    path = tmp_path_factory.mktemp("e2e") / "group"
    with running_group(path, settings=(*BRISK, "undo_window=1h")) as group:
        yield group


@pytest.fixture
def place(tmp_path):
    return tmp_path / "mount, here"


def copy_of(source, place, snapshot="latest"):
    return place / snapshot / source.relative_to("/")


def assert_no_difference(source, copy):
    result = subprocess.run(["diff", "-r", "--no-dereference", source, copy], capture_output=True)
    assert (result.returncode, result.stdout, result.stderr) == (0, b"", b"")


def kept_of(folder):
    """All that a restore brings back but the link count of folders, which a mount gives as 1."""
    return {
        path: (mode, time, owner, None if stat.S_ISDIR(mode) else links, *rest)
        for path, (mode, time, owner, links, *rest) in describe(folder).items()
    }


def add_odd_names(tree):
    for name in (b"\xfe", b"\xff", b"new\nline", b"-rf", b" ", b"back\\slash", b"n" * 255):
        (tree / os.fsdecode(name)).write_bytes(name)
    for name in ("Makefile", "makefile", "caf\u00e9", "cafe\u0301", "日本語"):
        (tree / name).write_text(name)
    os.symlink(b"x\xe9y", os.fsencode(tree / "odd link"))
    for name in ("second", "json/third"):
        os.link(tree / "Makefile", tree / name)
    (tree / "makefile").chmod(0o4755)
    os.utime(tree / "-rf", ns=(0, -1_000_000_001))
    os.utime(tree / " ", (0, 1 << 33))
    with suppress(OSError):  # where the file system has none
        os.setxattr(tree / "second", b"user.\xff", b"\0short")
        os.setxattr(tree / "json", "user.long", noise(2000))
        os.setxattr(tree / "json", "user.empty", b"")
    (tree / "many").mkdir()
    for number in range(700):
        (tree / "many" / str(number)).write_text(str(number))


@pytest.mark.parametrize("library", ["fuse3", "fuse"])
def test_a_tree_with_odd_names_reads_as_its_source_with_a_storer_dead(group, tree, place, library):
    if library == "fuse" and not find_library("fuse"):
        pytest.skip(needs.unable("libfuse 2, which this system no longer has"))
    add_odd_names(tree)
    group.bard("backup", tree)
    group.kill("node3")
    with mounted(place, home=group.path / "node1", FUSE_LIBRARY_NAME=library):
        copy = copy_of(tree, place)
        assert_no_difference(tree, copy)
        assert kept_of(copy) == kept_of(tree)
        inodes = [(copy / name).stat().st_ino for name in ("Makefile", "json/third", "makefile")]
        assert inodes[0] == inodes[1] != inodes[2]
        with pytest.raises(OSError, match="Read-only"):
            (copy / "empty").write_text("no")
        assert not (copy / "absent").exists()
    assert not place.exists()


@pytest.mark.skipif(is_portable(), reason=needs.unable("holes, with the fallbacks forced"))
def test_special_files_holes_and_a_path_past_4096_bytes(group, tmp_path, place, monkeypatch):
    def descend(top, makes):
        fd = os.open(top, os.O_RDONLY)
        for _ in range(1500):
            if makes:
                os.mkdir("deep", dir_fd=fd)
            fd, parent = os.open("deep", os.O_RDONLY, dir_fd=fd), fd
            os.close(parent)
        return fd

    source = tmp_path / "source"
    source.mkdir()
    monkeypatch.chdir(source)
    os.mkfifo("pipe")
    with closing(socket.socket(socket.AF_UNIX)) as server, open("sparse", "wb") as sparse:
        server.bind("socket")
        sparse.write(b"start")
        sparse.truncate(10 << 30)
    try:
        os.symlink("leaf", "link", dir_fd=(bottom := descend(source, makes=True)))
        os.close(bottom)
        group.bard("backup", source, member="node2")
    finally:
        subprocess.run(["rm", "-rf", source / "deep"], check=True)
    with mounted(place, home=group.path / "node2", FUSE_LIBRARY_NAME="fuse3"):
        copy = copy_of(source, place)
        assert stat.S_ISFIFO((copy / "pipe").stat().st_mode)
        assert stat.S_ISSOCK((copy / "socket").stat().st_mode)
        with (copy / "sparse").open("rb") as sparse:
            assert sparse.read(7) == b"start\0\0"
            assert os.pread(sparse.fileno(), 9, (10 << 30) - 3) == bytes(3)
            assert os.fstat(sparse.fileno()).st_blocks * 512 < MIB
            assert 5 <= os.lseek(sparse.fileno(), 0, os.SEEK_HOLE) < MIB
            assert os.lseek(sparse.fileno(), 2, os.SEEK_DATA) == 2
            with pytest.raises(OSError, match="No such device or address"):
                os.lseek(sparse.fileno(), MIB, os.SEEK_DATA)
        bottom = descend(copy, makes=False)
        assert os.readlink("link", dir_fd=bottom) == "leaf"
        os.close(bottom)


def test_it_works_from_a_device_and_from_a_kit_alone_as_of_a_time(group, tree, tmp_path, place):
    code = group.bard("device", "add", "laptop", member="node4").stdout.strip()
    group.bard("device", "join", code, member="laptop")
    with mounted(place, home=group.path / "laptop"):
        assert sorted(os.listdir(place)) == ["by-date", "snapshots"]
        first = group.json("backup", tree, member="node4")["id"]
        group.wait_for(lambda: os.listdir(place / "snapshots") == [first])
        assert_no_difference(tree, copy_of(tree, place, f"snapshots/{first[:8]}"))
        [dated] = (place / "by-date").iterdir()
        assert dated.resolve() == (place / "latest").resolve() == place / "snapshots" / first
        then = moment()
        second = group.json("backup", tree / "json", member="node4")["id"]
        group.wait_for(lambda: (place / "latest").resolve().name == second)
    group.bard("forget", first, "--prune", member="node4")
    group.kill("node4")
    kit = ("--kit", group.path / "kits/node4.kit")
    with mounted(place, *kit, home=tmp_path / "no home"):
        assert_no_difference(tree / "json", copy_of(tree / "json", place))
    with mounted(place, *kit, "--as-of", then, home=tmp_path / "no home"):
        assert_no_difference(tree, copy_of(tree, place))


def test_a_lost_pack_fails_one_file_and_a_frozen_node_stops_no_unmount(group, tmp_path, place):
    source, home, packs = tmp_path / "source", group.home("node5"), {}
    source.mkdir()
    with closing(connect(home)) as node:
        for name in ("lost", "sound", "stuck"):
            (source / name).write_bytes(noise(100_000, name))
            group.bard("backup", source, member="node5")
            [packs[name]] = {one.name for one in node.list("data/")} - set(packs.values())
        node.delete(packs["lost"])
    with mounted(place, home=home.path) as mount, ThreadPoolExecutor(1) as pool:
        copy = copy_of(source, place).resolve()
        with pytest.raises(OSError, match="Input/output error"):
            (copy / "lost").read_bytes()
        assert "source/lost: " in mount.said()
        assert (copy / "sound").read_bytes() == noise(100_000, "sound")
        with (copy / "stuck").open("rb", buffering=0) as stuck:
            os.kill(pid := home.running_pid(), signal.SIGSTOP)
            try:
                reading = pool.submit(stuck.read)
                mount.terminate()
                assert mount.wait(PATIENCE_S) == 0
            finally:
                os.kill(pid, signal.SIGCONT)
            assert isinstance(reading.exception(PATIENCE_S), OSError)


def test_a_folder_that_will_not_do_is_explained(group, tmp_path, place, monkeypatch):
    def refusal(folder):
        return group.bard("mount", folder, codes=(1,)).stderr

    (tmp_path / "file").touch()
    assert "is not empty" in refusal(tmp_path)
    assert "is not a folder" in refusal(tmp_path / "file")
    with mounted(place, home=group.path / "node1") as mount:
        assert "already" in refusal(place)
        mount.kill()
        mount.wait()
        assert "was killed" in refusal(place)
        subprocess.run(["fusermount3", "-u", place], check=True)
    monkeypatch.chdir(tmp_path)
    with mounted("made for it", home=group.path / "node1") as mount:
        assert os.readlink(f"/proc/{mount.pid}/cwd") == str(tmp_path)
        subprocess.run(["fusermount3", "-u", "-z", "made for it"], check=True)
        assert mount.wait(PATIENCE_S) == 0
        assert mount.said().count("\n") == 1
    assert not os.path.exists("made for it")


@pytest.mark.parametrize(
    ("lack", "advice"),
    [({"FUSE_LIBRARY_NAME": "absent"}, "install fuse3"), ({"PYTHONPATH": "hidden"}, "bard[mount]")],
)
def test_without_fuse_it_says_what_to_install(tmp_path, lack, advice):
    (tmp_path / "hidden").mkdir()
    (tmp_path / "hidden/mfusepy.py").write_text("raise ImportError")
    command, environment = [*BARD, "mount", "here"], plain_environment() | lack
    result = subprocess.run(command, capture_output=True, text=True, env=environment, cwd=tmp_path)
    assert result.returncode == 1
    assert advice in result.stderr
