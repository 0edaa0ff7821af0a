"""Content-defined chunking. The cuts depend on the file's bytes and on the member's key."""

import errno
import mmap
import os
from collections.abc import Callable, Iterator

from pyfastcdc import FastCDC

from bard.system import files

MIN_BYTES = 128 << 10
AVERAGE_BYTES = 512 << 10
MAX_BYTES = 2 << 20
_BUFFER_BYTES = 8 << 20


def data_ranges(fd: int, start: int, end: int) -> Iterator[tuple[int, int]]:
    """The stretches between `start` and `end` that are not holes."""
    while start < end:
        try:
            start, stop = files.next_data(fd, start)
            stop = min(stop, end)
        except OSError as error:
            if error.errno == errno.ENXIO:
                return
            stop = end  # This file system does not tell, so everything is data.
        if start >= end:
            return
        stop = stop if stop > start else end
        yield start, stop
        start = stop


class Chunker:
    """Cuts files and streams into chunks.

    It reads through one buffer, so a chunk is valid only until the next is asked for.
    """

    def __init__(self, seed: int) -> None:
        self._cdc = FastCDC(
            AVERAGE_BYTES, min_size=MIN_BYTES, max_size=MAX_BYTES, normalized_chunking=1, seed=seed
        )
        self._buffer = memoryview(mmap.mmap(-1, _BUFFER_BYTES, flags=mmap.MAP_PRIVATE))

    def cut_file(self, fd: int, status: os.stat_result) -> Iterator[memoryview | int]:
        """The file's chunks, with the length of each hole in its place."""
        size = status.st_size
        if status.st_blocks * 512 >= size or size <= 4096:
            # Files in /proc and /sys misstate their size, and a growing one must end somewhere.
            yield from self._cut_range(fd, 0, size + _BUFFER_BYTES)
            return
        position = 0
        for start, end in data_ranges(fd, 0, size):
            if start > position:
                yield start - position
            position = start
            for chunk in self._cut_range(fd, start, end):
                position += len(chunk)
                yield chunk
        if position < size:
            yield size - position

    def cut_stream(self, fd: int) -> Iterator[memoryview]:
        return self._cut(lambda room: os.readv(fd, [room]))

    def _cut_range(self, fd: int, position: int, end: int) -> Iterator[memoryview]:
        def read_into(room: memoryview) -> int:
            nonlocal position
            count = files.read_into(fd, room[: end - position], position) if position < end else 0
            position += count
            return count

        return self._cut(read_into)

    def _cut(self, read_into: Callable[[memoryview], int]) -> Iterator[memoryview]:
        buffer, filled = self._buffer, 0
        while True:
            count = read_into(buffer[filled:])
            filled += count
            if count == 0:
                break
            if filled < _BUFFER_BYTES:
                continue
            # A cut is final only with MAX_BYTES in view, so the tail waits for the next read.
            used = 0
            for chunk in self._cdc.cut_buf(buffer):
                yield buffer[used : used + chunk.length]
                used += chunk.length
                if filled - used < MAX_BYTES:
                    break
            filled -= used
            buffer[:filled] = buffer[used:]
        if filled > MIN_BYTES:
            for chunk in self._cdc.cut_buf(buffer[:filled]):
                yield buffer[chunk.offset : chunk.offset + chunk.length]
        elif filled:
            yield buffer[:filled]
