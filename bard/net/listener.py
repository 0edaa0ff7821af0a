"""The peer port, and the connections on it that have not yet proved a key."""

import asyncio
import errno
import ipaddress
import logging
from collections import Counter
from collections.abc import Awaitable, Callable

from bard.errors import BardError, UnknownVersion
from bard.net.address import split_address
from bard.net.endpoint import FAILURES, HANDSHAKE_S, Endpoint, explain
from bard.net.hello import Hello, Refused, Reply, write_greeting
from bard.net.stream import Stream
from bard.net.tasks import Tasks
from bard.net.transport import Peer

MAX_UNPROVEN = 256  # above a full group's links and pools all dialing at once

# Takes over a stream, given its peer and hello, and replies; or raises `Refused`.
Admit = Callable[[Stream, Peer, Hello], Awaitable[None]]

log = logging.getLogger(__name__)


class Listener:
    """Accepts connections, and passes each to `admit` once it has proved a key and said hello."""

    def __init__(self, endpoint: Endpoint, admit: Admit, tasks: Tasks) -> None:
        self._endpoint = endpoint
        self._admit = admit
        self._tasks = tasks
        self._server: asyncio.Server | None = None
        self._unproven: dict[asyncio.Task[None], tuple[Stream, str]] = {}  # oldest first
        self._closed = False
        self._last_mismatch = ""

    async def open(self, address: str) -> None:
        host, port = split_address(address)
        hosts = ["::", "0.0.0.0"] if host == "::" else [host]
        try:
            self._server = await asyncio.get_running_loop().create_server(
                lambda: Stream(self.accept), hosts, port, backlog=MAX_UNPROVEN
            )
        except (OSError, UnicodeError) as error:
            taken = isinstance(error, OSError) and error.errno == errno.EADDRINUSE
            remedy = "Stop the program that has the port, or choose another" if taken else None
            raise BardError(
                f"Cannot listen for peers on {address}: {explain(error)}. "
                f"{remedy or 'Choose an address of this machine and a port above 1023'}."
            ) from None

    def close(self) -> None:
        self._closed = True
        if self._server:
            self._server.close()
        for stream, _ in self._unproven.values():
            stream.close()

    def accept(self, stream: Stream) -> None:
        """Await the hello on a new connection: to our port, out of a tunnel, or dialed back."""
        if self._closed:
            stream.close()
            return
        if len(self._unproven) >= MAX_UNPROVEN:
            self._displace_one()
        task = self._tasks.spawn(self._greet(stream))
        self._unproven[task] = (stream, _origin(stream))
        task.add_done_callback(lambda _: self._unproven.pop(task, None))

    def _displace_one(self) -> None:
        """Close one connection of the origin that has most, so that a flood displaces only itself.

        A member may share that origin. So the connection that has come least far goes first.
        """
        [(crowd, _)] = Counter(origin for _, origin in self._unproven.values()).most_common(1)
        streams = {task: one for task, (one, origin) in self._unproven.items() if origin == crowd}
        older = list(streams)[: (len(streams) + 1) // 2]  # the others have had no time to speak
        task = min(older, key=lambda one: (bool(streams[one].certificate), streams[one].sent > 0))
        del self._unproven[task]
        if task.cancel():  # else it has just been admitted
            streams[task].close()

    async def _greet(self, stream: Stream) -> None:
        try:
            async with asyncio.timeout(HANDSHAKE_S):
                peer, hello = await self._endpoint.hear_hello(stream)
                await self._admit(stream, peer, hello)
        except FAILURES as error:
            if isinstance(error, Refused):
                write_greeting(stream, Reply(error.code))
            self._report(stream.relay or stream.host, error)
            stream.close_after_flush()
        except BaseException:
            stream.close()
            raise

    def _report(self, host: str, error: Exception) -> None:
        """Log a refusal, as a warning only if it is for another group or version.

        Anybody can connect, so the other causes are logged for debugging only.
        """
        line = f"Refused a connection from {host}: {explain(error)}."
        other_group = isinstance(error, Refused) and error.code == "group"
        if (other_group or isinstance(error, UnknownVersion)) and line != self._last_mismatch:
            self._last_mismatch = line
            log.warning("%s", line)
        else:
            log.debug("%s", line)


def _origin(stream: Stream) -> str:
    """Where a connection comes from: its relay, its IPv4 address or its IPv6 /64.

    One household has a whole /64 to pick addresses from.
    """
    if stream.relay:
        return f"via {stream.relay}"
    if ":" in stream.host:
        return str(ipaddress.ip_network((stream.host.partition("%")[0], 64), strict=False))
    return stream.host
