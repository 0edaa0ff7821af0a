"""Challenges one storer, and compares, renews and releases what it holds for us.

A step that gets no answer stays due, and does not keep the others from being tried. A challenge
stays the same until it is answered, and until then the storer does not count and is sent no
release, which would excuse it.
"""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import suppress

from bard.storage import records as s
from bard.storage.owner.challenge_plan import CHALLENGES, ChallengePlan, Drawn
from bard.storage.owner.owner import Owner
from bard.storage.owner.storer_client import Unanswered
from bard.storage.waiting import Notifier, monotonic_ms

_LONGEST_PASS = 12  # patiences, after which challenges and renewals wait no longer for the rest

_Step = Callable[[], Awaitable[None]]
_Challenge = tuple[Drawn, int]  # a shard and a leaf


class StorerMonitor:
    """The background work with one storer. Each storer has its own, so none delays another."""

    def __init__(self, owner: Owner, storer: str) -> None:
        self._owner = owner
        self._storer = storer
        self._group = owner.group
        self._wakeup = Notifier()
        self._is_nudged = False
        self._must_compare = True
        suspects = owner.storer_client.suspects
        self._plan = ChallengePlan(owner.host, owner.catalogue, storer, suspects)
        self._unanswered: list[_Challenge] = []
        self._running: set[_Step] = set()
        self._pass_began_ms = monotonic_ms()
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
        self.is_auditing = True
        self._plan.add_samples(CHALLENGES)
        self.compare()

    def challenge_once(self) -> None:
        self._plan.add_samples(1)
        self.nudge()

    def suspect(self) -> None:
        """Challenge the storer on every shard. It has lost one, so it may have lost more."""
        self._plan.note_loss()
        self.nudge()

    async def run(self) -> None:
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(self._stand_in(self._challenge))
            tasks.create_task(self._stand_in(self._renew))
            await self._make_passes()

    async def _stand_in(self, step: _Step) -> None:
        """Take a step while a pass lingers: a storer can draw its list out for weeks."""
        while True:
            await asyncio.sleep(longest_s := self._longest_pass_s())
            if self._running and monotonic_ms() > self._pass_began_ms + 1000 * longest_s:
                await self._take(step)

    def _longest_pass_s(self) -> float:
        """For how long a step waits for the others: well within an audit, even a short one."""
        patience_s = self._owner.storer_client.patience_s
        audit_s = self._group.rules.audit_period_ms / 1000
        return min(_LONGEST_PASS * patience_s, max(audit_s / 4, patience_s / 2))

    async def _take(self, step: _Step) -> bool:
        """Take a step unless it is under way, and return whether all of it was answered."""
        if step in self._running:
            return False
        self._running.add(step)
        try:
            await step()
        except Unanswered:
            return False
        finally:
            self._running.remove(step)
        return True

    async def _make_passes(self) -> None:
        while True:
            self._is_nudged, self._pass_began_ms = False, monotonic_ms()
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
            self._settle_challenges()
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
        if all([await self._take(step) for step in steps]):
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
        if not self._owner.is_retired() and not self._unanswered:
            await self._owner.remote_trash.deliver(self._storer, lambda: not self._unanswered)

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
        if not self._unanswered and is_due:
            self.nudge()

    async def _renew(self) -> None:
        group = self._group
        if self._is_bound() and group.is_in_step():
            await self._owner.remote_shards.renew(self._storer, self._owner.renewal_due_ms())

    # Challenges

    async def _challenge(self) -> None:
        """Make the due challenges, an audit's worth at once: else dawdling would thin them out.

        A sweep may take hours, so it gives way to the steps that wait for it.
        """
        give_way_ms = monotonic_ms() + 500 * self._owner.storer_client.patience_s
        while self._is_bound():
            self._unanswered = self._unanswered or await self._draw()
            if not self._unanswered:
                return
            failures = await asyncio.gather(*map(self._put_challenge, self._unanswered))
            for failure in filter(None, failures):
                raise failure
            self._settle_challenges()
            if monotonic_ms() > give_way_ms and len(self._running) == 1 and self._plan.has_more():
                self.nudge()
                return

    async def _put_challenge(self, challenge: _Challenge) -> Unanswered | None:
        (drawn, leaf), owner = challenge, self._owner
        placed = drawn.placed
        try:
            is_placed = owner.catalogue.between(self._storer, placed.shard.key, placed.shard.key)
            if not (is_placed and await owner.remote_shards.challenge_patiently(placed, leaf)):
                self._plan.note_excuse(drawn)
        except Unanswered as error:
            owner.storer_client.failing.add(self._storer)
            return error
        if challenge in self._unanswered:
            self._unanswered.remove(challenge)
        return None

    def _settle_challenges(self) -> None:
        self._unanswered = []
        self._owner.storer_client.failing.discard(self._storer)

    async def _draw(self) -> list[_Challenge]:
        draw_leaf = self._owner.remote_shards.draw_leaf
        return [(drawn, draw_leaf(drawn.placed)) for drawn in await self._plan.next_batch()]
