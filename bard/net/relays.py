"""Which members can relay to which, and which of them have served us well."""

import random
import time
from collections.abc import Sequence
from functools import partial
from itertools import count

from bard.net.endpoint import Endpoint
from bard.net.race import race
from bard.net.stream import Stream

HEAD_START_S = 1.0
STARTUP_S = 10.0  # a node that has just started may not have heard the offers yet


class Relays:
    """Ranks the relays to each member, by the offers heard and by how each has done."""

    def __init__(self, endpoint: Endpoint) -> None:
        self._endpoint = endpoint
        self.offers: dict[str, frozenset[str]] = {}
        self.hears_offers = False  # without links we hear none, and ask every member
        self._ranks: dict[tuple[str, str], int] = {}  # by target and relay; the lowest goes first
        self._clock = count(1)
        self._latest = ""
        self._startup_ends_at = time.monotonic() + STARTUP_S

    def for_calls(self, name: str) -> list[str]:
        """The relays to try for a call: those that offered or, just after the start, any.

        A link can wait for an offer, but a call that fails ends up before the witness.
        """
        offered = self.candidates(name)
        if offered or time.monotonic() > self._startup_ends_at:
            return offered
        return self.candidates(name, unoffered=True)

    def candidates(self, name: str, unoffered: bool = False) -> list[str]:
        """The relays to `name`, best first. Ties fall at random, which spreads the load."""
        names = [
            one.name
            for one in self._endpoint.roster.members
            if one.address and one.standing != "left"
            if one.name not in (name, self._endpoint.signer.name)
            if unoffered or not self.hears_offers or name in self.offers.get(one.name, ())
        ]
        random.shuffle(names)
        return sorted(names, key=lambda one: (self._ranks.get((name, one), 0), one != self._latest))

    def prefer(self, name: str, relay: str) -> None:
        """Try this relay to `name` before every other."""
        self._ranks[name, relay] = -next(self._clock)
        if not self.hears_offers:
            self._latest = relay

    def demote(self, name: str, relay: str) -> None:
        """Try every other relay to `name` before this one."""
        self._ranks[name, relay] = next(self._clock)

    async def reach(self, name: str, relays: Sequence[str], purpose: str) -> Stream:
        """A stream to `name`, through whichever of these relays gets there first."""
        ways = [partial(self._endpoint.reach_through, one, name, purpose) for one in relays]
        return await race(ways, HEAD_START_S)
