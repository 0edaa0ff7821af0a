"""The `Network` of a real node: mutual TLS on one TCP port. See docs/network.md."""

import asyncio
from functools import partial

from bard.net.desk import Desk
from bard.net.endpoint import Endpoint
from bard.net.frames import PACKET_LIMIT, PARCEL_LIMIT, require_fit
from bard.net.hello import CALLS, LINK, Refused, Reply, write_greeting
from bard.net.link import Link
from bard.net.listener import Listener
from bard.net.pool import Pool
from bard.net.stream import Stream
from bard.net.tasks import Tasks
from bard.net.transport import Handler, Parcel, Peer, Unreachable
from bard.wire.roster import READER, Roster
from bard.wire.signed import Signer


class TlsNetwork:
    """Until `start`, it only makes calls: it has no port and keeps no links."""

    def __init__(self, signer: Signer, roster: Roster) -> None:
        self._endpoint = Endpoint(signer, roster)
        self._tasks = Tasks()
        self._handler: Handler | None = None
        self._listener: Listener | None = None
        self._links: dict[str, Link] = {}
        self._pools: dict[str, Pool] = {}
        self._desks: dict[str, Desk] = {}
        self._closed = False

    async def start(self, handler: Handler, listen: str | None) -> None:
        """Keep links from now on, and accept connections if `listen` gives a host:port."""
        if listen is not None:
            self._listener = Listener(self._endpoint, partial(self._admit, handler), self._tasks)
            await self._listener.open(listen)
        self._handler = handler
        self._update_links()

    async def close(self) -> None:
        """Running handlers are cancelled, and our own calls raise `Unreachable`."""
        self._closed = True
        self._handler = None
        if self._listener:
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
            self._pools[name] = Pool(name, self._endpoint)
        return await self._pools[name].call(request, patience_s)

    def traffic(self) -> dict[str, tuple[int, int]]:
        """Bytes sent to and received from each member so far, TLS overhead included."""
        return {name: (one.sent, one.received) for name, one in self._endpoint.meters.items()}

    def _update_links(self) -> None:
        if self._handler is None:
            return
        wanted = self._link_partners()
        for name in self._links.keys() - wanted:
            self._links.pop(name).stop()
        for link in self._links.values():
            link.on_roster()
        for name in wanted - self._links.keys():
            self._links[name] = Link(name, self._endpoint, self._handler, self._tasks)

    def _link_partners(self) -> set[str]:
        signer = self._endpoint.signer
        left = {one.name for one in self._endpoint.roster.members if one.standing == "left"}
        if signer.identity == READER or signer.name in left:
            return set()
        return {one.name for one in self._endpoint.roster.members} - left - {signer.name}

    async def _admit(self, handler: Handler, stream: Stream, peer: Peer, purpose: str) -> None:
        if purpose == CALLS:
            if peer.name not in self._desks:
                self._desks[peer.name] = Desk(handler, self._tasks)
            write_greeting(stream, Reply())
            self._desks[peer.name].accept(stream, peer)
        elif purpose != LINK:
            raise Refused("purpose")
        elif link := self._links.get(peer.name):
            await link.accept(stream, peer)
            if pool := self._pools.get(peer.name):
                pool.drop_idle()  # it may have restarted or moved
        else:
            raise Refused("no-link")
