"""Time limits on HTTP clients that stall, for the node's API and the restic gateway.

Only time spent waiting for the client counts. The server's own work may take as long as it needs.
"""

import asyncio
import socket
import struct
from collections import Counter
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress

from aiohttp import web
from aiohttp.http import HttpProcessingError, HttpVersion11
from aiohttp.typedefs import Handler

from bard.system.sockets import unacknowledged_bytes

LEAST_BYTES_PER_S = 1000
BAD_HTTP = (HttpProcessingError, web.RequestPayloadError)
_CHECKS = 4  # in each timeout. Counting checks, not seconds, blames nobody for our own suspension.


class BrokenBody(Exception):
    """The client went away, stalled or broke the framing before its request's end."""


class BodyReader:
    """Reads a request's body, unless it pauses for `timeout_s` or falls that far behind.

    Each byte earns back a little time, so a slow line passes and a trickle does not.
    """

    def __init__(self, request: web.Request, timeout_s: float) -> None:
        self._content = request.content
        self._timeout_s = self._left_s = timeout_s

    async def read(self) -> bytes:
        """Return the next bytes, or none at the end. Raises `BrokenBody`."""
        loop = asyncio.get_running_loop()
        deadline_s = loop.time() + self._left_s
        try:
            async with asyncio.timeout_at(deadline_s):
                data = await self._content.readany()
        # aiohttp raises RuntimeError if the connection was lost before the handler began.
        except (OSError, RuntimeError, *BAD_HTTP):
            raise BrokenBody from None
        earned_s = len(data) / LEAST_BYTES_PER_S
        self._left_s = min(self._timeout_s, deadline_s - loop.time() + earned_s)
        return data


class ConnectionWatch:
    """Drops each connection that for `timeout_s` brings no whole request, or takes no answer."""

    def __init__(self, timeout_s: float) -> None:
        self._timeout_s = timeout_s
        self._working: set[web.RequestHandler] = set()
        self._served: set[web.RequestHandler] = set()  # since the last check
        self._unsent: dict[web.RequestHandler, int] = {}
        self._stalled_checks: Counter[web.RequestHandler] = Counter()

    @web.middleware
    async def middleware(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        """Note that the request's connection waits for us while its handler runs."""
        self._working.add(request.protocol)
        try:
            return await handler(request)
        finally:
            self._working.discard(request.protocol)
            self._served.add(request.protocol)

    @asynccontextmanager
    async def watching(self, runner: web.AppRunner) -> AsyncIterator[None]:
        """Watch the connections of a runner whose application has `middleware`."""

        async def watch() -> None:
            while runner.server is not None:
                self._check(runner.server.connections)
                await asyncio.sleep(self._timeout_s / _CHECKS)

        task = asyncio.create_task(watch())
        try:
            yield
        finally:
            task.cancel()

    def _check(self, connections: list[web.RequestHandler]) -> None:
        before, self._unsent = self._unsent, {}
        checks, self._stalled_checks = self._stalled_checks, Counter()
        for connection in connections:
            if (transport := connection.transport) is None:
                continue
            self._unsent[connection] = unsent = _unsent_bytes(transport)
            is_our_turn = connection in self._working and not unsent
            if is_our_turn or connection in self._served or unsent != before.get(connection):
                continue
            self._stalled_checks[connection] = checks[connection] + 1
            if self._stalled_checks[connection] >= _CHECKS:
                if unsent:
                    _reset(transport)
                else:
                    transport.close()
        self._served.clear()


def _reset(transport: asyncio.Transport) -> None:
    """End a connection, and have the kernel too drop what the client did not take."""
    with suppress(OSError, AttributeError):  # It may have lost its socket.
        no_linger = struct.pack("ii", 1, 0)
        transport.get_extra_info("socket").setsockopt(
            socket.SOL_SOCKET, socket.SO_LINGER, no_linger
        )
    transport.abort()


def _unsent_bytes(transport: asyncio.Transport) -> int:
    """What the client has yet to take, the kernel's queue included: that can hold megabytes."""
    connection = transport.get_extra_info("socket")  # None once it is closing
    queued = 0 if connection is None else unacknowledged_bytes(connection)
    return transport.get_write_buffer_size() + queued


def send_continue(request: web.Request) -> None:
    """Send the interim answer `100 Continue`, which promises nothing and which clients skip."""
    transport = request.transport
    if transport is not None and not transport.is_closing() and request.version >= HttpVersion11:
        transport.write(b"HTTP/1.1 100 Continue\r\n\r\n")
