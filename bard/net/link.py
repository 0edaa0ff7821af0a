"""The link to one member: at most one connection, dialed by either side, relayed if need be.

A node dials only when it has no link or can better a relayed one, so a new hello replaces the old
link. The exception is two hellos that cross. The node whose name sorts first refuses a hello while
its own is unanswered; the other holds its reply until its own is answered. Exactly one dial
succeeds, and neither side ever sees the other one as a link.
"""

import asyncio
import logging
from collections.abc import Awaitable, Callable

from bard.errors import Malformed
from bard.net.dial_back import DialBack
from bard.net.dialer import Dialer
from bard.net.endpoint import FAILURES, Endpoint, explain, greeting
from bard.net.frames import read_link_frame, write_head, write_signal
from bard.net.hello import LINK, RELAY_LINK, Refused, Reply, write_greeting
from bard.net.rates import TokenBucket
from bard.net.relays import Relays
from bard.net.signals import DialBackRequest, Keepalive, Offer, Signal, decode_signal
from bard.net.stream import Stream
from bard.net.tasks import Tasks
from bard.net.transport import Handler, Peer, Unreachable
from bard.wire.codec import encode
from bard.wire.roster import READER

DIRECT = "direct"
DIALED_IN = "dialed-in"

FIRST_RETRY_S = 0.05
FIRST_RELAY_S = 1.0  # a dial from either side gets this long to make a relay needless
LAST_RETRY_S = 30.0
LAST_UPGRADE_S = 300.0  # between dials while a relay serves
STEADY_S = 10.0  # a link that ends sooner does not reset the backoff
KEEPALIVE_S = 30.0
RELAYED_KEEPALIVE_S = 10.0  # TCP keepalives cover only the way to the relay
SILENT_PERIODS = 3
MAX_BACKLOG_BYTES = 4 << 20
SIGNALS_PER_S, SIGNALS_BURST = 200, 2000
_PACKETS_PER_TURN = 64

log = logging.getLogger(__name__)


