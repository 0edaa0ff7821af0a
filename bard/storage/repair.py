"""Brings objects back to full tolerance, and to their smallest size once the group is whole.

It settles because it narrows a code soon and widens it late: a narrow code has a shard to spare
for each absent member, and is widened only when more members have stayed for `repair_after`.
"""

import asyncio
import logging
from collections.abc import Callable

from bard.errors import BardError
from bard.storage import coding as codes
from bard.storage.catalogue import Coding, margin
from bard.storage.group import Pulse
from bard.storage.owner import Owner

_CODINGS_AT_ONCE = 64
_LONGEST_PAUSE = 64  # ticks, after a failure

log = logging.getLogger(__name__)


class Repairer:
    def __init__(self, owner: Owner, repair_after_ms: int) -> None:
        self._owner = owner
        self._catalogue = owner.catalogue
        self._repair_after_ms = repair_after_ms
        self._db = owner.host.database
        self._busy = asyncio.Lock()
        self.pulse = Pulse()
        self.trouble = ""  # why the last repair failed
        self._db.execute("CREATE TABLE IF NOT EXISTS spells (name TEXT PRIMARY KEY, ms INTEGER)")
        # For how long we have seen each member present (above 0) or away (below).
        self.spells_ms: dict[str, int] = dict(self._db.execute("SELECT * FROM spells").fetchall())

    async def watch(self) -> None:
        """Only time that this node was up counts: it knows nothing of the rest."""
        while True:
            tick_ms = self._tick_ms()
            await asyncio.sleep(tick_ms / 1000)
            for name in self._owner.storers():
                spell = self.spells_ms.get(name, 0)
                if self._owner.peers.is_available(name):
                    spell = min(max(0, spell) + tick_ms, self._repair_after_ms)
                else:
                    spell = min(0, spell) - tick_ms
                if spell != self.spells_ms.get(name):
                    self.spells_ms[name] = spell
                    self._db.execute("REPLACE INTO spells VALUES (?, ?)", (name, spell))

    def _tick_ms(self) -> int:
        return max(50, min(self._owner.group.rules.turn_timeout_ms, self._repair_after_ms // 2))

    def _counts(self, name: str) -> bool:
        is_gone = self.spells_ms.get(name, 0) <= -self._repair_after_ms
        is_gone = is_gone and not self._owner.peers.is_available(name)
        return not is_gone and name in self._owner.candidates()

    def _counts_now(self, name: str) -> bool:
        return self._owner.peers.is_available(name) and name in self._owner.candidates()

    def _takers(self) -> list[str]:
        peers = self._owner.peers
        willing = (name for name in self._owner.candidates() if not peers.is_refusing(name))
        return [name for name in willing if peers.is_available(name)]

    def _needs_recoding(self, k: int, holders: str) -> bool:
        """It takes more space than it must, or a holder has stopped lending and waits to leave."""
        roster = self._owner.group.roster
        leaving = [name for name in roster.seated() if not roster[name].contribution]
        if margin(1, holders, leaving.__contains__) >= 0:
            return True
        steady = [
            one for one in self._takers() if self.spells_ms.get(one, 0) >= self._repair_after_ms
        ]
        return k < len(steady) - self._owner.parity

    async def run(self) -> None:
        await self._owner.surveyed()
        pause = 1
        while True:
            await self.pulse.wait(pause * self._tick_ms() / 1000)
            if self._owner.group.holds_seat() and self._has_heard_everyone():
                pause = 1 if await self._mend_all() else min(2 * pause, _LONGEST_PAUSE)

    def _has_heard_everyone(self) -> bool:
        """Else an object that is being adopted would look damaged."""
        listed = self._owner.holdings.listed
        return all(name in listed or name in self._owner.peers.silent for name in self._takers())

    async def _mend_all(self) -> bool:
        """Weakest first. False if something could not be mended."""
        trouble, parity = "", self._owner.parity
        self._drop_spare_codings()
        for health in sorted(
            self._catalogue.health(), key=lambda one: margin(one.k, one.holders, self._counts)
        ):
            is_weak = margin(health.k, health.holders, self._counts) < parity
            is_readable = margin(health.k, health.holders, self._owner.peers.is_available) >= 0
            after = b""
            while (is_weak or self._needs_recoding(health.k, health.holders)) and is_readable:
                codings = self._catalogue.with_health(health, after, _CODINGS_AT_ONCE)
                try:
                    for coding in codings:
                        await self._mend(coding.id, self._counts)
                except BardError as error:
                    trouble = str(error)
                    if len(self._takers()) <= parity or not self._owner.has_room():
                        break
                if not codings:
                    break
                after = coding.id
        if trouble and trouble != self.trouble:
            log.warning("Cannot repair: %s", trouble)
        self.trouble = trouble
        return not trouble

    def _drop_spare_codings(self) -> None:
        """A crash between storing a coding and releasing the one before leaves both."""
        for name in self._catalogue.names_stored_twice() if not self._busy.locked() else ():
            codings = [one for one in self._catalogue.named(name) if one.state == "stored"]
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
        self._owner.check_seat()
        codings = self._owner.current(name)
        if not codings:
            return False
        best = max(codings, key=lambda one: margin(one.k, one.holders, self._counts_now))
        return await self._mend(best.id, self._counts_now)

    async def _mend(self, coding_id: bytes, counts: Callable[[str], bool]) -> bool:
        owner = self._owner

        def is_wanted() -> bool:
            coding = self._catalogue.coding(coding_id)
            return coding is not None and coding.state != "released"

        async with self._busy:
            coding = self._catalogue.coding(coding_id)
            if coding is None or not is_wanted():
                return False
            shortfall = owner.parity - margin(coding.k, coding.holders, counts)
            must_recode = self._needs_recoding(coding.k, coding.holders)
            if shortfall <= 0 and not must_recode:
                return False
            if len(self._takers()) <= owner.parity:
                raise BardError(
                    f"A repair needs {owner.parity + 1} other members who answer and have room."
                )
            data = await owner.read(coding)
            if not must_recode and is_wanted() and await self._rebuild(coding, data, counts):
                return True
            await owner.place(coding.descriptor, data, True, self._takers(), is_wanted)
            owner.release(coding.id)
            self._catalogue.commit()
            return True

    async def _rebuild(self, coding: Coding, data: bytes, counts: Callable[[str], bool]) -> bool:
        """Make only the missing shards, if enough members hold none of this coding."""
        owner = self._owner
        placed = [one for one in self._catalogue.shards(coding.id) if one.confirmed]
        holders = {one.storer for one in placed}
        present = {one.place for one in placed if counts(one.storer)}
        # Places that nobody has come first: a holder that returns then adds to the tolerance.
        taken = {one.place for one in placed}
        missing = sorted(set(range(coding.width)) - present, key=lambda one: (one in taken, one))
        plan = list(
            zip([one for one in self._takers() if one not in holders], missing, strict=False)
        )
        if len(present) + len(plan) < coding.k + owner.parity:
            return False
        plan = plan[: max(0, coding.k + owner.parity - len(present))]
        shards = codes.split(data, coding.k, coding.width)
        owner.check_quota(len(plan) * len(shards[0]), headroom=True)
        code = (coding.k, coding.width)
        sending = [
            (name, owner.describer.describe(coding.descriptor, coding.id, at, *code, shards[at]))
            for name, at in plan
        ]
        failed = await owner.send_shards(sending, shards, insist=True)
        self._catalogue.commit()
        now = self._catalogue.coding(coding.id)
        return not failed and now is not None and margin(now.k, now.holders, counts) >= owner.parity
