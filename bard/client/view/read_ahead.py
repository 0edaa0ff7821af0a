"""Fetching what will be read next.

A backup fills its packs in the order of a walk, so the chunks after a place in the tree lie in a
few packs. How far to look grows with what was read in a row. One look into a file, or into the
start of each of many files, therefore fetches nothing ahead.
"""

import time
from collections.abc import Iterator
from functools import partial

from bard.archive.records import Type
from bard.client.view.chunks import Chunks
from bard.client.view.jobs import Jobs
from bard.client.view.pages import Pages
from bard.client.view.place import Place
from bard.client.view.recent import Recent

WINDOW_BYTES = 32 << 20
_LEAST_RUN_BYTES = 1 << 20
_FILE_CREDIT_BYTES = 128 << 10  # what a whole file adds to a run, however small it is
_ENTRY_BYTES = 2048  # what an entry takes of the window at least, which bounds the walk
_SAMPLE_BYTES = 64 << 10  # one chunk of so many bytes is looked up in the index
_SLACK_BYTES = 1 << 20  # the kernel's requests overtake each other
_PAUSE_S = 10.0


class ReadAhead:
    """Is told of every read. Its counters take no lock, since a race only shifts a guess."""

    def __init__(self, chunks: Chunks, pages: Pages, jobs: Jobs) -> None:
        self._chunks = chunks
        self._pages = pages
        self._jobs = jobs
        self._runs = Recent[int, tuple[int, int]](64)  # by file: its last end, the bytes in a row
        self._whole_files = 0  # read in a row
        self._whole_bytes = 0
        self._last_s = 0.0
        self._planned_window = 0
        self._unplanned_bytes = 0

    def note(self, file: Place, start: int, end: int, size: int) -> None:
        now_s = time.monotonic()
        if now_s - self._last_s > _PAUSE_S:
            self._whole_files = self._whole_bytes = self._planned_window = 0
        self._last_s = now_s
        run = end - start if end - start == size else self._extend_run(file, start, end)
        if end == size and run >= size:
            self._whole_files += 1
            self._whole_bytes += max(size, _FILE_CREDIT_BYTES)
        # Only a reader that finishes its files is followed into the next ones.
        crosses = self._whole_files > 1 and (run >= size or run > _FILE_CREDIT_BYTES)
        earned = run + self._whole_bytes * crosses
        if earned < _LEAST_RUN_BYTES:
            return
        window = min(WINDOW_BYTES, 4 * earned)
        self._unplanned_bytes += max(end - start, _ENTRY_BYTES)
        is_due = self._unplanned_bytes >= window // 8 or window >= 2 * self._planned_window
        if is_due and not self._jobs.running(self):
            self._unplanned_bytes, self._planned_window = 0, window
            self._jobs.start(self, partial(self._plan, file, end, window, crosses))

    def _extend_run(self, file: Place, start: int, end: int) -> int:
        """Return how many bytes of the file were read in a row, with these."""
        key = hash(file.entry.content[0])
        last_end, run = self._runs.get(key) or (0, 0)
        run = end - start + (run if start and abs(start - last_end) <= _SLACK_BYTES else 0)
        self._runs.put(key, (end, run))
        return run

    def _plan(self, file: Place, start: int, window: int, crosses: bool) -> None:
        self._chunks.prefetch(self._samples(file, start, window, crosses))

    def _samples(
        self, file: Place, start: int, window: int, crosses: bool
    ) -> Iterator[tuple[bytes, int]]:
        """Yield some of the chunks in the window, each with the bytes since the one before."""
        passed = 0
        for chunk_id, size in self._ahead(file, start, crosses):
            passed += size
            window -= size
            if chunk_id and passed >= _SAMPLE_BYTES:
                yield chunk_id, passed
                passed = 0
            if window <= 0:
                return

    def _ahead(self, file: Place, start: int, crosses: bool) -> Iterator[tuple[bytes | None, int]]:
        """Yield the chunks after an offset in a file, and if it `crosses` those of later files."""
        for _, ref in self._pages.leaves(file.entry.content, start):
            yield ref.id, ref.size
        while crosses and (folder := file.parent):
            stack = [self._pages.entries_after(folder.entry.content, file.entry.name)]
            while stack:
                if (entry := next(stack[-1], None)) is None:
                    stack.pop()
                elif entry.type is Type.FILE and entry.content:
                    for _, ref in self._pages.leaves(entry.content, 0):
                        yield ref.id, max(ref.size, _ENTRY_BYTES)
                else:
                    yield None, _ENTRY_BYTES
                    stack.append(self._pages.entries_after(entry.content, b""))
            file = folder
