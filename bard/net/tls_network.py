"""The `Network` of a real node: mutual TLS on one TCP port. See docs/design/network.md."""

import asyncio
from collections import Counter, defaultdict
from collections.abc import Callable
from functools import partial

from bard.net import hello
from bard.net.budgets import Budgets
from bard.net.call_server import CallServer
from bard.net.dial_back import DialBack
from bard.net.endpoint import FAILURES, Endpoint
from bard.net.frames import PACKET_LIMIT, PARCEL_LIMIT, require_fit
from bard.net.hello import Hello, Refused, Reply, write_greeting
from bard.net.limit import UNLIMITED, Limit
from bard.net.link import Link
from bard.net.listener import Listener
from bard.net.pool import Pool
from bard.net.rates import TokenBucket
from bard.net.relays import Relays
from bard.net.router import Router
from bard.net.signals import Offer
from bard.net.stream import Stream
from bard.net.tasks import Tasks
from bard.net.transport import Handler, Parcel, Peer, Unreachable
from bard.net.tunnels import Tunnels, openings_by_all
from bard.wire.roster import INVITEE, READER, Roster
from bard.wire.signed import Signer

HELLOS_PER_S, HELLOS_BURST = 100, 1000  # from one key
OFFER_DELAY_S = 0.2  # links come and go in bunches


