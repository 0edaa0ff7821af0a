import asyncio
import time

from bard.net.race import race


class Ways:
    """Three that hang until the first is let through."""

    def __init__(self):
        self.started = 0
        self.first = asyncio.get_running_loop().create_future()

    async def open(self):
        self.started += 1
        return await (self.first if self.started == 1 else asyncio.Future())


async def test_ways_that_hang_do_not_hold_back_the_later_ones():
    ways = Ways()
    racing = asyncio.create_task(race([ways.open] * 3, 0.01))
    async with asyncio.timeout(60):
        while ways.started < 3:
            await asyncio.sleep(0.01)
    ways.first.set_result("stream")
    assert await racing == "stream"


async def test_an_overloaded_machine_starts_no_further_way():
    ways = Ways()
    racing = asyncio.create_task(race([ways.open] * 3, 0.05))
    await asyncio.sleep(0)
    asyncio.get_running_loop().call_soon(time.sleep, 0.2)
    for _ in range(10):  # the late timer rings
        await asyncio.sleep(0)
    ways.first.set_result("stream")
    assert (await racing, ways.started) == ("stream", 1)
