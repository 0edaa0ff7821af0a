"""Our calls to one member, each on a connection of its own from a small pool."""

import asyncio

from bard.net.endpoint import FAILURES, Endpoint, explain
from bard.net.frames import PARCEL_LIMIT, read_parcel, read_sizes, write_parcel
from bard.net.hello import CALLS
from bard.net.patience import patience
from bard.net.stream import Stream
from bard.net.transport import Parcel, Unreachable

POOL_SIZE = 4
IDLE_S = 30.0  # shorter than a router's memory of a quiet connection


class Pool:
    def __init__(self, name: str, endpoint: Endpoint) -> None:
        self._name = name
        self._endpoint = endpoint
        self._slots = asyncio.Semaphore(POOL_SIZE)
        self._idle: dict[Stream, asyncio.TimerHandle] = {}
        self._busy: set[Stream] = set()
        self._answered_at = 0.0
        self._closed = False

    async def call(self, request: Parcel, patience_s: float) -> Parcel:
        moved_at = self._moved_at  # until we have a connection, the other calls' progress counts

        async def exchange(stream: Stream) -> Parcel:
            nonlocal moved_at
            moved_at = stream.moved_at
            return await self._exchange(stream, request)

        try:
            async with patience(patience_s, lambda: moved_at()), self._slots:
                if self._idle:
                    stream, expiry = self._idle.popitem()
                    expiry.cancel()
                    try:
                        return await exchange(stream)
                    except ConnectionError:
                        self.drop_idle()  # the member has restarted, so these are stale too
                return await exchange(await self._dial())
        except FAILURES as error:
            raise Unreachable(f"{self._name} does not answer: {explain(error)}.") from error

    def drop_idle(self) -> None:
        for stream in list(self._idle):
            self._drop(stream)

    def close(self) -> None:
        self._closed = True
        self.drop_idle()

    def _drop(self, stream: Stream) -> None:
        self._idle.pop(stream).cancel()
        stream.close()

    def _moved_at(self) -> float:
        return max([self._answered_at, *(stream.moved_at() for stream in self._busy)])

    async def _dial(self) -> Stream:
        self._require_open()
        async with self._endpoint.dial(self._name) as (stream, _):
            await self._endpoint.say_hello(stream, CALLS)
            self._require_open()
        return stream

    def _require_open(self) -> None:
        if self._closed:
            raise Unreachable("our own node is stopping")

    async def _exchange(self, stream: Stream, request: Parcel) -> Parcel:
        self._busy.add(stream)
        try:
            await write_parcel(stream, request)
            answer = await read_parcel(stream, await read_sizes(stream, PARCEL_LIMIT))
        except BaseException:
            stream.close()  # or its late answer would go to the next call
            raise
        finally:
            self._busy.discard(stream)
        loop = asyncio.get_running_loop()
        self._answered_at = loop.time()
        self._idle[stream] = loop.call_later(IDLE_S, self._drop, stream)
        return answer
