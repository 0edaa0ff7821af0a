"""Counts for how long each member has had no link, while this node was up and had any."""

import asyncio

from bard.storage.host import Host
from bard.storage.views import GroupView
from bard.storage.waiting import monotonic_ms


class Absences:
    def __init__(self, host: Host, group: GroupView, repair_after_ms: int) -> None:
        self._db = host.database
        self._is_linked = host.network.is_linked
        self._group = group
        self.repair_after_ms = repair_after_ms
        self._db.execute("CREATE TABLE IF NOT EXISTS unlinked (name TEXT PRIMARY KEY, ms INTEGER)")
        self._unlinked_ms: dict[str, int] = dict(self._db.execute("SELECT * FROM unlinked"))
        self._turns: dict[str, tuple[int, int]] = {}  # how many in the log, and since when

    @property
    def tick_ms(self) -> int:
        return max(50, min(self._group.rules.turn_timeout_ms, self.repair_after_ms // 2))

    async def run(self) -> None:
        while True:
            await asyncio.sleep((tick_ms := self.tick_ms) / 1000)
            others = self._group.others()
            for name in others:
                self.is_in_log(name)
            for name in others if any(map(self._is_linked, others)) else ():
                before_ms = self._unlinked_ms.get(name, 0)
                ms = 0 if self._is_linked(name) else min(before_ms + tick_ms, self.repair_after_ms)
                if ms != before_ms:
                    self._unlinked_ms[name] = ms
                    self._db.execute("REPLACE INTO unlinked VALUES (?, ?)", (name, ms))

    def is_in_log(self, name: str) -> bool:
        """Whether it has had a turn within an audit period. Unlike a link, all see that alike."""
        now_ms, turns = monotonic_ms(), self._group.turns_taken(name)
        if name not in self._turns or self._turns[name][0] != turns:
            self._turns[name] = turns, now_ms
        return now_ms < self._turns[name][1] + self._group.rules.audit_period_ms

    def is_gone(self, name: str) -> bool:
        return self._has_lasted(name, self.repair_after_ms)

    def may_be_gone(self, name: str) -> bool:
        """Whether others, with a shorter `repair_after` than ours, may well count it as gone."""
        return self._has_lasted(name, min(self.repair_after_ms, self._group.rules.audit_period_ms))

    def _has_lasted(self, name: str, ms: int) -> bool:
        return self._unlinked_ms.get(name, 0) >= ms and not self._is_linked(name)
