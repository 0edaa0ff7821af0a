"""Reads a member's objects as they were at an earlier time, with the key of its kit."""

import asyncio
from itertools import chain
from statistics import median_low

from bard.errors import BardError
from bard.storage.host import Host
from bard.storage.owner.history import (
    NEVER,
    UNDATED,
    Entry,
    Version,
    all_standing,
    versions_by_name,
)
from bard.storage.owner.history_sieve import SMALL_OBJECT, HistorySieve
from bard.storage.owner.kit_reader import KitReader
from bard.wire.roster import Roster
from bard.wire.signed import Signer

_SAME_CLOCK_MS = 2000  # a difference below this may be only the time that an answer took


class PastReader(KitReader):
    """A `KitReader` whose catalogue holds what stood at `time_ms`, by this machine's clock."""

    def __init__(
        self,
        host: Host,
        signer: Signer,
        roster: Roster,
        data_secret: bytes,
        time_ms: int,
        only_reads: bool = False,
    ) -> None:
        """With `only_reads` it may leave out small, later shards. An undo must see them all."""
        if roster.version == 1:
            raise BardError(
                "This group keeps no trash and no past, since it runs by version 1 of the rules. "
                "That changes when its members have upgraded bard."
            )
        super().__init__(host, signer, roster, data_secret)
        self.time_ms = time_ms
        self.f = roster.rules.f
        self.window = roster[signer.name].undo_window
        self.versions: dict[str, list[Version]] = {}
        self.standing: dict[str, list[Version]] = {}  # those that give each object as it was
        self.overfull: set[str] = set()  # storers of whose later shards we left some out
        self._small_shard = SMALL_OBJECT // max(1, len(self.storers())) if only_reads else 0
        self._wall_ms = host.wall_ms
        self._histories: dict[str, list[Entry]] = {}
        self._behind_ms: dict[str, int] = {}
        self._service_ms: dict[str, int] = {}
        self._is_stale = False
        self._rebuilding = asyncio.Lock()

    async def compare(self, storer: str) -> None:
        """Fetch one storer's history, and move its times to our clock."""
        sieve, asked_ms = HistorySieve(self.time_ms, self._small_shard), self._wall_ms()
        async for history, page in self.remote_shards.history(storer, only_trash=False):
            # Its clock showed that time at some moment between our question and now.
            behind_ms = min(max(history.wall_ms, asked_ms), self._wall_ms()) - history.wall_ms
            behind_ms *= abs(behind_ms) > _SAME_CLOCK_MS
            for one, descriptor in page:
                arrived_ms = one.arrived_ms + behind_ms if one.arrived_ms else UNDATED
                discarded_ms = one.discarded_ms + behind_ms if one.discarded_ms else NEVER
                sieve.add(
                    Entry(storer, one.info, descriptor, arrived_ms, discarded_ms, one.until_ms)
                )
            self._behind_ms[storer] = behind_ms
            self._service_ms[storer], asked_ms = history.service_ms, self._wall_ms()
        if entries := sieve.entries():
            await self.patches.compare(storer, lambda: sorted({one.info.coding for one in entries}))
        self._histories[storer], self._is_stale = entries, True
        if sieve.has_dropped_crumbs:
            self.overfull.add(storer)

    @property
    def service_ms(self) -> int:
        return median_low(self._service_ms.values() or [0])

    @property
    def clock_ahead_ms(self) -> int:
        """By how much this machine's clock is ahead of most storers'."""
        return median_low(self._behind_ms.values() or [0])

    def covered_ms(self) -> int:
        """How far back the undo window reaches, and nothing can have left the trash by itself."""
        return self.window.reach_ms(self.service_ms)

    def is_covered(self) -> bool:
        return self._wall_ms() - self.time_ms <= self.covered_ms()

    def foreign(self) -> list[Entry]:
        """The shards from after that time that are in our name, and that we cannot have made."""
        return [
            one for entries in self._histories.values() for one in entries if not one.descriptor
        ]

    async def surveyed(self) -> None:
        await super().surveyed()
        async with self._rebuilding:
            if not self._is_stale:
                return
            self._is_stale = False
            self.versions = versions_by_name(self._histories)
            self.standing = all_standing(self.versions, self.time_ms, self.f, self.is_covered())
            self.catalogue.clear()
            for version in chain(*self.standing.values()):
                for entry in version.shards_at(self.time_ms):
                    self.catalogue.adopt(entry.storer, entry.info, version.descriptor)
            await self.patches.complete_remnants(self.remote_shards.listed)
