"""The link to one member: at most one connection, dialed by either side.

A node dials only when it has no link, so a new hello means that the old link is dead, and replaces
it. The exception is two hellos that cross. The node whose name sorts first refuses a hello while
its own is unanswered; the other holds its reply until its own is answered. Exactly one dial
succeeds, and neither side ever sees the other one as a link.
"""

import asyncio
import logging
import random
from contextlib import suppress

from bard.net.endpoint import FAILURES, Endpoint, explain
from bard.net.frames import PACKET_LIMIT, read_head, write_head
from bard.net.hello import LINK, Refused, Reply, write_greeting
from bard.net.stream import Stream
from bard.net.tasks import Tasks
from bard.net.transport import Handler, Peer
from bard.wire.roster import READER

FIRST_RETRY_S = 0.05
LAST_RETRY_S = 30.0
STEADY_S = 10.0  # a link that ends sooner does not reset the backoff
MAX_BACKLOG_BYTES = 4 << 20
_PACKETS_PER_TURN = 64

log = logging.getLogger(__name__)


class Link:
    def __init__(self, name: str, endpoint: Endpoint, handler: Handler, tasks: Tasks) -> None:
        self._name = name
        self._endpoint = endpoint
        self._handler = handler
        self._tasks = tasks
        self._stream: Stream | None = None
        self._identity = READER
        self._address = endpoint.address_of(name)
        self._retry_s = FIRST_RETRY_S
        self._last_failure = ""
        self._own_hello = asyncio.Lock()  # held while our hello is unanswered
        self._changed = asyncio.Event()
        self._stopped = False
        self._dialer = tasks.spawn(self._keep_dialing())

    @property
    def is_up(self) -> bool:
        return self._stream is not None and not self._stream.closed

    def send(self, packet: bytes) -> None:
        stream = self._stream
        if stream and not stream.closed and stream.backlog_bytes() < MAX_BACKLOG_BYTES:
            write_head(stream, packet)

    def on_roster(self) -> None:
        address = self._endpoint.address_of(self._name)
        if address != self._address:
            # The dialer may be asleep, or stuck on the old address.
            self._address = address
            self._retry_s = FIRST_RETRY_S
            self._dialer.cancel()
            self._dialer = self._tasks.spawn(self._keep_dialing())
        self._changed.set()

    def stop(self) -> None:
        self._stopped = True
        self._dialer.cancel()
        if self._stream:
            self._stream.close()

    async def accept(self, stream: Stream, peer: Peer) -> None:
        if self._own_hello.locked() and self._endpoint.signer.name < self._name:
            raise Refused("crossed")
        async with self._own_hello:
            self._check(peer)
            write_greeting(stream, Reply())
            self._become_linked(stream, peer)

    def _check(self, peer: Peer) -> None:
        if self._stopped or peer.identity == READER:
            raise Refused("no-link")
        if self.is_up and peer.identity < self._identity:
            raise Refused("superseded")

    def _wants_dial(self) -> bool:
        """A link to a retired identity does not end the search for the one in the seat."""
        member = self._endpoint.roster.find(self._name)
        if member is None or not member.address:
            return False
        return not self.is_up or self._identity < member.identity

    async def _keep_dialing(self) -> None:
        while True:
            if self._wants_dial():
                try:
                    await self._dial()
                except FAILURES as error:
                    self._report(error)
            while not self._wants_dial():
                self._changed.clear()
                await self._changed.wait()
            await self._back_off()

    async def _back_off(self) -> None:
        """Wait, but no longer than it takes the member to link to us."""
        wait_s = self._retry_s * random.uniform(0.5, 1)
        self._retry_s = min(2 * self._retry_s, LAST_RETRY_S)
        with suppress(TimeoutError):
            async with asyncio.timeout(wait_s):
                while self._wants_dial():
                    self._changed.clear()
                    await self._changed.wait()

    async def _dial(self) -> None:
        async with self._endpoint.dial(self._name) as (stream, peer), self._own_hello:
            if self.is_up and peer.identity <= self._identity:
                stream.close()
                return
            self._check(peer)
            await self._endpoint.say_hello(stream, LINK)
            self._become_linked(stream, peer)

    def _report(self, error: Exception) -> None:
        reason = explain(error)
        crossed = isinstance(error, Refused) and error.code == "crossed"
        if reason != self._last_failure and not crossed and not self.is_up:
            self._last_failure = reason
            log.info("No link to %s: %s.", self._name, reason)

    def _become_linked(self, stream: Stream, peer: Peer) -> None:
        if self._stream:
            self._stream.close()
        self._stream = stream
        self._identity = peer.identity
        self._last_failure = ""
        self._changed.set()
        self._tasks.spawn(self._receive(stream, peer))

    async def _receive(self, stream: Stream, peer: Peer) -> None:
        loop = asyncio.get_running_loop()
        began = loop.time()
        try:
            await self._deliver(stream, peer)
        except Exception:
            log.exception("Closing the link to %s: its handler failed.", self._name)
        finally:
            stream.close()
            if loop.time() - began >= STEADY_S:
                self._retry_s = FIRST_RETRY_S
            if stream is self._stream:
                self._stream = None
            self._changed.set()

    async def _deliver(self, stream: Stream, peer: Peer) -> None:
        if stream is not self._stream or self._stopped:
            return
        log.info("Linked to %s.", self._name)
        self._handler.on_link_up(peer)
        while True:
            for _ in range(_PACKETS_PER_TURN):
                try:
                    packet = await read_head(stream, PACKET_LIMIT)
                except FAILURES as error:
                    stream.close()
                    self._report(error)
                    return
                if stream is not self._stream or self._stopped:
                    return
                self._handler.on_packet(peer, packet)
            await asyncio.sleep(0)  # a flood from one member must not starve the others
