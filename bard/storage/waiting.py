"""The event loop's clock, and a way to wait for a change."""

import asyncio
from collections.abc import Callable


def monotonic_ms() -> int:
    return int(asyncio.get_running_loop().time() * 1000)


class Notifier:
    """Wakes all who wait for something to change. They look for themselves what did."""

    def __init__(self) -> None:
        self._event = asyncio.Event()

    def fire(self) -> None:
        self._event.set()
        self._event.clear()

    async def wait(self, timeout_s: float | None = None) -> None:
        if timeout_s is None:
            await self._event.wait()
            return
        try:
            async with asyncio.timeout(timeout_s):
                await self._event.wait()
        except TimeoutError:
            pass

    async def until(self, condition: Callable[[], object], timeout_s: float | None = None) -> bool:
        """Wait until the condition holds, testing it at each `fire`. False on a timeout."""
        try:
            async with asyncio.timeout(timeout_s):
                while not condition():
                    await self._event.wait()
        except TimeoutError:
            return False
        return True
