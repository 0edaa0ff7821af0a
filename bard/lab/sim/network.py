"""A network of delays, losses and one-way cuts. Two endpoints may share a name: twins."""

import asyncio
from collections.abc import Callable
from random import Random

from bard.net.frames import PACKET_LIMIT, PARCEL_LIMIT, require_fit
from bard.net.transport import Handler, Parcel, Peer, Unreachable
from bard.wire.roster import INVITEE, READER, Roster


def parcel_bytes(parcel: Parcel) -> int:
    return len(parcel.head) + len(parcel.payload)


class SimNetwork:
    """The delays, losses and cuts between all endpoints."""

    def __init__(self, random: Random, delay_s: float) -> None:
        self.random = random
        self.delay_s = delay_s  # the most; each packet draws its own
        self.jitter = 0.8
        self.loss = 0.0
        self.is_cut: Callable[[str, str], bool] = lambda source, target: False  # by label
        self.drops_links = False  # calls still pass, so that only the log stalls
        self.endpoints: list[Endpoint] = []
        self.loop = asyncio.get_running_loop()
        self.tick_s = delay_s * random.choice([0.3, 0.7, 1, 1])
        self._in_flight: dict[int, list[tuple[Endpoint, Peer, bytes]]] = {}

    def delay(self) -> float:
        return self.delay_s * (1 - self.jitter * self.random.random())

    def next_tick(self) -> int:
        return int((self.loop.time() + self.delay()) / self.tick_s) + 1

    def deliver_at(self, tick: int, target: "Endpoint", source: Peer, packet: bytes) -> None:
        """Packets arrive in bursts, as they do for a node that was busy, and share a poll."""
        if tick not in self._in_flight:
            self._in_flight[tick] = []
            self.loop.call_at(tick * self.tick_s, self._deliver, tick)
        self._in_flight[tick].append((target, source, packet))

    def _deliver(self, tick: int) -> None:
        for target, source, packet in self._in_flight.pop(tick):
            target.receive(source, packet)

    def relink(self) -> None:
        """Recompute every link. Call it when an endpoint, a roster or a cut has changed."""
        for endpoint in self.endpoints:
            endpoint.relink()


class Endpoint:
    """One life of one node's `Network`."""

    def __init__(self, network: SimNetwork, label: str, peer: Peer) -> None:
        self.network = network
        self.label = label
        self.peer = peer
        self.handler: Handler | None = None
        self.roster: Roster | None = None
        self.is_alive = True
        self.before_send: Callable[[], None] = lambda: None
        self.out_of_reach: str | None = None  # a member that refuses this endpoint's calls
        self.sent_bytes = 0
        self.received_bytes = 0
        self._links: dict[str, Endpoint] = {}
        self._arrival: dict[str, int] = {}  # of the last packet to each, so that order is kept
        self._serving: dict[asyncio.Future[Parcel], None] = {}

    def start(self, handler: Handler) -> None:
        self.handler = handler
        self.network.endpoints.append(self)
        self.network.relink()

    def stop(self) -> None:
        self.is_alive = False
        if self in self.network.endpoints:
            self.network.endpoints.remove(self)
        for task in self._serving:
            task.cancel()
        self.network.loop.call_soon(self.network.relink)

    def knows(self, other: "Endpoint") -> bool:
        if self.roster is None:
            return False
        find = self.roster.invite_of if other.peer.identity == INVITEE else self.roster.find
        return find(other.peer.name) is not None

    def _wants_link(self, other: "Endpoint") -> bool:
        names = (self.peer.name, other.peer.name)
        members = [self.roster.find(name) for name in names] if self.roster else []
        has_left = any(member is not None and member.standing == "left" for member in members)
        return self.knows(other) and not has_left and other.peer.identity != READER

    def relink(self) -> None:
        """Bring links up or down.

        One that is cut one way stays up, as a half-open connection would.
        """
        is_cut, links = self.network.is_cut, {}
        for other in sorted(self.network.endpoints, key=lambda one: one.peer.identity):
            is_apart = is_cut(self.label, other.label) and is_cut(other.label, self.label)
            is_wanted = self._wants_link(other) and other._wants_link(self)
            if other.peer.name != self.peer.name and is_wanted and not is_apart:
                links[other.peer.name] = other
        fresh = [other for name, other in links.items() if self._links.get(name) is not other]
        self._links = links
        for other in fresh:
            assert self.handler is not None
            self.handler.on_link_up(other.peer)

    def set_roster(self, roster: Roster) -> None:
        self.roster = roster
        self.network.loop.call_soon(self.network.relink)

    def is_linked(self, name: str) -> bool:
        return name in self._links

    def send(self, name: str, packet: bytes) -> None:
        require_fit(Parcel(packet), PACKET_LIMIT)
        network, other = self.network, self._links.get(name)
        if other is None or not self.is_alive:
            return
        self.before_send()
        self.sent_bytes += len(packet)
        is_lost = network.loss and network.random.random() < network.loss
        if not (is_lost or network.drops_links or network.is_cut(self.label, other.label)):
            tick = max(self._arrival.get(name, 0), network.next_tick())
            self._arrival[name] = tick
            network.deliver_at(tick, other, self.peer, packet)

    def receive(self, peer: Peer, packet: bytes) -> None:
        if self.is_alive and self.handler is not None:
            self.received_bytes += len(packet)
            self.handler.on_packet(peer, packet)

    async def can_dial(self, name: str) -> bool:
        return self.is_linked(name)  # there are no relays here

    async def call(self, name: str, request: Parcel, patience_s: float) -> Parcel:
        require_fit(request, PARCEL_LIMIT)
        network = self.network
        await asyncio.sleep(network.delay())
        named = [one for one in network.endpoints if one.peer.name == name and one.knows(self)]
        if not named or not self.is_alive or name == self.out_of_reach:
            raise Unreachable(f"{name} refuses the connection.")
        other = self._links[name] if self._links.get(name) in named else named[-1]
        try:
            async with asyncio.timeout(patience_s):
                await self._cross(self, other, request)
                answer = await other._serve(self.peer, request)
                await asyncio.sleep(network.delay())
                await self._cross(other, self, answer)
        except TimeoutError:
            raise Unreachable(f"{name} does not answer.") from None
        return answer

    async def _cross(self, source: "Endpoint", target: "Endpoint", parcel: Parcel) -> None:
        while self.network.is_cut(source.label, target.label):
            await asyncio.sleep(1)
        is_reset = self.network.random.random() < self.network.loss / 4
        if is_reset or not (source.is_alive and target.is_alive):
            raise Unreachable("The connection broke.")
        source.sent_bytes += parcel_bytes(parcel)
        target.received_bytes += parcel_bytes(parcel)

    async def _serve(self, peer: Peer, request: Parcel) -> Parcel:
        """Run the handler to its end, even if the caller gives up."""
        task = asyncio.ensure_future(self.answer(peer, request))
        self._serving[task] = None
        task.add_done_callback(self._on_served)
        await asyncio.wait([task])
        if task.cancelled() or task.exception():
            raise Unreachable("The connection broke.")
        return task.result()

    async def answer(self, peer: Peer, request: Parcel) -> Parcel:
        assert self.handler is not None
        answer = await self.handler.on_call(peer, request)
        require_fit(answer, PARCEL_LIMIT)
        return answer

    def _on_served(self, task: asyncio.Future[Parcel]) -> None:
        del self._serving[task]
        if not task.cancelled() and (error := task.exception()) and self.is_alive:
            self.network.loop.call_exception_handler({"message": self.label, "exception": error})
