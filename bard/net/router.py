"""Opens a connection to a member by whichever way works: dialed, dialed back or relayed."""

from collections.abc import Awaitable, Callable, Mapping
from functools import partial

from bard.net.endpoint import FAILURES, Endpoint, explain, greeting
from bard.net.hello import CALLS, RELAY_CALLS, TUNNEL
from bard.net.link import DIALED_IN, DIRECT, Link
from bard.net.race import Way, race
from bard.net.relays import HEAD_START_S, Relays
from bard.net.stream import Stream
from bard.net.transport import Unreachable

LINKED_HEAD_START_S = 3.0  # the way that the link took almost always works again


class Router:
    def __init__(self, endpoint: Endpoint, links: Mapping[str, Link], relays: Relays) -> None:
        self._endpoint = endpoint
        self._links = links
        self._relays = relays
        self._called: dict[str, str] = {}  # the relay of the latest call connection, or ""

    def route(self, name: str) -> str:
        """The way of the member's link or, where we keep none, of our latest call to it."""
        if link := self._links.get(name):
            return link.route or "none"
        if name not in self._called:
            return "none"
        return f"via {self._called[name]}" if self._called[name] else DIRECT

    def has_unrelayed_link(self, name: str) -> bool:
        return name in self._links and self._links[name].route in (DIRECT, DIALED_IN)

    def is_superseded(self, stream: Stream) -> bool:
        """Whether it leads to an earlier key than the member's link does: a thief's, perhaps."""
        peer = self._endpoint.peer_of(stream)
        return peer.name in self._links and self._links[peer.name].supersedes(peer)

    async def open_calls(self, name: str) -> Stream:
        """Open a connection for calls, starting with the way that is known to work."""
        ways = self._unrelayed_ways(name, CALLS)
        relayed: list[Way] = [
            self._way(partial(self._endpoint.reach_through, relay, name, RELAY_CALLS), CALLS)
            for relay in self._relays.for_calls(name)
        ]
        ahead = 1 if self.route(name).startswith("via ") else 0
        try:
            stream = await race(
                [*relayed[:ahead], *ways, *relayed[ahead:]],
                LINKED_HEAD_START_S if self.has_unrelayed_link(name) else HEAD_START_S,
            )
        except FAILURES as error:
            self._called.pop(name, None)
            if not relayed:
                raise
            raise Unreachable(f"{explain(error)}, and no relay gets through to it") from error
        self._called[name] = stream.relay
        if stream.relay:
            self._relays.prefer(name, stream.relay)
        return stream

    async def open_tunnel(self, name: str) -> Stream:
        """Open the second leg of a connection that we relay. It never takes another relay."""
        return await race(self._unrelayed_ways(name, TUNNEL), LINKED_HEAD_START_S)

    def try_another_relay(self, name: str, relay: str) -> bool:
        """Rank `relay` last, after a failed call, and return whether there is another."""
        self._relays.demote(name, relay)
        return any(one != relay for one in self._relays.candidates(name))

    def _unrelayed_ways(self, name: str, purpose: str) -> list[Way]:
        ways = [self._way(partial(self._endpoint.reach, name), purpose)]
        if self.route(name) == DIALED_IN:
            ways.insert(0, self._way(self._links[name].request_dial_back, purpose))
        return ways

    def _way(self, reach: Callable[[], Awaitable[Stream]], purpose: str) -> Way:
        """A way that opens a stream with `reach`, and says the hello on it."""

        async def open_stream() -> Stream:
            async with greeting(reach()) as stream:
                await self._endpoint.say_hello(stream, purpose)
                if self.is_superseded(stream):
                    raise Unreachable("its former node answers")
            return stream

        return open_stream
