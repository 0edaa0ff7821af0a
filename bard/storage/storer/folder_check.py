"""Finds where a folder and its index differ, in pages and in constant memory.

A folder lists its files in no order, so the two cannot be merged. Each path is read as a number
instead, and added to one of many sums for the folder and taken off for the index. Only the paths of
the sums that do not come to nothing are then looked at one by one.
"""

from collections import defaultdict
from collections.abc import AsyncIterator, Callable, Sequence
from functools import partial
from itertools import islice
from typing import TypeVar

from bard.storage import paging
from bard.storage.host import Host

T = TypeVar("T")

_SUMS = 4093


def _number(path: str) -> int:
    return int.from_bytes(path.encode(errors="surrogateescape"))


def key_in(path: str) -> bytes:
    """The shard's key that a file is named after; nothing if it is named otherwise."""
    try:
        return bytes.fromhex(path.rpartition("/")[2])
    except ValueError:
        return b""


class FolderCheck:
    """Call `compare` first. All methods raise `OSError`, and none changes anything."""

    def __init__(
        self, host: Host, folder: str, indexed: Callable[[], AsyncIterator[list[str]]]
    ) -> None:
        """`indexed` yields the paths that the index has, by pages."""
        self._host = host
        self._folder = folder
        self._indexed = indexed
        self._unequal: set[int] = set()
        self._is_large = False
        self.has_files = False

    async def run(self, work: Callable[[], T]) -> T:
        """Do work on the disk: in a thread, once the folder has turned out to be large."""
        return await self._host.offload(work) if self._is_large else work()

    async def _files(self) -> AsyncIterator[list[str]]:
        paths = iter(self._host.files.walk(self._folder))
        while page := await self.run(lambda: [*islice(paths, paging.READ_ROWS)]):
            self._is_large |= len(page) == paging.READ_ROWS
            self.has_files = True
            yield page

    async def compare(self) -> None:
        sums: dict[int, int] = defaultdict(int)
        for sign, side in ((1, self._files), (-1, self._indexed)):
            async for page in side():
                for number in map(_number, page):
                    sums[number % _SUMS] += sign * number
        self._unequal = {place for place, total in sums.items() if total}

    async def _suspects(
        self, side: Callable[[], AsyncIterator[list[str]]]
    ) -> AsyncIterator[list[str]]:
        if self._unequal:
            async for page in side():
                paths = [path for path in page if _number(path) % _SUMS in self._unequal]
                for at in range(0, len(paths), size := paging.WRITE_ROWS):
                    yield paths[at : at + size]
                    if len(paths) > size:
                        await paging.pause(self._host.database)

    async def gone(self) -> AsyncIterator[list[str]]:
        """Yield batches of the paths that the index has, and the folder lacks."""
        async for paths in self._suspects(self._indexed):
            if missing := await self.run(partial(self._missing, paths)):
                yield missing

    def _missing(self, paths: Sequence[str]) -> list[str]:
        missing = []
        for path in paths:
            try:
                self._host.files.read(path, 0)
            except FileNotFoundError:
                missing.append(path)
            except OSError:
                continue  # unreadable is not lost
        return missing

    async def unknown(self, is_known: Callable[[str], bool]) -> AsyncIterator[str]:
        """Yield the files that the index lacks."""
        async for paths in self._suspects(self._files):
            for path in paths:
                if not is_known(path):
                    yield path
