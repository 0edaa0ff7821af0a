"""Our calls to one member, each on a connection of its own from a small pool."""

import asyncio

from bard.net.endpoint import FAILURES, explain
from bard.net.frames import read_answer, write_parcel
from bard.net.idle_timeout import idle_timeout
from bard.net.rates import TokenBucket
from bard.net.router import Router
from bard.net.stream import Stream
from bard.net.transport import Parcel, Unreachable

POOL_SIZE = 4
_LARGE_GROUP = 16  # its pools are half the size, since a connection keeps about 0.5 MiB of buffers
CALLS_PER_S = 1000  # well inside what a member allows, even with a recovery kit at work too
IDLE_S = 30.0  # shorter than a router's memory of a quiet connection


class _RelayFailed(Unreachable):
    """The fault may be the relay's, and there is another."""


class Pool:
    """Makes calls to one member, at a bounded rate, and reuses idle connections."""

    def __init__(self, name: str, router: Router, members: int) -> None:
        self._name = name
        self._router = router
        self._pace = TokenBucket(CALLS_PER_S, CALLS_PER_S)
        self._slots = asyncio.Semaphore(POOL_SIZE // 2 if members >= _LARGE_GROUP else POOL_SIZE)
        self._idle: dict[Stream, asyncio.TimerHandle] = {}
        self._busy: set[Stream] = set()
        self._answered_at = 0.0
        self._closed = False

    async def call(self, request: Parcel, patience_s: float) -> Parcel:
        """Return the answer, or raise `Unreachable`. If a relay fails, try once more."""
        if wait_s := self._pace.borrow():
            await asyncio.sleep(wait_s)
        try:
            try:
                return await self._attempt(request, patience_s)
            except _RelayFailed:
                return await self._attempt(request, patience_s)
        except FAILURES as error:
            raise Unreachable(f"{self._name} does not answer: {explain(error)}.") from error

    async def _attempt(self, request: Parcel, patience_s: float) -> Parcel:
        """Make the call on an idle connection, or on a new one if there is none or it is stale."""
        moved_at = self._moved_at  # until we have a connection, the other calls' progress counts
        relay = ""

        async def exchange(stream: Stream) -> Parcel:
            nonlocal moved_at, relay
            moved_at, relay = stream.moved_at, stream.relay
            return await self._exchange(stream, request)

        try:
            async with idle_timeout(patience_s, lambda: moved_at()), self._slots:
                if self._idle:
                    stream, expiry = self._idle.popitem()
                    expiry.cancel()
                    try:
                        return await exchange(stream)
                    except ConnectionError:
                        self.drop_idle()  # the member has restarted, so these are stale too
                return await exchange(await self._dial())
        except FAILURES as error:
            if relay and self._router.try_another_relay(self._name, relay):
                self.drop_idle()
                raise _RelayFailed(explain(error)) from error
            raise

    def drop_idle(self) -> None:
        for stream in list(self._idle):
            self._drop(stream)

    def drop_superseded(self) -> None:
        """Hang up on a former node, which could keep our calls from its successor for good."""
        for stream in filter(self._router.is_superseded, list(self._idle)):
            self._drop(stream)
        for stream in filter(self._router.is_superseded, self._busy):
            stream.close()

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
        stream = await self._router.open_calls(self._name)
        stream.is_bulk = True
        if self._closed or self._router.is_superseded(stream):  # since its hello
            stream.close()
        self._require_open()
        return stream

    def _require_open(self) -> None:
        if self._closed:
            raise Unreachable("our own node is stopping")

    async def _exchange(self, stream: Stream, request: Parcel) -> Parcel:
        self._busy.add(stream)
        try:
            await write_parcel(stream, request)
            answer = await read_answer(stream)
        except BaseException:
            stream.close()  # or its late answer would go to the next call
            raise
        finally:
            self._busy.discard(stream)
        loop = asyncio.get_running_loop()
        self._answered_at = loop.time()
        self._idle[stream] = loop.call_later(IDLE_S, self._drop, stream)
        return answer
