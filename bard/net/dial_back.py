"""Connections that one end of a link dials because the other end, which cannot, asked for them."""

import asyncio
import logging
from collections.abc import Callable

from bard.net.endpoint import FAILURES, Endpoint, explain
from bard.net.hello import DIAL_BACK, Refused, Reply, write_greeting
from bard.net.stream import Stream
from bard.net.tasks import Tasks
from bard.net.transport import Peer, Unreachable

MAX_DIALS = 160  # at once, for one member: as a relay it asks on behalf of all the others

log = logging.getLogger(__name__)


class DialBack:
    """Dial-backs with one member, in both directions: those we await, and those it asks for."""

    def __init__(
        self, name: str, endpoint: Endpoint, tasks: Tasks, on_dialed: Callable[[Stream], None]
    ) -> None:
        self._name = name
        self._endpoint = endpoint
        self._tasks = tasks
        self._on_dialed = on_dialed
        self._waiting: dict[asyncio.Future[Stream | None], Peer] = {}  # oldest first
        self._dials = 0

    async def wait_for(self, peer: Peer) -> Stream:
        """The next connection that the peer dials back. Raises `Unreachable` if the link ends."""
        arrival: asyncio.Future[Stream | None] = asyncio.get_running_loop().create_future()
        self._waiting[arrival] = peer
        try:
            stream = await arrival
        except asyncio.CancelledError:
            if not arrival.cancelled() and (stream := arrival.result()):
                stream.close()
            raise
        finally:
            del self._waiting[arrival]
        if stream is None:
            raise Unreachable("its link was closed")
        return stream

    def accept(self, stream: Stream, peer: Peer) -> None:
        """Hand a dialed-back connection to the oldest waiter, or refuse it if there is none."""
        for arrival, expected in self._waiting.items():
            if peer == expected and not arrival.done():
                write_greeting(stream, Reply())
                arrival.set_result(stream)
                return
        raise Refused("unasked")

    def fail_waiters(self) -> None:
        for arrival in self._waiting:
            if not arrival.done():
                arrival.set_result(None)

    def on_request(self) -> None:
        """Dial the member as it has asked, unless `MAX_DIALS` are under way."""
        if self._dials < MAX_DIALS:
            self._dials += 1
            self._tasks.spawn(self._dial_back())

    async def _dial_back(self) -> None:
        try:
            async with self._endpoint.dial(self._name) as (stream, _):
                await self._endpoint.say_hello(stream, DIAL_BACK)
            self._on_dialed(stream)
        except FAILURES as error:
            log.debug("Cannot dial %s back: %s.", self._name, explain(error))
        finally:
            self._dials -= 1
