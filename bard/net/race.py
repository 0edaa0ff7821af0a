"""Opens a connection by several ways in turn, without waiting for one that hangs."""

import asyncio
from collections.abc import Callable, Coroutine, Sequence

from bard.errors import BardError
from bard.net.stream import Stream

_LEAST_HEAD_START_S = 0.1
_LATE_S = 0.02

Way = Callable[[], Coroutine[object, object, Stream]]


async def race(ways: Sequence[Way], head_start_s: float) -> Stream:
    """The first stream to open, or the first way's error. Each head start is half the last.

    A timer that rings late shows that this machine is the slow one. Another handshake would only
    slow it more, so the head start is doubled and runs again.
    """
    clock, is_overloaded = asyncio.get_running_loop().time, False
    waiting = list(ways)
    started: list[asyncio.Task[Stream]] = []
    running: set[asyncio.Task[Stream]] = set()
    winner = None
    try:
        while waiting or running:
            if waiting and not is_overloaded:
                started.append(asyncio.create_task(waiting.pop(0)()))
                running.add(started[-1])
            due = clock() + head_start_s
            done, running = await asyncio.wait(
                running,
                timeout=head_start_s if waiting else None,
                return_when=asyncio.FIRST_COMPLETED,
            )
            is_overloaded = not done and clock() > due + _LATE_S
            if not done:
                factor = 2 if is_overloaded else 0.5
                head_start_s = max(head_start_s * factor, _LEAST_HEAD_START_S)
            for task in done:
                if not isinstance(task.exception(), OSError | BardError):
                    winner = task
                    return task.result()
        return started[0].result()
    finally:
        for task in started:
            if task is not winner:
                task.cancel()
                task.add_done_callback(_discard)


def _discard(task: asyncio.Task[Stream]) -> None:
    """Close the stream of a way that opened but did not win."""
    if not task.cancelled() and task.exception() is None:
        task.result().close()
