"""Times calls between two processes on loopback: `python -m tests.net.throughput`."""

import asyncio
import multiprocessing
import time

import uvloop

from bard.malloc import keep_large_buffers
from bard.net.transport import Parcel
from tests.net.group import LONG_S, Group, Recorder

TOTAL_BYTES = 512 << 20
BLOB = memoryview(bytes(4 << 20))


class Storer(Recorder):
    async def on_call(self, peer, request):
        return Parcel(b"", BLOB[: int(request.head)])


async def serve(group, ready):
    await group.caller("b").start(Storer(), group.roster["b"].address)
    ready.set()
    await asyncio.Event().wait()


async def measure(group):
    network = group.caller("a")

    async def call(request):
        await network.call("b", request, LONG_S)

    async def timed(request, count):
        began, cpu = time.perf_counter(), time.process_time()
        await asyncio.gather(*(call(request) for _ in range(count)))
        return time.perf_counter() - began, time.process_time() - cpu

    await timed(Parcel(b"0"), 4)
    for size in (1 << 20, 4 << 20):
        for way, request in ("up", Parcel(b"0", BLOB[:size])), ("down", Parcel(b"%d" % size)):
            wall_s, cpu_s = await timed(request, TOTAL_BYTES // size)
            rate = TOTAL_BYTES / wall_s / 1e6
            print(f"{size >> 20} MiB {way}: {rate:.0f} MB/s, {cpu_s:.2f} s of the caller's CPU")
    await group.close()


if __name__ == "__main__":
    keep_large_buffers()  # as a node does
    group, fork = Group(), multiprocessing.get_context("fork")
    ready = fork.Event()
    fork.Process(target=lambda: uvloop.run(serve(group, ready)), daemon=True).start()
    ready.wait(LONG_S)
    uvloop.run(measure(group))
