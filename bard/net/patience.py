"""A timeout that counts only time without progress."""

import asyncio
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager

_LOOKS = 4  # per period of patience, so a stall is reported at most a quarter late


@asynccontextmanager
async def patience(seconds: float, moved_at: Callable[[], float]) -> AsyncIterator[None]:
    """Raise `TimeoutError` once both the start and `moved_at()` lie `seconds` in the past."""
    loop = asyncio.get_running_loop()
    latest = loop.time()
    timer: asyncio.TimerHandle

    def look() -> None:
        nonlocal latest, timer
        latest = max(latest, moved_at())
        left = latest + seconds - loop.time()
        if left <= 0:
            timeout.reschedule(loop.time())
        else:
            timer = loop.call_later(min(left, seconds / _LOOKS), look)

    async with asyncio.timeout(None) as timeout:
        timer = loop.call_later(seconds / _LOOKS, look)
        try:
            yield
        finally:
            timer.cancel()
