"""Brings objects back to full tolerance, and to their smallest size once the group is whole.

It settles because it narrows a code soon and widens it late: a narrow code has a shard to spare
for each absent member, and is widened only when more members have stayed for `repair_after`.
"""

import asyncio
import logging
from collections.abc import Callable, Collection, Iterator
from contextlib import suppress
from functools import cache

from bard.errors import BardError
from bard.storage.owner import coding as codes
from bard.storage.owner.catalogue import Coding, Health, margin
from bard.storage.owner.owner import Owner
from bard.storage.owner.repair_queue import RepairQueue
from bard.storage.waiting import Notifier, monotonic_ms

ROOMY = 0.75  # of the quota

_LONGEST_PAUSE = 64  # ticks, after a failure
_ABSENCE = 8  # times its length is taken off a stay
_TIGHT = 0.875  # of the quota, up to which a coding is widened whose extra shards took that room
_ROUND_TICKS = 64  # after so many, what failed has another try,
_ROUND_PER_FAILING = 4  # unless failures would then take over one part in so many of the time

log = logging.getLogger(__name__)


class Repairer:
    """Finds weak objects and mends them one at a time, always the weakest next."""

    def __init__(self, owner: Owner, repair_after_ms: int) -> None:
        self._owner = owner
        self._catalogue = owner.catalogue
        self._repair_after_ms = repair_after_ms
        self._db = owner.host.database
        self._queue = RepairQueue(self._db)
        self._regardless_ms = 0
        self._busy = asyncio.Lock()
        self.wakeup = Notifier()
        self.trouble = ""  # why the last repair failed
        self._db.execute("CREATE TABLE IF NOT EXISTS spells (name TEXT PRIMARY KEY, ms INTEGER)")
        # For how long we have seen each member present (above 0) or away (below).
        self.spells_ms: dict[str, int] = dict(self._db.execute("SELECT * FROM spells").fetchall())
        self._db.execute("CREATE TABLE IF NOT EXISTS stays (name TEXT PRIMARY KEY, ms INTEGER)")
        self._stays_ms: dict[str, int] = dict(self._db.execute("SELECT * FROM stays").fetchall())

    async def watch(self) -> None:
        """Count for how long each storer has been present or away.

        Only time that this node was up counts: it knows nothing of the rest.
        """
        while True:
            tick_ms = self._tick_ms()
            await asyncio.sleep(tick_ms / 1000)
            for name in self._owner.storers():
                spell = self.spells_ms.get(name, 0)
                if self._owner.storer_client.is_counted(name):
                    spell = min(max(0, spell) + tick_ms, self._repair_after_ms)
                else:
                    spell = min(0, spell) - tick_ms
                if spell != self.spells_ms.get(name):
                    self.spells_ms[name] = spell
                    self._db.execute("REPLACE INTO spells VALUES (?, ?)", (name, spell))
                self._count_stay(name, tick_ms)

    def _count_stay(self, name: str, tick_ms: int) -> None:
        """Count its time in the log. A short absence takes some off, and being gone all of it."""
        step_ms = tick_ms if self._owner.storer_client.is_active(name) else -_ABSENCE * tick_ms
        stay_ms = max(0, min(self._stays_ms.get(name, 0) + step_ms, 2 * self._repair_after_ms))
        stay_ms *= self._counts(name)
        if stay_ms != self._stays_ms.get(name):
            self._stays_ms[name] = stay_ms
            self._db.execute("REPLACE INTO stays VALUES (?, ?)", (name, stay_ms))

    def _tick_ms(self) -> int:
        return max(50, min(self._owner.group.rules.turn_timeout_ms, self._repair_after_ms // 2))

    def _counts(self, name: str) -> bool:
        """Whether a holder's shards count: it lends, and has not been away for `repair_after`."""
        is_gone = self.spells_ms.get(name, 0) <= -self._repair_after_ms
        is_gone = is_gone and not self._owner.storer_client.is_counted(name)
        return not is_gone and name in self._owner.candidates()

    def _counts_now(self, name: str) -> bool:
        """Whether a holder's shards count without any grace: it lends, and is here."""
        return self._owner.storer_client.is_counted(name) and name in self._owner.candidates()

    def _takers(self) -> list[str]:
        return [*filter(self.is_taker, self._owner.candidates())]

    def is_taker(self, name: str) -> bool:
        """Whether a lender would take a shard now, and its shard would count."""
        client = self._owner.storer_client
        return not client.is_refusing(name) and (
            client.is_counted(name) or (client.takes_shards(name) and self._counts(name))
        )

    def _needs_recoding(self, k: int, holders: str) -> bool:
        """Whether a coding takes more space than it must, or has a holder that waits to leave."""
        roster = self._owner.group.roster
        leaving = [name for name in roster.seated() if not roster[name].contribution]
        if margin(1, holders, leaving.__contains__) >= 0:
            return True
        steady = sum(map(self._is_steady, self._takers()))
        return k < steady - self._owner.parity and self._can_afford_widening(k, holders)

    def _is_steady(self, name: str) -> bool:
        """Whether it has stayed for `repair_after`, if only in the log.

        Else a storer that failed a challenge at each audit would never be given its share.
        """
        stayed_ms = max(self.spells_ms.get(name, 0), self._stays_ms.get(name, 0))
        return stayed_ms >= self._repair_after_ms

    def _can_afford_widening(self, k: int, holders: str) -> bool:
        """Whether there is room for both codings, since the narrow one waits in the trash."""
        owner = self._owner
        spare = margin(k, holders.replace("|", ","), bool)  # a copy takes room too
        most = _TIGHT if spare > owner.parity else ROOMY
        return not owner.undo_window_ms() or owner.used() < most * owner.quota()

    async def run(self) -> None:
        """Look for weak objects at each tick or wakeup, and less often after a failure."""
        await self._owner.surveyed()
        pause, self._regardless_ms = 1, monotonic_ms() + self._repair_after_ms
        while True:
            await self.wakeup.wait(pause * self._tick_ms() / 1000)
            if self._may_repair():
                pause = 1 if await self._mend_all() else min(2 * pause, _LONGEST_PAUSE)

    def _may_repair(self) -> bool:
        # A storer that never gives its list must not hold up every repair.
        has_heard = self._has_heard_everyone() or monotonic_ms() > self._regardless_ms
        return has_heard and self._owner.group.holds_seat()

    def _has_heard_everyone(self) -> bool:
        """Whether every taker has given its list, or is silent and gave it before this start.

        Until then an object that is being adopted would look damaged.
        """
        owner = self._owner
        heard = owner.remote_shards.listed | (owner.storer_client.silent - owner.unheard())
        return heard.issuperset(self._takers())

    def _due(self, skipped: Collection[tuple[int, str]] = ()) -> Iterator[Health]:
        """Yield the groups of codings that need mending and can be read, the weakest first."""
        owner, counts = self._owner, cache(self._counts)
        is_available = cache(owner.storer_client.is_available)
        parity, patched = owner.parity, owner.patches.greatest_depth()
        groups = [(margin(one.k, one.holders, counts), one) for one in self._catalogue.health()]
        for spare, one in sorted(groups):
            is_due = spare < parity or self._needs_recoding(one.k, one.holders)
            is_readable = is_due and margin(one.k, one.holders, is_available) + patched >= 0
            if is_readable and (one.k, one.holders) not in skipped:
                yield one

    async def _mend_all(self) -> bool:
        """Go through one round of the queue. False if a coding could not be mended.

        The groups are ranked anew for each coding, since a round over a terabyte takes days.
        """
        owner, queue = self._owner, self._queue
        await self._drop_spare_codings()
        trouble, skipped, is_cut_short = "", set[tuple[int, str]](), False
        began_ms, failing_ms = monotonic_ms(), 0
        # No more tries than that, since what comes of a recoding may be due again.
        for _ in range(sum(one.objects for one in self._due())):
            if not self._may_repair() or not (first := queue.first(self._due(skipped))):
                break
            (group, coding), tried_ms = first, monotonic_ms()
            try:
                await self._mend(coding, self._counts)
            except BardError as error:
                trouble, failing_ms = str(error), failing_ms + monotonic_ms() - tried_ms
                if len(self._takers()) <= owner.parity or not owner.has_room():
                    skipped.add((group.k, group.holders))
            queue.note_tried(coding)
            await self._catalogue.pause()
            longest_ms = max(_ROUND_TICKS * self._tick_ms(), _ROUND_PER_FAILING * failing_ms)
            if is_cut_short := bool(trouble) and monotonic_ms() > began_ms + longest_ms:
                break
        queue.end_round()
        if trouble and trouble != self.trouble:
            log.warning("Cannot repair: %s", trouble)
        self.trouble = trouble
        return is_cut_short or not trouble

    async def _drop_spare_codings(self) -> None:
        """Release codings that a whole one makes needless.

        A crash between storing a coding and releasing the one before leaves both. So may an undo
        that is under way, and with an undo window a later generation may be an intruder's.
        """
        owner = self._owner
        async for codings in self._catalogue.stored_twice():
            if self._busy.locked():
                return
            if owner.undo_window_ms():
                codings = [one for one in codings if one.generation == codings[0].generation]
            if any(owner.trash.is_disputed(one.id) for one in codings):
                continue
            whole = [
                one
                for one in codings
                if one.generation == codings[0].generation
                and margin(one.k, one.holders, self._counts_now) >= self._owner.parity
            ]
            for coding in codings if whole else ():
                if coding != whole[-1]:
                    self._owner.release(coding.id)

    async def repair(self, name: str) -> bool:
        """Mend one object now, without waiting for absent members. False if it was whole."""
        await self._owner.surveyed()
        await self._owner.await_seat()
        codings = self._owner.current(name)
        if not codings:
            return False
        best = max(codings, key=lambda one: margin(one.k, one.holders, self._counts_now))
        return await self._mend(best.id, self._counts_now)

    async def _mend(self, coding_id: bytes, counts: Callable[[str], bool]) -> bool:
        owner = self._owner

        def is_wanted() -> bool:
            coding = self._catalogue.coding(coding_id)
            return coding is not None and not coding.is_given_up

        async with self._busy:
            coding = self._catalogue.coding(coding_id)
            if coding is None or not is_wanted():
                return False
            shortfall = owner.parity - margin(coding.k, coding.holders, counts)
            must_recode = self._needs_recoding(coding.k, coding.holders)
            if shortfall <= 0 and not must_recode:
                return False
            if sum(map(counts, self._takers())) <= owner.parity:
                raise BardError(
                    f"A repair needs {owner.parity + 1} other members who answer, have room "
                    "and pass their challenges."
                )
            data, takers, is_weak = await owner.read(coding), self._takers(), shortfall > 0
            prompt = [*filter(counts, filter(owner.storer_client.takes_shards, takers))]
            if is_weak and len(prompt) > owner.parity:
                takers = prompt
            if not must_recode and is_wanted():
                with suppress(TimeoutError):  # one slow storer must not keep the others waiting
                    async with asyncio.timeout(3 * owner.storer_client.patience_s):
                        if await self._rebuild(coding, data, counts, takers):
                            return True
            await owner.place(coding.descriptor, data, True, takers, is_wanted, is_weak)
            owner.release(coding.id)
            self._catalogue.commit()
            return True

    async def _rebuild(
        self, coding: Coding, data: bytes, counts: Callable[[str], bool], takers: list[str]
    ) -> bool:
        """Make only the missing shards, if enough members hold none of this coding."""
        owner = self._owner
        placed = [one for one in self._catalogue.shards(coding.id) if one.confirmed]
        holders = {one.storer for one in placed}
        present = {one.place for one in placed if counts(one.storer)}
        # Places that nobody has come first: a holder that returns then adds to the tolerance.
        taken = {one.place for one in placed}
        missing = sorted(set(range(coding.width)) - present, key=lambda one: (one in taken, one))
        plan = list(zip([one for one in takers if one not in holders], missing, strict=False))
        if len(present) + len(plan) < coding.k + owner.parity:
            return False
        plan = plan[: max(0, coding.k + owner.parity - len(present))]
        shards = codes.split(data, coding.k, coding.width)
        owner.check_quota(len(plan) * len(shards[0]), headroom=True)
        code = (coding.k, coding.width)
        sending = [
            (
                name,
                owner.descriptor_cipher.describe(
                    coding.descriptor, coding.id, at, *code, shards[at]
                ),
            )
            for name, at in plan
        ]
        failed = await owner.send_shards(sending, shards, escalate=True)
        self._catalogue.commit()
        now = self._catalogue.coding(coding.id)
        return not failed and now is not None and margin(now.k, now.holders, counts) >= owner.parity
