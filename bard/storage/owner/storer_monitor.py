"""Challenges one storer, and compares, renews and releases what it holds for us.

A step that gets no answer stays due, and does not keep the others from being tried. A challenge
stays the same until it is answered, and until then the storer does not count and is sent no
release, which would excuse it.
"""

import asyncio
from contextlib import suppress

from bard.storage import records as s
from bard.storage.owner.catalogue import PlacedShard
from bard.storage.owner.owner import Owner
from bard.storage.owner.storer_client import Unanswered
from bard.storage.waiting import Notifier

CHALLENGES = 4  # for each storer in each audit


class StorerMonitor:
    """The background work with one storer. Each storer has its own, so none delays another."""

    def __init__(self, owner: Owner, storer: str) -> None:
        self._owner = owner
        self._storer = storer
        self._group = owner.group
        self._wakeup = Notifier()
        self._is_nudged = False
        self._must_compare = True
        self._samples = 1  # random challenges still to make; a restart must not clear a failure
        self._sweep_from: bytes | None = None  # while every shard is to be challenged
        self._unanswered: tuple[PlacedShard, int] | None = None  # a shard and a leaf
        self._identity = self._group.roster[storer].identity
        self.is_auditing = False
        self.idle = Notifier()

    def nudge(self) -> None:
        """Do what is due now, without waiting for the next tick."""
        self._is_nudged = True
        self._wakeup.fire()

    def compare(self) -> None:
        """Compare the storer's list with the catalogue soon."""
        self._must_compare = True
        self.nudge()

    def audit(self) -> None:
        """Challenge the storer on a few random shards, and compare its list."""
        self.is_auditing, self._samples = True, CHALLENGES
        self.compare()

    def challenge_once(self) -> None:
        self._samples = min(self._samples + 1, CHALLENGES)
        self.nudge()

    def suspect(self) -> None:
        """Challenge the storer on every shard. It has lost one, so it may have lost more."""
        self._sweep_from = self._sweep_from or b""
        self.nudge()

    async def run(self) -> None:
        while True:
            self._is_nudged = False
            await self._do_due_work()
            self._owner.mark_tried(self._storer)
            if not self._is_nudged:
                self.is_auditing = False
                self.idle.fire()
                rules = self._group.rules
                await self._wakeup.wait(min(rules.turn_timeout_ms, rules.lease_ms // 8) / 1000)

    async def _do_due_work(self) -> None:
        owner, storer, storer_client = self._owner, self._storer, self._owner.storer_client
        member = self._group.roster[storer]
        if member.identity != self._identity:
            self._identity, self._must_compare = member.identity, True
        if member.standing == "invited":
            return
        if member.standing != "seated":
            self._settle_challenge()
            if member.standing == "left" or not storer_client.is_available(storer):
                await self._write_off()
        if member.standing == "left":
            return
        steps = [self._challenge, self._release, self._compare, self._renew]
        if not storer_client.is_reachable(storer):
            if owner.host.network.is_linked(storer):
                with suppress(Unanswered):
                    await storer_client.request_once(storer, s.Ping())
            elif self.is_auditing and member.standing == "seated":
                steps = [self._challenge, self._compare]  # retried, if it is active in the log
            else:
                return
        is_clean = True
        for step in steps:
            try:
                await step()
            except Unanswered:
                is_clean = False
        if is_clean:
            storer_client.note_all_answered(storer)

    async def _write_off(self) -> None:
        """Forget the releases that wait for a member without a seat. It owes us no answer."""
        catalogue = self._owner.catalogue
        await catalogue.resume_releases(self._storer, self._group.now_ms)
        while released := catalogue.to_release(self._storer):
            for placed in released:
                catalogue.drop(self._storer, placed.shard)
            await catalogue.pause_for(len(released))

    def _is_bound(self) -> bool:
        """Whether both of us hold seats, so that the witness can make it answer."""
        return self._group.roster.is_seated(self._storer) and self._group.holds_seat()

    async def _release(self) -> None:
        if not self._owner.is_retired() and self._unanswered is None:
            await self._owner.remote_trash.deliver(self._storer)

    async def _compare(self) -> None:
        if not self._must_compare:
            return
        self._must_compare = False
        try:
            await self._owner.survey(self._storer)
        except Unanswered as error:
            # An evicted liar would only lie again, and so never be reachable for a repair.
            self._must_compare |= error.reason != "lied" or self._is_bound()
            raise
        owner, storer = self._owner, self._storer
        is_due = owner.catalogue.to_release(storer) or owner.trash.to_discard(storer)
        if self._unanswered is None and is_due:
            self.nudge()

    async def _renew(self) -> None:
        group = self._group
        if self._is_bound() and group.is_in_step():
            await self._owner.remote_shards.renew(self._storer, self._owner.renewal_due_ms())

    # Challenges

    async def _challenge(self) -> None:
        while self._is_bound() and (challenge := self._unanswered or self._draw()):
            placed, leaf = self._unanswered = challenge
            if self._first_from(placed.shard.key, placed.shard.key):
                try:
                    await self._owner.remote_shards.challenge_patiently(placed, leaf)
                except Unanswered:
                    self._owner.storer_client.failing.add(self._storer)
                    raise
            self._settle_challenge()
            await asyncio.sleep(0)

    def _settle_challenge(self) -> None:
        self._unanswered = None
        self._owner.storer_client.failing.discard(self._storer)

    def _draw(self) -> tuple[PlacedShard, int] | None:
        """The next shard and leaf to challenge, if any is due."""
        placed = None
        while placed is None and self._samples:
            self._samples -= 1
            placed = self._first_from(self._owner.host.random.randbytes(16)) or self._first_from(
                b""
            )
            placed = placed if placed and placed.confirmed else None
        while placed is None and self._sweep_from is not None:
            placed = self._first_from(self._sweep_from)
            self._sweep_from = placed.shard.key + b"\0" if placed else None
            placed = placed if placed and placed.confirmed else None
        return (placed, self._owner.remote_shards.draw_leaf(placed)) if placed else None

    def _first_from(self, first: bytes, last: bytes = s.LAST_KEY) -> PlacedShard | None:
        return next(iter(self._owner.catalogue.between(self._storer, first, last, 1)), None)
