"""An owner's standing chores with one storer. Each storer has its own, so none delays another."""

import asyncio
from contextlib import suppress

from bard.storage import records as s
from bard.storage.caller import Unanswered
from bard.storage.group import Pulse
from bard.storage.owner import Owner

CHALLENGES = 4  # for each storer in each audit
_LAST_KEY = b"\xff" * 48


class Minder:
    def __init__(self, owner: Owner, storer: str) -> None:
        self._owner = owner
        self._storer = storer
        self._group = owner.group
        self._pulse = Pulse()
        self._is_nudged = False
        self._must_compare = True
        self._must_challenge_all = False
        self._identity = self._group.roster[storer].identity
        self.is_auditing = False
        self.rested = Pulse()

    def nudge(self) -> None:
        self._is_nudged = True
        self._pulse.fire()

    def compare(self) -> None:
        self._must_compare = True
        self.nudge()

    def audit(self) -> None:
        self.is_auditing = True
        self.compare()

    def suspect(self) -> None:
        """It has lost a shard, so it may have lost more."""
        self._must_challenge_all = True
        self.nudge()

    async def run(self) -> None:
        while True:
            self._is_nudged = False
            with suppress(Unanswered):
                await self._do_chores()
            self._owner.give_up_on(self._storer)
            if not self._is_nudged:
                self.is_auditing = False
                self.rested.fire()
                rules = self._group.rules
                await self._pulse.wait(min(rules.turn_timeout_ms, rules.lease_ms // 8) / 1000)

    async def _do_chores(self) -> None:
        owner, storer, group = self._owner, self._storer, self._group
        member = group.roster[storer]
        if member.identity != self._identity:
            self._identity, self._must_compare = member.identity, True
        if member.standing == "left":
            self._write_off()
            return
        if not owner.peers.is_available(storer):
            if member.standing != "seated":
                self._write_off()
            if self.is_auditing and member.standing == "seated":
                await owner.peers.ask(storer, s.Ping())  # pursued, if it is active in the log
            elif owner.host.network.is_linked(storer):
                await owner.peers.probe(storer, s.Ping())
            else:
                return
        if not owner.is_retired():
            await owner.holdings.release(storer)
        if self._must_compare:
            self._must_compare = False
            try:
                await owner.survey(storer)
            except Unanswered as error:
                # An evicted liar would only lie again, and so never be reachable for a repair.
                self._must_compare |= error.reason != "lied" or member.standing == "seated"
                raise
            if owner.catalogue.to_release(storer):
                self.nudge()
        if member.standing == "seated" and group.holds_seat():
            if group.replica.is_in_step():
                await owner.holdings.renew(storer, group.now_ms - group.rules.lease_ms // 2 - 1)
            await self._challenge()

    def _write_off(self) -> None:
        """A member without a seat owes us nothing, not even an answer to our releases."""
        while released := self._owner.catalogue.to_release(self._storer):
            for placed in released:
                self._owner.catalogue.drop(self._storer, placed.shard)

    async def _challenge(self) -> None:
        for _ in range(CHALLENGES if self.is_auditing else 0):
            if await self._challenge_from(self._owner.host.random.randbytes(16)) is None:
                await self._challenge_from(b"")
        if self._must_challenge_all:
            start: bytes | None = b""
            while start is not None and self._group.roster.is_seated(self._storer):
                start = await self._challenge_from(start)
                await asyncio.sleep(0)
            self._must_challenge_all = False

    async def _challenge_from(self, start: bytes) -> bytes | None:
        """Challenge the first shard from `start` on, and return where the next one starts."""
        for placed in self._owner.catalogue.between(self._storer, start, _LAST_KEY, 1):
            if placed.receipt_id is not None:
                await self._owner.holdings.challenge(placed)
            return placed.shard.key + b"\0"
        return None
