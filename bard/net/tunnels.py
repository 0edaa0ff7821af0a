"""Relaying for others: two connections joined, with the members' own TLS session inside."""

import asyncio
from collections import Counter, defaultdict
from collections.abc import Mapping
from contextlib import suppress

from bard.net.endpoint import FAILURES
from bard.net.hello import Refused, Reply, write_greeting
from bard.net.rates import TokenBucket
from bard.net.router import Router
from bard.net.stream import Stream
from bard.net.tasks import Tasks

MAX_PER_PAIR = 16
MAX_PER_ASKER = 160  # a link and a full pool to every other member
OPENINGS_PER_S, OPENINGS_BURST = 5, 64  # for one pair: no asker can use up our credit at a target
ALL_OPENINGS_PER_S, ALL_OPENINGS_BURST = 70, 700  # the rest of that credit is for our own use
_OWN_OPENINGS_PER_S, _OWN_OPENINGS_BURST = 0.25, 4  # that other askers cannot use up
# What one asker's links may move ahead of bulk. More would be a way round our bandwidth limits.
URGENT_BYTES_PER_S, URGENT_BURST_BYTES = 32 << 10, 512 << 10
_READ_AHEAD_BYTES = 64 << 10


def openings_by_all() -> Mapping[str, TokenBucket]:
    """For each target, what all askers together may open."""
    return defaultdict(lambda: TokenBucket(ALL_OPENINGS_PER_S, ALL_OPENINGS_BURST))


class Tunnels:
    """The tunnels that one member has asked us for."""

    def __init__(
        self, router: Router, tasks: Tasks, by_all: Mapping[str, TokenBucket] | None = None
    ) -> None:
        self._router = router
        self._tasks = tasks
        self.open: Counter[str] = Counter()  # by target
        self._streams: set[Stream] = set()
        self._has_hung_up = False
        self._by_all = openings_by_all() if by_all is None else by_all
        self._openings = defaultdict[str, TokenBucket](
            lambda: TokenBucket(OPENINGS_PER_S, OPENINGS_BURST)
        )
        self._reserve = defaultdict[str, TokenBucket](
            lambda: TokenBucket(_OWN_OPENINGS_PER_S, _OWN_OPENINGS_BURST)
        )
        self._urgent = TokenBucket(URGENT_BYTES_PER_S, URGENT_BURST_BYTES)

    async def accept(self, near: Stream, target: str, is_link: bool) -> None:
        """Connect to `target` and start relaying `near` to it, or raise `Refused`."""
        if not self._router.has_unrelayed_link(target):
            raise Refused("no-route")
        is_full = self.open[target] >= MAX_PER_PAIR or self.open.total() >= MAX_PER_ASKER
        if is_full or not self._may_open(target):
            raise Refused("relay-full")
        self.open[target] += 1
        try:
            far = await self._router.open_tunnel(target)
        except FAILURES:
            raise Refused("no-route") from None
        finally:
            self.open[target] -= 1
        write_greeting(near, Reply())
        self.open[target] += 1
        self._tasks.spawn(self._join(near, far, target, is_link))

    def _may_open(self, target: str) -> bool:
        if not self._openings[target].allows():
            return False
        return self._by_all[target].allows() or self._reserve[target].allows()

    def hang_up(self) -> None:
        self._has_hung_up = True
        for stream in self._streams:
            stream.close()

    async def _join(self, near: Stream, far: Stream, target: str, is_link: bool) -> None:
        self._streams |= {near, far}
        if self._has_hung_up:  # while this one was being opened
            self.hang_up()
        try:
            await asyncio.gather(self._pump(near, far, is_link), self._pump(far, near, is_link))
        finally:
            self.open[target] -= 1
            self._streams -= {near, far}
            near.close()
            far.close()

    async def _pump(self, source: Stream, sink: Stream, is_link: bool) -> None:
        """Copy bytes one way. They count as bulk, except a link's within its allowance."""
        source.read_ahead_bytes = _READ_AHEAD_BYTES
        with suppress(OSError):
            while await source.has_raw():
                data = source.read_raw(await sink.room())
                source.is_bulk = sink.is_bulk = not (is_link and self._urgent.allows(len(data)))
                sink.write_raw(data)
            sink.close_after_flush()
