"""The memory in which a command hands objects to its own node, and gets them back."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

from bard.archive.store import MAX_OBJECT_BYTES
from bard.system.shared_memory import SharedMemory


class LentMemory:
    """A pool of buffers, for any thread. They go round, since fresh pages cost a copy each."""

    def __init__(self) -> None:
        self.is_usable = True  # until the system or the node turns out to have no use for it
        self._lock = threading.Lock()
        self._idle: list[SharedMemory] = []

    @contextmanager
    def lend(self) -> Iterator[SharedMemory | None]:
        """Yield a buffer, if there can be one.

        After a failure it is never lent again, since the node may yet write to it.
        """
        with self._lock:
            memory = self._idle.pop() if self._idle else None
        if memory is None and self.is_usable:
            try:
                memory = SharedMemory(MAX_OBJECT_BYTES)
            except OSError:
                self.is_usable = False
        if memory is None:
            yield None
            return
        try:
            yield memory
        except BaseException:
            memory.close()
            raise
        with self._lock:
            self._idle.append(memory)

    def close(self) -> None:
        with self._lock:
            while self._idle:
                self._idle.pop().close()
