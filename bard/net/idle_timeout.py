"""A timeout that counts only time without progress."""

import asyncio
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager

_CHECKS = 4  # per timeout, so a stall is reported at most a quarter late


class _IdleTimer:
    """Checks for progress on a timer, and expires `timeout` when there has been none.

    It is a class because a closure that set its own timer would be a cycle, and keep the task's
    payload alive.
    """

    def __init__(self, seconds: float, moved_at: Callable[[], float], timeout: asyncio.Timeout):
        self._seconds = seconds
        self._moved_at = moved_at
        self._timeout = timeout
        self._loop = asyncio.get_running_loop()
        self._latest = self._loop.time()
        self.timer = self._loop.call_later(seconds / _CHECKS, self._check)

    def _check(self) -> None:
        self._latest = max(self._latest, self._moved_at())
        left = self._latest + self._seconds - self._loop.time()
        if left <= 0:
            self._timeout.reschedule(self._loop.time())
        else:
            self.timer = self._loop.call_later(min(left, self._seconds / _CHECKS), self._check)


@asynccontextmanager
async def idle_timeout(seconds: float, moved_at: Callable[[], float]) -> AsyncIterator[None]:
    """Raise `TimeoutError` once both the start and `moved_at()` lie `seconds` in the past."""
    async with asyncio.timeout(None) as timeout:
        watch = _IdleTimer(seconds, moved_at, timeout)
        try:
            yield
        finally:
            watch.timer.cancel()
