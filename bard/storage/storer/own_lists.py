"""Compares each owner's OwnList with what this storer holds for it.

A gap is no proof, since the owner's home may be an old copy or a release may be on its way. So a
storer speaks up only about a gap that has outlasted `max_response_time`, and it takes f+1 storers
to convict.
"""

from typing import NamedTuple

from bard.storage.host import Database
from bard.storage.records import OwnList
from bard.storage.storer.shard_store import ShardStore
from bard.storage.views import GroupView, LedgerView

_LEAST_GAPS = 3  # OwnLists in a row
_DOUBT_PER_GAP = 8  # each true OwnList takes 1 off
_MOST_DOUBT = 4 * _DOUBT_PER_GAP


class Gaps(NamedTuple):
    """What we have seen of one owner's OwnLists."""

    first_ms: int = 0  # of the gaps in a row
    last_ms: int = -1  # of the last list
    in_a_row: int = 0
    doubt: int = 0

    def after(self, time_ms: int, has_gap: bool) -> "Gaps":
        if not has_gap:
            return Gaps(0, time_ms, 0, max(0, self.doubt - 1))
        doubt = min(self.doubt + _DOUBT_PER_GAP, _MOST_DOUBT)
        return Gaps(self.first_ms if self.in_a_row else time_ms, time_ms, self.in_a_row + 1, doubt)


class OwnListChecker:
    """Tracks each owner's gaps across restarts."""

    def __init__(
        self, database: Database, group: GroupView, ledger: LedgerView, shard_store: ShardStore
    ) -> None:
        self._db = database
        self._group = group
        self._ledger = ledger
        self._shard_store = shard_store
        database.execute(
            "CREATE TABLE IF NOT EXISTS gaps (owner TEXT PRIMARY KEY, first_ms INTEGER, "
            "last_ms INTEGER, in_a_row INTEGER, doubt INTEGER)"
        )

    def is_hiding(self, name: str) -> bool:
        """Whether the owner had two gaps close together. Hiding now and then must not pay."""
        return self._gaps(name).doubt > _DOUBT_PER_GAP

    def _gaps(self, name: str) -> Gaps:
        row = self._db.execute("SELECT * FROM gaps WHERE owner = ?", (name,)).fetchone()
        return Gaps(*row[1:]) if row else Gaps()

    async def find_understated(self) -> list[str]:
        """Take in the latest OwnLists, and return the owners whose gaps have lasted."""
        await self._shard_store.disk.indexed.wait()
        group, rules, understated = self._group, self._group.rules, []
        place = group.roster.members.index(group.roster[group.me])
        span_ms = rules.max_response_time_ms + 2 * rules.audit_period_ms
        for name in group.others():
            signed, gaps = self._ledger[name].own_list, self._gaps(name)
            if signed is None or not group.roster.is_seated(name):
                gaps = Gaps()
            elif (own_list := signed.peek(OwnList)).time_ms > gaps.last_ms:
                held = await self._shard_store.size_at_cut(name, own_list.time_ms)
                gaps = gaps.after(own_list.time_ms, held > sum(own_list.sizes[place : place + 1]))
            self._db.execute("REPLACE INTO gaps VALUES (?, ?, ?, ?, ?)", (name, *gaps))
            if gaps.in_a_row >= _LEAST_GAPS and gaps.last_ms - gaps.first_ms > span_ms:
                understated.append(name)
        return understated
