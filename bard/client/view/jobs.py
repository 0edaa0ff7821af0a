"""Calls to the store, made on other threads so that no caller waits without end."""

import threading
import time
from collections.abc import Callable, Hashable
from concurrent.futures import Future
from typing import Any, TypeVar

from bard.archive.workers import Workers
from bard.errors import BardError
from bard.units import format_duration

T = TypeVar("T")

_URGENT_THREADS = 16
_BACKGROUND_THREADS = 4
_WAKE_S = 0.2


class NoAnswer(BardError):
    """The wait for the store was given up. What was asked for may be sound."""


class Jobs:
    """Runs each job once for all who want it at the same time."""

    def __init__(self, patience_s: float) -> None:
        self.patience_s = patience_s
        self._urgent = Workers(_URGENT_THREADS)
        self._background = Workers(_BACKGROUND_THREADS)
        self._lock = threading.Lock()
        self._running: dict[Hashable, Future[Any]] = {}
        self._is_closed = False

    def start(self, key: Hashable, job: Callable[[], T], *, is_urgent: bool = True) -> Future[T]:
        """Begin a job, unless one with this key is under way. Only urgent ones may wait."""

        def run() -> T:
            try:
                return job()
            finally:
                with self._lock:
                    del self._running[key]

        with self._lock:
            if key not in self._running:
                self._running[key] = (self._urgent if is_urgent else self._background).submit(run)
            return self._running[key]

    def run(self, key: Hashable, job: Callable[[], T]) -> T:
        return self.wait(self.start(key, job))

    def running(self, key: Hashable) -> Future[Any] | None:
        return self._running.get(key)

    def wait(self, future: Future[T], patience_s: float | None = None) -> T:
        """Return a job's result. Raises `NoAnswer` if it takes too long, and after `close`."""
        patience_s = self.patience_s if patience_s is None else min(patience_s, self.patience_s)
        deadline_s = time.monotonic() + patience_s
        while not self._is_closed:
            try:
                future.exception(min(_WAKE_S, patience_s))
            except TimeoutError:
                if time.monotonic() < deadline_s:
                    continue
                raise NoAnswer(
                    f"Nothing arrived for {format_duration(self.patience_s * 1000)}. "
                    "See `bard status`; on a slow line, give a longer --timeout."
                ) from None
            return future.result()
        raise NoAnswer("The command is stopping.")

    def close(self) -> None:
        self._is_closed = True
        self._urgent.close()
        self._background.close()
