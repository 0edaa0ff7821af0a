"""Moving through folders by descriptor: at any depth and width, and never through a symlink."""

import os
import sys
from collections.abc import Iterator
from contextlib import closing
from itertools import chain, islice

from bard.archive.cache import scratch_database
from bard.archive.tree import is_within, join, split
from bard.system.files import open_after_lease

FOLDER_FLAGS = os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW
# O_NONBLOCK, so that a file swapped for a FIFO cannot make the open hang.
READ_FLAGS = os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK | os.O_NOCTTY
_OPEN_FOLDERS = 64
_NAMES_IN_MEMORY = 20_000


def open_to_read(folder_fd: int | None, name: bytes, flags: int = 0) -> int:
    """Open a file, and wait if another process holds a lease on it. Never waits for a FIFO.

    The kernel ends a lease that is not given up after `fs.lease-break-time`, 45 s by default.
    """
    try:
        return os.open(name, READ_FLAGS | flags, dir_fd=folder_fd)
    except BlockingIOError:
        return open_after_lease(folder_fd, name, READ_FLAGS | flags)


def subfolders(fd: int) -> set[bytes]:
    """The names of the folders in a folder. Most file systems tell without a look at any."""
    names = set()
    with os.scandir(fd) as listing:
        for item in listing:
            try:
                if item.is_dir(follow_symlinks=False):
                    names.add(os.fsencode(item.name))
            except OSError:
                continue
    return names


class FolderCursor:
    """A position below a root folder. Only the root and the deepest folders are held open."""

    def __init__(self, root_fd: int, path: bytes = b"") -> None:
        """A root with a `path` of its own serves `enter` and `leave`, but not `go_to`."""
        self.path = path
        self._names: list[bytes] = []
        self._fds = {0: root_fd}  # by depth

    @property
    def fd(self) -> int:
        """A descriptor of the current folder, which is reopened if it is no longer held."""
        depth = len(self._names)
        if depth not in self._fds:
            for level in range(max(self._fds), depth):
                fd = os.open(self._names[level], FOLDER_FLAGS, dir_fd=self._fds[level])
                self._hold(level + 1, fd)
        return self._fds[depth]

    def enter(self, name: bytes, fd: int) -> None:
        """Step into a folder that the caller has opened. The cursor closes `fd`."""
        self._names.append(name)
        self.path = join(self.path, name)
        self._hold(len(self._names), fd)

    def leave(self) -> None:
        self._release(len(self._names))
        self._names.pop()
        self.path = self.path.rpartition(b"/")[0]

    def go_to(self, path: bytes) -> int:
        """Move to a folder, and return a descriptor that is valid until the next move."""
        if path != self.path:
            while not is_within(path, [self.path]):
                self.leave()
            for name in split(path)[len(self._names) :]:
                self.enter(name, os.open(name, FOLDER_FLAGS, dir_fd=self.fd))
        return self.fd

    def close(self) -> None:
        while self._fds:
            os.close(self._fds.popitem()[1])

    def _hold(self, depth: int, fd: int) -> None:
        self._fds[depth] = fd
        if depth > _OPEN_FOLDERS:
            self._release(depth - _OPEN_FOLDERS)

    def _release(self, depth: int) -> None:
        if depth in self._fds:
            os.close(self._fds.pop(depth))


def sorted_names(fd: int) -> Iterator[bytes]:
    """A folder's names in byte order, read at once. A huge listing is sorted on disk."""
    with os.scandir(fd) as listing:
        encoding = sys.getfilesystemencoding()
        names = (item.name.encode(encoding, "surrogateescape") for item in listing)
        head = list(islice(names, _NAMES_IN_MEMORY))
        if len(head) < _NAMES_IN_MEMORY:
            return iter(sorted(set(head)))
        db = scratch_database()
        try:
            db.execute("CREATE TABLE names (name BLOB)")
            db.executemany("INSERT INTO names VALUES (?)", zip(chain(head, names)))
        except BaseException:
            db.close()
            raise

    def from_disk() -> Iterator[bytes]:
        with closing(db):
            for (name,) in db.execute("SELECT name FROM names GROUP BY name ORDER BY name"):
                yield name

    return from_disk()
