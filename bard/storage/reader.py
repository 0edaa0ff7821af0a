"""Finds and reads a member's objects. It needs no log, no seat and no key that can write."""

import asyncio
import builtins
from collections.abc import Sequence
from contextlib import suppress

from bard.errors import BardError, ObjectMissing, ObjectUnreadable
from bard.storage import coding as codes
from bard.storage.caller import Caller, Unanswered
from bard.storage.catalogue import Catalogue, Coding, Placed, margin
from bard.storage.group import Pulse
from bard.storage.holdings import Holdings
from bard.text import join_names
from bard.wire.codec import Buffer

_LEAST_HEDGE_S = 0.5


class Reader:
    def __init__(self, caller: Caller, catalogue: Catalogue, describer: codes.Describer) -> None:
        self.caller = caller
        self.catalogue = catalogue
        self.holdings = Holdings(caller, catalogue, describer)
        self._tried: set[str] = set()
        self._progress = Pulse()
        self._is_surveyed = False
        self._seconds_per_read: dict[str, float] = {}

    def storers(self) -> list[str]:
        """An evicted member owes us nothing, but may well answer."""
        members = self.caller.view.roster.members
        return [
            one.name for one in members if one.standing != "left" and one.name != self.caller.me
        ]

    # Finding

    async def survey(self, storer: str) -> None:
        """Compare one storer's holdings with the catalogue. Raises `Unanswered`."""
        try:
            await self.holdings.reconcile(storer)
        finally:
            self.give_up_on(storer)

    def give_up_on(self, storer: str) -> None:
        self._tried.add(storer)
        self._progress.fire()

    async def surveyed(self) -> None:
        """The catalogue may be an old copy, or empty, until each storer has been asked once."""
        if self._is_surveyed:
            return
        stragglers = max(1, self.caller.view.roster.rules.f)
        await self._progress.until(lambda: len(set(self.storers()) - self._tried) <= stragglers)
        # A member that stalls its listing must not be able to stall us.
        await self._progress.until(
            lambda: self._tried.issuperset(self.storers()), self.caller.patience_s
        )
        self._is_surveyed = True

    def _is_visible(self, coding: Coding) -> bool:
        """A remnant is not, unless the members we have not heard could hold the rest of it."""
        if coding.state != "found":
            return coding.state == "stored"
        unheard = len(set(self.storers()) - self.holdings.listed)
        spare = max(1, self.caller.view.roster.rules.f)
        return margin(coding.k, coding.holders, bool) + unheard >= spare and unheard > spare

    def current(self, name: str) -> list[Coding]:
        """The codings of an object's latest generation."""
        visible = [one for one in self.catalogue.named(name) if self._is_visible(one)]
        return [one for one in visible if one.generation == visible[0].generation]

    async def list(self, prefix: str) -> builtins.list[tuple[str, int]]:
        await self.surveyed()
        if not self.holdings.listed and not self.catalogue.used.total():
            raise BardError(
                f"No other member answers ({join_names(self.storers())}), so there is no telling "
                "what is stored. Try again when some are back."
            )
        return list(self.catalogue.sizes(prefix, self._is_visible).items())

    # Reading

    async def get(self, name: str) -> bytes:
        await self.surveyed()
        tried: set[bytes] = set()
        failure: BardError = ObjectMissing(f"There is no object {name}.")
        # Looked up each time: a repair may replace the coding under our hands.
        while coding := next((one for one in self.current(name) if one.id not in tried), None):
            tried.add(coding.id)
            try:
                return await self.read(coding)
            except ObjectUnreadable as error:
                failure = error
        raise failure if self.current(name) else ObjectMissing(f"There is no object {name}.")

    async def read(self, coding: Coding) -> bytes:
        known = sorted(self.catalogue.shards(coding.id), key=lambda one: self._rank(coding, one))
        shards: dict[int, Buffer] = {}
        await self._fetch(coding.k, known, shards)
        for placed in known:
            if len(shards) < coding.k and placed.place not in shards:
                with suppress(Unanswered):
                    if self.caller.may_insist(placed.storer) and (
                        data := await self.holdings.read(placed, insist=True)
                    ):
                        shards[placed.place] = data
        if len(shards) < coding.k:
            lacking = sorted({one.storer for one in known if one.place not in shards})
            who = f" Nothing came from {join_names(lacking)}." if lacking else ""
            raise ObjectUnreadable(
                f"{coding.name} needs {coding.k} shards, and only {len(shards)} can be read.{who}"
            )
        return codes.join(shards, coding.k, coding.width, coding.size)

    def _rank(self, coding: Coding, placed: Placed) -> tuple[object, ...]:
        """Among holders that are about as fast, those of data shards save us the decoding."""
        name = placed.storer
        is_good = self.caller.is_reachable(name) and self.caller.view.roster.is_seated(name)
        lag = int(self._seconds_per_read.get(name, 0) / _LEAST_HEDGE_S).bit_length()
        return not is_good, not placed.confirmed, lag, placed.place >= coding.k

    async def _fetch(self, k: int, known: Sequence[Placed], shards: dict[int, Buffer]) -> None:
        """Ask the best k, and one more whenever one fails or all of them stall."""
        waiting, spare = [*known], 0
        running: dict[asyncio.Future[Buffer], Placed] = {}
        typical_s = sorted(self._seconds_per_read.values())[len(self._seconds_per_read) // 2 :][:1]
        hedge_s = max([_LEAST_HEDGE_S, *(3 * seconds for seconds in typical_s)])
        try:
            while len(shards) < k and (waiting or running):
                while waiting and len(shards) + len(running) < k + spare:
                    if (placed := waiting.pop(0)).place not in shards:
                        running[asyncio.ensure_future(self._timed_read(placed))] = placed
                if not running:
                    return
                timeout_s = hedge_s if waiting else None
                await asyncio.wait(running, timeout=timeout_s, return_when=asyncio.FIRST_COMPLETED)
                done = [task for task in running if task.done()]
                spare += not done
                for task in done:
                    place = running.pop(task).place
                    if data := task.result():
                        shards[place] = data
        finally:
            for task in running:
                task.cancel()

    async def _timed_read(self, placed: Placed) -> Buffer:
        loop = asyncio.get_running_loop()
        started_s = loop.time()
        try:
            return await self.holdings.read(placed)
        except Unanswered:
            return b""
        finally:
            before = self._seconds_per_read.get(placed.storer, 0)
            self._seconds_per_read[placed.storer] = (before + loop.time() - started_s) / 2
