"""Dialing again and again, with exponential backoff."""

import asyncio
import random
from collections.abc import Awaitable, Callable

from bard.net.tasks import Tasks


class Dialer:
    """Calls `dial` while `is_wanted`. The wait doubles from `first_wait_s` to `last_wait_s`."""

    def __init__(
        self,
        tasks: Tasks,
        is_wanted: Callable[[], bool],
        dial: Callable[[], Awaitable[None]],
        first_wait_s: float,
        last_wait_s: Callable[[], float],
        at_once: bool = False,
    ) -> None:
        self._tasks = tasks
        self._is_wanted = is_wanted
        self._dial = dial
        self._first_wait_s = self._wait_s = first_wait_s
        self._last_wait_s = last_wait_s
        self._changed = asyncio.Event()
        self._task = tasks.spawn(self._run(at_once))

    def wake(self) -> None:
        """Look at `is_wanted` and `last_wait_s` again, since they may have changed."""
        self._changed.set()

    def reset_backoff(self) -> None:
        self._wait_s = self._first_wait_s
        self.wake()

    def restart(self) -> None:
        """Cancel the dial or wait in progress, and dial at once if that is wanted."""
        self.stop()
        self.reset_backoff()
        self._task = self._tasks.spawn(self._run(at_once=True))

    def stop(self) -> None:
        self._task.cancel()

    async def _run(self, at_once: bool) -> None:
        if not at_once:
            await self._back_off()
        while True:
            if self._is_wanted():
                await self._dial()
            await self._back_off()

    async def _back_off(self) -> None:
        """Return once a dial has been wanted for the whole of a wait."""
        clock, jitter = asyncio.get_running_loop().time, random.uniform(0.5, 1)
        began = clock()
        while True:
            self._changed.clear()
            if not self._is_wanted():
                await self._changed.wait()
                began = clock()
                continue
            wait_s = min(self._wait_s, self._last_wait_s())
            try:
                async with asyncio.timeout_at(began + jitter * wait_s):
                    await self._changed.wait()
            except TimeoutError:
                self._wait_s = 2 * wait_s
                return
