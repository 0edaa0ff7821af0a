"""The peer port, and the connections on it that have not yet proved a key."""

import asyncio
import errno
import logging
from collections import Counter
from collections.abc import Awaitable, Callable

from bard.errors import BardError, UnknownVersion
from bard.net.address import split_address
from bard.net.endpoint import FAILURES, HANDSHAKE_S, Endpoint, explain
from bard.net.hello import Refused, Reply, write_greeting
from bard.net.stream import Stream
from bard.net.tasks import Tasks
from bard.net.transport import Peer

MAX_STRANGERS = 256  # above a full group's links and pools all dialing at once

# Takes over a stream, given its peer and purpose, and replies; or raises `Refused`.
Admit = Callable[[Stream, Peer, str], Awaitable[None]]

log = logging.getLogger(__name__)


class Listener:
    def __init__(self, endpoint: Endpoint, admit: Admit, tasks: Tasks) -> None:
        self._endpoint = endpoint
        self._admit = admit
        self._tasks = tasks
        self._server: asyncio.Server | None = None
        self._strangers: dict[Stream, asyncio.Task[None]] = {}  # oldest first
        self._last_mismatch = ""

    async def open(self, address: str) -> None:
        host, port = split_address(address)
        try:
            self._server = await asyncio.get_running_loop().create_server(
                lambda: Stream(self._on_connected), host, port, backlog=MAX_STRANGERS
            )
        except (OSError, UnicodeError) as error:
            taken = isinstance(error, OSError) and error.errno == errno.EADDRINUSE
            remedy = "Stop the program that has the port, or choose another" if taken else None
            raise BardError(
                f"Cannot listen for peers on {address}: {explain(error)}. "
                f"{remedy or 'Choose an address of this machine and a port above 1023'}."
            ) from None

    def close(self) -> None:
        if self._server:
            self._server.close()
            self._server = None
        for stream in self._strangers:
            stream.close()

    def _on_connected(self, stream: Stream) -> None:
        if self._server is None:
            stream.close()
            return
        if len(self._strangers) >= MAX_STRANGERS:
            self._displace_one()
        self._strangers[stream] = self._tasks.spawn(self._greet(stream))

    def _displace_one(self) -> None:
        """The host with the most connections pays, so that a flood displaces only itself."""
        [(host, _)] = Counter(stream.host for stream in self._strangers).most_common(1)
        oldest = next(stream for stream in self._strangers if stream.host == host)
        self._strangers.pop(oldest).cancel()
        oldest.close()

    async def _greet(self, stream: Stream) -> None:
        try:
            async with asyncio.timeout(HANDSHAKE_S):
                peer, purpose = await self._endpoint.hear_hello(stream)
                await self._admit(stream, peer, purpose)
        except FAILURES as error:
            if isinstance(error, Refused):
                write_greeting(stream, Reply(error.code))
            self._report(stream.host, error)
            stream.hang_up()
        except BaseException:
            stream.close()
            raise
        finally:
            self._strangers.pop(stream, None)

    def _report(self, host: str, error: Exception) -> None:
        """Anybody can knock. Only a member's node that does not match ours is worth a warning."""
        line = f"Refused a connection from {host}: {explain(error)}."
        other_group = isinstance(error, Refused) and error.code == "group"
        if (other_group or isinstance(error, UnknownVersion)) and line != self._last_mismatch:
            self._last_mismatch = line
            log.warning("%s", line)
        else:
            log.debug("%s", line)
