import asyncio
from contextlib import ExitStack

import pytest

from bard.node.http.transfers import MOST_AT_ONCE, BodyMemory, TransferQueue

PART = 4 << 20


async def settle():
    for _ in range(20):
        await asyncio.sleep(0)


@pytest.mark.parametrize("size", [PART, 2 * PART])
@pytest.mark.parametrize(
    ("took_s", "idle_s", "at_once"),
    [(0.1, 0, MOST_AT_ONCE), (20, 0, 3), (200, 0, 1), (0.1, 600, 1)],
)
async def test_as_many_uploads_go_at_once_as_the_line_lately_carried(took_s, idle_s, at_once, size):
    now_s, started = 0, []
    queue = TransferQueue(lambda: now_s)
    async with queue.turn(size):
        now_s += took_s
    now_s += idle_s

    async def upload(number):
        async with queue.turn(PART):
            started.append(number)
            await asyncio.Event().wait()

    tasks = [asyncio.create_task(upload(number)) for number in range(12)]
    await settle()
    assert started == list(range(at_once))
    tasks[at_once].cancel()  # one that waits
    tasks[0].cancel()
    await settle()
    assert started[at_once:] == [at_once + 1]
    for task in tasks:
        task.cancel()


async def test_only_the_oldest_large_body_and_small_ones_grow_while_memory_is_full():
    memory = BodyMemory(PART)
    with ExitStack() as first, ExitStack() as rest:
        small, oldest, newest = (
            one.enter_context(memory.new_body()) for one in (rest, first, rest)
        )
        oldest.add(bytes(PART // 2))
        newest.add(bytes(PART // 2))
        waits = [asyncio.create_task(memory.room_for(one)) for one in (small, oldest, newest)]
        await settle()
        assert [task.done() for task in waits] == [True, True, False]
        first.close()
        await settle()
        assert waits[2].done()


@pytest.mark.parametrize(("bytes_per_s", "at_once"), [(10_000_000, MOST_AT_ONCE), (20_000, 1)])
async def test_a_fast_line_lets_more_go_before_the_first_transfer_ends(bytes_per_s, at_once):
    looks, started = [], []

    def arrived():
        looks.append(len(looks))
        return looks[-1] * bytes_per_s

    queue = TransferQueue(
        lambda: min(len(looks), 2) // 2, arrived=lambda: min(arrived(), bytes_per_s)
    )

    async def download(number):
        async with queue.turn(PART):
            started.append(number)
            await asyncio.Event().wait()

    tasks = [asyncio.create_task(download(number)) for number in range(12)]
    while len(looks) < 4 and len(started) <= 1:  # It stops looking once it has judged the line.
        await asyncio.sleep(0.01)
    await settle()
    assert started == list(range(at_once))
    for task in tasks:
        task.cancel()
