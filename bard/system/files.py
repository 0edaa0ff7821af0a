"""Calls on files and descriptors that not every system has."""

import errno
import fcntl
import os
import resource
import stat
import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

from bard.system import offered, uses_linux

_PROC = b"/proc/self/fd"
_MACOS_PATH_BYTES = 1024
_LEASE_TRIES, _LEASE_PAUSE_S = 1000, 0.05  # longer than a kernel lets a broken lease last


@cache
def _has_proc() -> bool:
    return os.path.isdir(_PROC)


def _can_pin() -> bool:
    """Whether a file can be held without opening it, and then be reached through /proc."""
    return offered(os, "O_PATH") is not None and _has_proc()


@contextmanager
def path_to_secret(data: bytes) -> Iterator[bytes]:
    """Yield a path from which up to 4 KiB can be read once. It names a pipe, and so no disk."""
    reader, writer = os.pipe()
    try:
        with open(writer, "wb") as pipe:
            pipe.write(data)
        yield b"%s/%d" % (_PROC if uses_linux() and _has_proc() else b"/dev/fd", reader)
    finally:
        os.close(reader)


def path_at(folder_fd: int, name: bytes) -> bytes:
    """A path to `name`, for the calls that take no `dir_fd`.

    Only with /proc is it always short. Elsewhere making or using it may raise ENAMETOOLONG.
    """
    if uses_linux() and _has_proc():
        return b"%s/%d/%s" % (_PROC, folder_fd, name)
    if (get_path := getattr(fcntl, "F_GETPATH", None)) is not None:
        try:
            folder = fcntl.fcntl(folder_fd, get_path, bytes(_MACOS_PATH_BYTES)).partition(b"\0")[0]
        except OSError as error:
            if error.errno != errno.ENOSPC:  # in the buffer, not on the disk
                raise
            raise OSError(errno.ENAMETOOLONG, os.strerror(errno.ENAMETOOLONG)) from None
    else:
        folder = os.readlink(b"/dev/fd/%d" % folder_fd)
    return os.path.join(folder, name)


class NamelessFiles:
    """Files in one folder that get a name once they are whole. That is cheaper than a rename."""

    def __init__(self, folder_fd: int) -> None:
        self._folder_fd = folder_fd
        self._flag = offered(os, "O_TMPFILE") if _has_proc() else None

    def create(self) -> int | None:
        """Open a new file for writing. None if this system or file system has no such files."""
        if self._flag:
            try:
                return os.open(b".", self._flag | os.O_WRONLY, 0o600, dir_fd=self._folder_fd)
            except OSError:
                self._flag = None
        return None

    def link(self, fd: int, name: bytes) -> None:
        """Give a file its name, which must be free."""
        os.link(b"%s/%d" % (_PROC, fd), name, dst_dir_fd=self._folder_fd)


def keep_access_time_flag() -> int:
    """The flag for `os.open` that spares a file's access time, or 0."""
    return offered(os, "O_NOATIME") or 0


def pass_through_flag() -> int:
    """The flag for `os.open` that opens a folder which may be entered but not listed, or 0."""
    return offered(os, "O_PATH") or offered(os, "O_SEARCH") or 0


def open_after_lease(folder_fd: int | None, name: bytes, flags: int) -> int:
    """Open a file once another process has given up its lease. Never waits for a FIFO.

    `flags` must hold `O_NONBLOCK` and `O_NOFOLLOW`.
    """
    if _can_pin():
        with _pinned(folder_fd, name, 0) as path:
            if stat.S_ISREG(os.stat(path).st_mode):
                return os.open(path, flags & ~(os.O_NONBLOCK | os.O_NOFOLLOW))
    for _ in range(_LEASE_TRIES):
        try:
            return os.open(name, flags, dir_fd=folder_fd)
        except BlockingIOError:
            time.sleep(_LEASE_PAUSE_S)
    raise OSError(errno.EAGAIN, "Another program keeps it to itself")


def set_folder_mode(parent_fd: int, name: bytes, mode: int) -> None:
    """Change the mode of a folder that cannot be opened, and never that of a symlink's target."""
    if _can_pin():
        with _pinned(parent_fd, name, os.O_DIRECTORY) as path:
            os.chmod(path, mode)
        return
    try:
        os.chmod(name, mode, dir_fd=parent_fd, follow_symlinks=False)
    except (NotImplementedError, ValueError):  # how Python words the C library's refusal
        raise OSError(errno.ENOTSUP, "This system cannot safely change its mode") from None


@contextmanager
def _pinned(folder_fd: int | None, name: bytes, flags: int) -> Iterator[bytes]:
    """Yield a path that keeps to what has this name now, whatever is renamed meanwhile."""
    fd = os.open(name, offered(os, "O_PATH") | os.O_NOFOLLOW | flags, dir_fd=folder_fd)
    try:
        yield b"%s/%d" % (_PROC, fd)
    finally:
        os.close(fd)


def make_node(folder_fd: int, name: bytes, mode: int, device: int) -> None:
    """Make a FIFO, socket or device. Before macOS 13 these calls take no `dir_fd`."""
    if offered(os, "mknod") in os.supports_dir_fd:
        os.mknod(name, mode, device, dir_fd=folder_fd)
    elif stat.S_ISFIFO(mode):
        os.mkfifo(path_at(folder_fd, name), stat.S_IMODE(mode))
    else:
        os.mknod(path_at(folder_fd, name), mode, device)


def next_data(fd: int, start: int) -> tuple[int, int]:
    """Where the first data from `start` on begins and ends. Raises ENXIO if there is none.

    Only Linux is asked. A hole wrongly reported would be saved as zeros, while one that is missed
    costs only time.
    """
    if not uses_linux() or not hasattr(os, "SEEK_DATA"):
        raise OSError(errno.ENOTSUP, "This system does not tell where the holes are")
    start = os.lseek(fd, start, os.SEEK_DATA)
    return start, os.lseek(fd, start, os.SEEK_HOLE)


def blocks_read() -> int:
    """How much this process has had to read from disks. It grows when a file was not cached."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_inblock


def read_soon(folder_fd: int, name: bytes, flags: int) -> None:
    """Have the kernel start to read a file into its cache, where it takes such a hint."""
    if (advise := offered(os, "posix_fadvise")) is not None:
        fd = os.open(name, flags, dir_fd=folder_fd)
        try:
            advise(fd, 0, 0, os.POSIX_FADV_WILLNEED)
        finally:
            os.close(fd)


def read_into(fd: int, room: memoryview, position: int) -> int:
    """Read from `position` into `room`, and return how many bytes came."""
    if (read_vector := offered(os, "preadv")) is not None:
        return int(read_vector(fd, [room], position))
    data = os.pread(fd, len(room), position)
    room[: len(data)] = data
    return len(data)