class Link:
    """Keeps the connection to one member up, and carries the log's packets over it."""

    def __init__(
        self,
        name: str,
        endpoint: Endpoint,
        handler: Handler,
        tasks: Tasks,
        relays: Relays,
        dial_back: DialBack,
        on_change: Callable[[], None],
    ) -> None:
        """`on_change` is called when the route changes, or what the member offers to relay."""
        self.dial_back = dial_back
        self._name = name
        self._endpoint = endpoint
        self._handler = handler
        self._tasks = tasks
        self._relays = relays
        self._on_change = on_change
        self._stream: Stream | None = None
        self._route = ""
        self._identity = READER
        self._offered = Offer(())
        self._address = endpoint.address_of(name)
        self._last_failure = ""
        self._signals = TokenBucket(SIGNALS_PER_S, SIGNALS_BURST)
        self._own_hello = asyncio.Lock()  # held while our hello is unanswered
        self._stopped = False
        self._dialer = Dialer(
            tasks, self._wants_dial, self._dial, FIRST_RETRY_S, self._last_retry_s, at_once=True
        )
        self._relay_dialer = Dialer(
            tasks, self._wants_relay, self._dial_relay, FIRST_RELAY_S, lambda: LAST_RETRY_S
        )

    @property
    def is_up(self) -> bool:
        return self._stream is not None and not self._stream.closed

    @property
    def route(self) -> str:
        """`DIRECT`, `DIALED_IN`, "via NAME", or "" while the link is down."""
        return self._route if self.is_up else ""

    def supersedes(self, peer: Peer) -> bool:
        """Whether a later key of the member has the link."""
        return self.is_up and peer.identity < self._identity

    def send(self, packet: bytes) -> None:
        if stream := self._writable_stream():
            write_head(stream, packet)

    def offer(self, offer: Offer) -> None:
        """Tell the member whom we can relay to, if that has changed and this link has no relay."""
        if offer != self._offered and not self._is_relayed() and self._signal(offer):
            self._offered = offer

    async def request_dial_back(self) -> Stream:
        """Have the member dial us, for a connection on which we say the hello."""
        if self.route != DIALED_IN or not self._signal(DialBackRequest()):
            raise Unreachable("its link is down or backed up")
        return await self.dial_back.wait_for(Peer(self._name, self._identity))

    def wake_dialers(self) -> None:
        """Wake both dialers, since the roster or the offers may have changed."""
        address = self._endpoint.address_of(self._name)
        if address != self._address:
            self._address = address
            self._dialer.restart()  # it may be asleep, or stuck on the old address
        self._dialer.wake()
        self._relay_dialer.wake()

    def stop(self) -> None:
        self._stopped = True
        self._dialer.stop()
        self._relay_dialer.stop()
        if self._stream:
            self._stream.close()

    async def accept(self, stream: Stream, peer: Peer) -> None:
        """Make an incoming connection the link, or raise `Refused`."""
        if self._own_hello.locked() and self._endpoint.signer.name < self._name:
            raise Refused("crossed")
        async with self._own_hello:
            self._check(peer)
            write_greeting(stream, Reply())
            self._become_linked(stream, peer, DIALED_IN)

    def _check(self, peer: Peer) -> None:
        """Raise `Refused` unless this identity may have the link."""
        if self._stopped or peer.identity == READER:
            raise Refused("no-link")
        if self.supersedes(peer):
            raise Refused("superseded")

    # Dialing

    def _is_relayed(self) -> bool:
        return self.route not in ("", DIRECT, DIALED_IN)

    def _is_missing(self) -> bool:
        """Whether we lack a link to the identity in the seat. An earlier one is not enough."""
        member = self._endpoint.roster.find(self._name)
        return member is not None and (not self.is_up or self._identity < member.identity)

    def _wants_dial(self) -> bool:
        return bool(self._address) and (self._is_missing() or self._is_relayed())

    def _wants_relay(self) -> bool:
        return self._is_missing() and bool(self._relays.candidates(self._name))

    def _last_retry_s(self) -> float:
        return LAST_RETRY_S if self._is_missing() else LAST_UPGRADE_S

    async def _dial(self) -> None:
        await self._link_over(self._endpoint.reach(self._name))

    async def _dial_relay(self) -> None:
        await self._link_over(self._reach_by_relay())

    async def _reach_by_relay(self) -> Stream:
        stream = await self._relays.reach(
            self._name, self._relays.candidates(self._name), RELAY_LINK
        )
        self._relays.demote(self._name, stream.relay)  # until it has carried the hello too
        return stream

    async def _link_over(self, opening: Awaitable[Stream]) -> None:
        """Say the hello on a new connection, unless the link that we have is as good."""
        try:
            async with greeting(opening) as stream, self._own_hello:
                peer = self._endpoint.peer_of(stream)
                is_better = self._is_relayed() and not stream.relay
                if self.is_up and peer.identity <= self._identity and not is_better:
                    stream.close()
                    return
                self._check(peer)
                await self._endpoint.say_hello(stream, LINK)
                self._become_linked(stream, peer, DIRECT)
        except FAILURES as error:
            self._report(error)

    def _report(self, error: Exception) -> None:
        """Log why there is no link, unless the reason is routine or the same as last time."""
        reason = explain(error)
        is_routine = isinstance(error, Refused) and error.code in ("crossed", "no-route")
        if reason != self._last_failure and not is_routine and not self.is_up:
            self._last_failure = reason
            log.info("No link to %s: %s.", self._name, reason)

    # While it is up

    def _become_linked(self, stream: Stream, peer: Peer, route: str) -> None:
        if self._stream:
            self._stream.close()
        self._forget_stream()
        self._stream = stream
        self._route = f"via {stream.relay}" if stream.relay else route
        self._identity = peer.identity
        self._last_failure = ""
        if stream.relay:
            self._relays.prefer(self._name, stream.relay)
            self._dialer.reset_backoff()  # the member is back, and perhaps within reach
        self._tasks.spawn(self._receive(stream, peer))
        self.wake_dialers()
        self._on_change()

    def _forget_stream(self) -> None:
        self._stream = None
        self._offered = Offer(())
        self._relays.offers.pop(self._name, None)

    def _writable_stream(self) -> Stream | None:
        """The stream, unless it is closed or backed up."""
        stream = self._stream
        is_open = stream and not stream.closed and stream.backlog_bytes() < MAX_BACKLOG_BYTES
        return stream if is_open else None

    def _signal(self, signal: Signal) -> bool:
        """Send a signal if the link can take it, and return whether it could."""
        if stream := self._writable_stream():
            write_signal(stream, encode(signal))
        return stream is not None

    async def _keep_alive(self, stream: Stream) -> None:
        """Send keepalives on a quiet link, and close it once it has fallen silent.

        Silence is counted in wake-ups and not in seconds, so that a node that was suspended blames
        nobody.
        """
        silent = 0
        while silent < SILENT_PERIODS:
            sent, received = stream.sent, stream.received
            await asyncio.sleep(RELAYED_KEEPALIVE_S if stream.relay else KEEPALIVE_S)
            silent = silent + 1 if stream.received == received else 0
            if stream.sent == sent:
                self._signal(Keepalive())
        log.info("Closing the link to %s: it has fallen silent.", self._name)
        stream.close()

    async def _receive(self, stream: Stream, peer: Peer) -> None:
        """Run a connection until it ends, then clean up and have the dialers replace it."""
        loop = asyncio.get_running_loop()
        began = loop.time()
        watch = self._tasks.spawn(self._keep_alive(stream))
        try:
            await self._deliver(stream, peer)
        except Exception:
            log.exception("Closing the link to %s: its handler failed.", self._name)
        finally:
            watch.cancel()
            stream.close()
            if loop.time() - began >= STEADY_S:
                self._dialer.reset_backoff()
                self._relay_dialer.reset_backoff()
            if stream is self._stream:
                self._forget_stream()
                self.dial_back.fail_waiters()
                if stream.relay:
                    self._relays.demote(self._name, stream.relay)
                self.wake_dialers()
                self._on_change()

    async def _deliver(self, stream: Stream, peer: Peer) -> None:
        """Pass each packet to the handler, for as long as this stream is the link."""
        if stream is not self._stream or self._stopped:
            return
        log.info("Linked to %s%s.", self._name, f" via {stream.relay}" if stream.relay else "")
        self._handler.on_link_up(peer)
        while True:
            for _ in range(_PACKETS_PER_TURN):
                try:
                    packet, signal = await read_link_frame(stream)
                    if stream is not self._stream or self._stopped:
                        return
                    if signal:
                        self._on_signal(decode_signal(signal))
                        continue
                except FAILURES as error:
                    stream.close()
                    self._report(error)
                    return
                self._handler.on_packet(peer, packet)
            await asyncio.sleep(0)  # a flood from one member must not starve the others

    def _on_signal(self, signal: Signal) -> None:
        if not self._signals.allows():
            raise Malformed(f"it sends more than {SIGNALS_PER_S} signals a second")
        if isinstance(signal, Offer):
            self._relays.offers[self._name] = frozenset(signal.names)
            self._on_change()
        # Dial only an address that has proved to be the member's, so it cannot aim us at others.
        elif isinstance(signal, DialBackRequest) and self.route == DIRECT:
            self.dial_back.on_request()
