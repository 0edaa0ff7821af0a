"""A file that a running node reads again whenever it has changed."""

from collections.abc import Callable
from pathlib import Path
from typing import Generic, TypeVar

from bard.errors import BardError

T = TypeVar("T")


class WatchedFile(Generic[T]):
    """While the file cannot be read, its last good content stays in force."""

    def __init__(self, path: Path, read: Callable[[Path], T], initial: T) -> None:
        self._path = path
        self._read = read
        self._content = initial
        self._stamp: object = ()
        self.trouble = ""

    def get(self) -> T:
        try:
            found = self._path.stat()
            stamp: object = (found.st_ino, found.st_size, found.st_mtime_ns, found.st_ctime_ns)
        except OSError:
            stamp = None
        if stamp != self._stamp:
            self._stamp, self.trouble = stamp, ""
            try:
                self._content = self._read(self._path)
            except BardError as error:
                self.trouble = str(error)
        return self._content
