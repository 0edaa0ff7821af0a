"""Waits for a round of questions without letting its slowest member set the pace."""

import asyncio
from collections.abc import Collection
from typing import Any

_SLACK = 4


async def await_most(
    tasks: Collection[asyncio.Future[Any]], stragglers: int, least_s: float
) -> None:
    """Wait until at most `stragglers` tasks are unfinished, then a bounded time for those.

    The bound is `least_s`, or four times what the others took if that is longer, so that a slow
    line is not taken for a stall. Nothing is cancelled, and no task's error is raised.
    """
    loop = asyncio.get_running_loop()
    started_s = loop.time()
    unfinished = {task for task in tasks if not task.done()}
    while len(unfinished) > max(0, stragglers):
        _, unfinished = await asyncio.wait(unfinished, return_when=asyncio.FIRST_COMPLETED)
    if unfinished:
        await asyncio.wait(unfinished, timeout=max(least_s, _SLACK * (loop.time() - started_s)))