class TlsNetwork:
    """Keeps a link to each member, and makes and serves calls.

    Until `start`, it only makes calls: it has no port and keeps no links.
    """

    def __init__(
        self, signer: Signer, roster: Roster, upload: Limit = UNLIMITED, download: Limit = UNLIMITED
    ) -> None:
        self._endpoint = Endpoint(signer, roster, upload, download)
        self._tasks = Tasks()
        self._handler: Handler | None = None
        self._listener = Listener(self._endpoint, self._admit, self._tasks)
        self._links: dict[str, Link] = {}
        self._relays = Relays(self._endpoint)
        self._router = Router(self._endpoint, self._links, self._relays)
        self._pools: dict[str, Pool] = {}
        self._call_servers = Budgets(self._make_call_server)
        make_tunnels = partial(Tunnels, self._router, self._tasks, openings_by_all())
        self._tunnels = Budgets(make_tunnels)
        self._hellos = defaultdict[Peer, TokenBucket](
            lambda: TokenBucket(HELLOS_PER_S, HELLOS_BURST)
        )
        self._device_tunnels = defaultdict[str, Tunnels](make_tunnels)
        self._accept_device: Callable[[Stream], None] | None = None
        self._offer_is_due = False
        self._closed = False

    def serve_devices(self, accept: Callable[[Stream], None]) -> None:
        """Pass our own devices' connections to `accept`, which replies or raises `Refused`."""
        self._accept_device = accept

    async def start(self, handler: Handler, listen: str | None) -> None:
        """Keep links from now on, and accept connections if `listen` gives a host:port."""
        if listen:
            await self._listener.open(listen)
        self._handler = handler
        self._update_links()

    async def close(self) -> None:
        """Close the port and every connection.

        Running handlers are cancelled, and our own calls raise `Unreachable`.
        """
        self._closed = True
        self._handler = None
        self._listener.close()
        for link in self._links.values():
            link.stop()
        for pool in self._pools.values():
            pool.close()
        self._endpoint.close()
        await self._tasks.close()
        await asyncio.sleep(0)  # the loop releases the sockets on its next turn

    def set_roster(self, roster: Roster) -> None:
        addresses = {name: self._endpoint.address_of(name) for name in self._pools}
        self._endpoint.set_roster(roster)
        for name, address in addresses.items():
            if address != self._endpoint.address_of(name):
                self._pools[name].drop_idle()
        self._update_links()

    def is_linked(self, name: str) -> bool:
        return name in self._links and self._links[name].is_up

    def send(self, name: str, packet: bytes) -> None:
        require_fit(Parcel(packet), PACKET_LIMIT)
        if link := self._links.get(name):
            link.send(packet)

    async def call(self, name: str, request: Parcel, patience_s: float) -> Parcel:
        require_fit(request, PARCEL_LIMIT)
        if self._closed:
            raise Unreachable(f"{name} cannot be asked: our own node is stopping.")
        if name not in self._pools:
            self._pools[name] = Pool(name, self._router, len(self._endpoint.roster.seated()))
        return await self._pools[name].call(request, patience_s)

    async def can_dial(self, name: str) -> bool:
        """Whether the member itself answers at its address, whatever way its link takes."""
        try:
            async with self._endpoint.dial(name) as (stream, _):
                await self._endpoint.say_hello(stream, hello.CALLS)
        except FAILURES:
            return False
        stream.close()
        return True

    def traffic(self) -> dict[str, tuple[int, int]]:
        """Bytes sent to and received from each member so far, TLS and relaying included."""
        return {
            name: (one.sent, one.received) for name, one in self._endpoint.byte_counters.items()
        }

    def delivered(self) -> int:
        """The bytes of calls that connected hosts have acknowledged, where the kernel tells."""
        return sum(one.acknowledged for one in self._endpoint.bandwidth.windows.values())

    def routes(self) -> dict[str, str]:
        """For each other member: "direct", "dialed-in", "via NAME" or "none".

        That is the way of its link or, where we keep no links, of our latest call.
        """
        return {name: self._router.route(name) for name in self._others()}

    def relaying(self) -> dict[tuple[str, str], int]:
        """How many connections we carry, by who asked for them and where they lead."""
        counts = Counter[tuple[str, str]]()
        for asker, tunnels in self._tunnels.by_member():
            counts.update({(asker, target): count for target, count in tunnels.open.items()})
        return dict(+counts)

    def _make_call_server(self) -> CallServer:
        assert self._handler is not None
        return CallServer(self._handler, self._tasks)

    def _others(self) -> list[str]:
        members, me = self._endpoint.roster.members, self._endpoint.signer.name
        return [one.name for one in members if one.standing != "left" and one.name != me]

    def _update_links(self) -> None:
        """Start and stop links to match the roster."""
        if self._handler is None:
            return
        endpoint, tasks = self._endpoint, self._tasks
        me = endpoint.roster.find(endpoint.signer.name)
        has_left = me is not None and me.standing == "left"
        wanted = set() if endpoint.signer.identity == READER or has_left else set(self._others())
        self._relays.hears_offers = bool(wanted)
        for name in self._links.keys() - wanted:
            self._links.pop(name).stop()
        for link in self._links.values():
            link.wake_dialers()
        for name in wanted - self._links.keys():
            dial_back = DialBack(name, endpoint, tasks, self._listener.accept)
            self._links[name] = Link(
                name, endpoint, self._handler, tasks, self._relays, dial_back, self._on_link_change
            )

    def _on_link_change(self) -> None:
        for pool in self._pools.values():
            pool.drop_superseded()
        if not self._offer_is_due and not self._closed:
            self._offer_is_due = True
            self._tasks.spawn(self._make_offers())

    async def _make_offers(self) -> None:
        """After a short delay, tell each linked member whom we can relay to."""
        await asyncio.sleep(OFFER_DELAY_S)
        self._offer_is_due = False
        offer = Offer(tuple(sorted(filter(self._router.has_unrelayed_link, self._links))))
        for link in self._links.values():
            link.offer(offer)
            link.wake_dialers()

    async def _admit(self, stream: Stream, peer: Peer, greeting: Hello) -> None:
        """Hand a proven connection to the part that serves its purpose, or raise `Refused`."""
        purpose, link = greeting.purpose, self._links.get(peer.name)
        if self._handler is None or (peer.identity == INVITEE and purpose != hello.CALLS):
            raise Refused("purpose")
        if peer.identity == hello.DEVICE:
            await self._admit_device(stream, peer, greeting)
        elif purpose == hello.DIAL_BACK and link and not stream.relay:
            link.dial_back.accept(stream, peer)
        elif not self._hellos[peer].allows():
            raise Refused("too-often")
        elif purpose == hello.CALLS:
            write_greeting(stream, Reply())
            self._call_servers[peer].accept(stream, peer)
        elif purpose == hello.LINK:
            if link is None:
                raise Refused("no-link")
            await link.accept(stream, peer)
            if pool := self._pools.get(peer.name):
                pool.drop_idle()  # it may have restarted or moved
        elif stream.relay:
            raise Refused("purpose")  # no tunnel inside a tunnel
        elif purpose in (hello.RELAY_LINK, hello.RELAY_CALLS):
            is_link = purpose == hello.RELAY_LINK
            await self._tunnels[peer].accept(stream, greeting.target, is_link)
        elif purpose == hello.TUNNEL:
            write_greeting(stream, Reply())
            stream.enter_tunnel(peer.name)
            self._listener.accept(stream)
        else:
            raise Refused("purpose")

    async def _admit_device(self, stream: Stream, peer: Peer, greeting: Hello) -> None:
        """Serve a device of ours, or join another member's to that member. It gets nothing else.

        Devices have budgets apart from their member's, so that a stolen one cannot starve its node.
        """
        is_ours = peer.name == self._endpoint.signer.name
        if is_ours and greeting.purpose == hello.CALLS and self._accept_device:
            self._accept_device(stream)
        elif stream.relay or (greeting.purpose, greeting.target) != (hello.RELAY_CALLS, peer.name):
            raise Refused("purpose")
        else:
            await self._device_tunnels[peer.name].accept(stream, peer.name, is_link=False)
