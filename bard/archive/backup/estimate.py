"""How many bytes a backup has to go through, for its progress bar.

The count runs in a process of its own at the lowest priority. A thread would take the interpreter
lock from the backup at every file.
"""

import os
import pickle
import stat
import subprocess
import sys
import threading
from collections.abc import Callable, Collection, Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path

from bard.archive.backup.excludes import Excludes
from bard.archive.backup.sources import PlacedSource
from bard.archive.folders import FOLDER_FLAGS, FolderCursor
from bard.archive.tree import join

DELAY_S = 1.0  # a backup that ends sooner is not counted at all


def total_bytes(sources: list[PlacedSource], excludes: Excludes, own: Collection[Path]) -> int:
    """Add up the files that a backup would save, less those named in an excluded folder."""
    skipped, total = set(), 0
    for folder in own:
        with suppress(OSError):
            status = folder.stat()
            skipped.add((status.st_dev, status.st_ino))
    for source in sources:
        with suppress(OSError):
            status = os.lstat(source.typed)
            if stat.S_ISREG(status.st_mode):
                total += status.st_size
            elif stat.S_ISDIR(status.st_mode):
                total += sum(_sizes_below(source, excludes, skipped))
    return total


def _sizes_below(
    source: PlacedSource, excludes: Excludes, skipped: set[tuple[int, int]]
) -> Iterator[int]:
    is_excluded, limit, folders = excludes.below(source), excludes.larger_than, [b""]

    def look_at(item: os.DirEntry[str], folder: bytes) -> int:
        """A file's size. A folder to be entered is noted."""
        path = join(folder, os.fsencode(item.name))
        if is_excluded and is_excluded(path, lambda _: item.is_dir(follow_symlinks=False)):
            return 0
        status = item.stat(follow_symlinks=False)
        if stat.S_ISREG(status.st_mode):
            return status.st_size if limit is None or status.st_size <= limit else 0
        is_near = excludes.devices is None or status.st_dev in excludes.devices
        is_own = (status.st_dev, status.st_ino) in skipped
        if stat.S_ISDIR(status.st_mode) and is_near and not is_own:
            folders.append(path)
        return 0

    with closing(FolderCursor(os.open(source.typed, FOLDER_FLAGS))) as cursor:
        while folders:
            with suppress(OSError):
                if excludes.marker_in(fd := cursor.go_to(folder := folders.pop())):
                    continue
                with os.scandir(fd) as listing:
                    for item in listing:
                        with suppress(OSError):
                            yield look_at(item, folder)


@contextmanager
def estimating(
    sources: list[PlacedSource],
    excludes: Excludes,
    own: Collection[Path],
    tell: Callable[[int], None],
) -> Iterator[None]:
    """Count while the block runs, and `tell` the total from another thread, if it comes in time."""
    job = pickle.dumps((sources, excludes, list(own)))
    is_over, starting = threading.Event(), threading.Lock()
    counters: list[subprocess.Popen[bytes]] = []

    def count() -> None:
        is_over.wait(DELAY_S)
        with suppress(OSError, ValueError):  # The backup does as well without.
            with starting:
                if is_over.is_set():
                    return
                command, pipe = [sys.executable, "-P", "-m", __name__], subprocess.PIPE
                counters.append(
                    subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=subprocess.DEVNULL)
                )
            tell(int(counters[0].communicate(job)[0]))

    threading.Thread(target=count, name="estimate", daemon=True).start()
    try:
        yield
    finally:
        with starting:
            is_over.set()
        for counter in counters:
            counter.kill()  # and not waited for: it may hang on a dead server


if __name__ == "__main__":
    os.nice(19)
    print(total_bytes(*pickle.load(sys.stdin.buffer)))
