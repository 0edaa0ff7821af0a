"""One member's calls to us, within a budget of its own.

A call past the budget waits unread. A connection past the limit displaces a quiet one, so that the
half-open connections of a crashed node never lock out its successor.
"""

import asyncio
import logging
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import Protocol

from bard.net.endpoint import FAILURES, explain
from bard.net.frames import (
    PARCEL_LIMIT,
    STILL_READING,
    TOO_MANY_CALLS,
    Sizes,
    read_parcel,
    read_sizes,
    require_fit,
    write_notice,
    write_parcel,
)
from bard.net.idle_timeout import idle_timeout
from bard.net.rates import TokenBucket
from bard.net.stream import Stream
from bard.net.tasks import Tasks
from bard.net.transport import Parcel, Peer

MAX_CONNECTIONS = 16
MAX_CALLS = 8  # fewer than the connections, so that one can always be displaced
MAX_REQUEST_BYTES = 4 * sum(PARCEL_LIMIT)
CALLS_PER_S, CALLS_BURST = 2500, 10_000
STALL_S = 60.0
NOTICE_S = 1.0

log = logging.getLogger(__name__)


class CallHandler(Protocol):
    async def on_call(self, peer: Peer, request: Parcel) -> Parcel: ...


class CallServer:
    """Reads one member's requests, passes them to the handler and writes the answers."""

    def __init__(self, handler: CallHandler, tasks: Tasks) -> None:
        self._handler = handler
        self._tasks = tasks
        self._connections: dict[Stream, asyncio.Task[None]] = {}  # least recently used first
        self._admitted: dict[Stream, int] = {}  # the size of each request in progress
        self._freed = asyncio.Event()
        self._calls = TokenBucket(CALLS_PER_S, CALLS_BURST)

    def accept(self, stream: Stream, peer: Peer) -> None:
        stream.is_bulk = True
        if len(self._connections) >= MAX_CONNECTIONS:
            quiet = next(one for one in self._connections if one not in self._admitted)
            self._connections.pop(quiet).cancel()
            quiet.close()
        self._connections[stream] = self._tasks.spawn(self._serve(stream, peer))

    def hang_up(self) -> None:
        for stream in self._connections:
            stream.close()

    async def _serve(self, stream: Stream, peer: Peer) -> None:
        try:
            while not stream.closed:
                async with idle_timeout(STALL_S, stream.moved_at):
                    sizes = await read_sizes(stream, PARCEL_LIMIT)
                if not self._calls.allows():
                    write_notice(stream, TOO_MANY_CALLS)
                    stream.close_after_flush()
                    return
                async with self._admission(stream, sum(sizes)):
                    await self._serve_call(stream, peer, sizes)
                await asyncio.sleep(0)  # pipelined requests must not starve the other members
        except FAILURES as error:
            log.debug("A call connection from %s ended: %s.", peer.name, explain(error))
        finally:
            self._connections.pop(stream, None)
            stream.close()

    @asynccontextmanager
    async def _admission(self, stream: Stream, size: int) -> AsyncIterator[None]:
        """Wait until the budget has room for a request, and hold that room for the body."""
        admitted = self._admitted
        while len(admitted) >= MAX_CALLS or sum(admitted.values()) + size > MAX_REQUEST_BYTES:
            self._freed.clear()
            await self._freed.wait()
        admitted[stream] = size
        self._connections[stream] = self._connections.pop(stream)
        try:
            yield
        finally:
            del admitted[stream]
            self._freed.set()

    async def _serve_call(self, stream: Stream, peer: Peer, sizes: Sizes) -> None:
        answer = await self._answer(peer, await _read_request(stream, sizes))
        if answer is None:
            stream.close()
            return
        async with idle_timeout(STALL_S, stream.moved_at):
            await write_parcel(stream, answer)

    async def _answer(self, peer: Peer, request: Parcel) -> Parcel | None:
        """The handler's answer, or None if it failed."""
        try:
            answer = await self._handler.on_call(peer, request)
            require_fit(answer, PARCEL_LIMIT)
        except Exception:
            log.exception("Dropping a call from %s: its handler failed.", peer.name)
            return None
        return answer


async def _read_request(stream: Stream, sizes: Sizes) -> Parcel:
    """Read a request, and tell the caller every `NOTICE_S` that it is still arriving.

    The caller sees its bytes leave, but not how they drain from a relay or past our limit.
    """
    loop = asyncio.get_running_loop()
    timer: asyncio.TimerHandle

    def tell_progress(before: int) -> None:
        nonlocal timer
        if stream.received > before:
            write_notice(stream, STILL_READING)
        timer = loop.call_later(NOTICE_S, tell_progress, stream.received)

    timer = loop.call_later(NOTICE_S, tell_progress, stream.received)
    try:
        async with idle_timeout(STALL_S, stream.moved_at):
            return await read_parcel(stream, sizes)
    finally:
        timer.cancel()
