"""Makes a holder that does less than its part of mending send padding instead, and more of it.

Shirking cannot be proven: a full disk, a slow line or a lying owner can make an honest holder look
the same. So it convicts nobody. A toll takes no disk and no key to pay, and only a member that
will not pay loses something: its room for new shards here.
"""

import asyncio
from collections import Counter
from dataclasses import dataclass, field

from bard.rsm.debts import MARKUP
from bard.storage.announcements import Announcements
from bard.storage.host import Host
from bard.storage.owner.patch_client import PatchClient
from bard.storage.patch_records import TOLL_BYTES
from bard.storage.reciprocity import Reciprocity
from bard.storage.views import GroupView
from bard.wire.codec import decode, encode

_SLACK_TICKS = 3  # by when a debtor, too, finds that the owner has had no turn for a period


@dataclass
class _Arrears:
    """Times count only while the debtor has a link to us."""

    by_owner: Counter[str] = field(default_factory=Counter)
    age_ms: int = 0
    unpaid_ms: int = 0  # since its last payment


class Tolls:
    """What each member owes us. The owner's return forgives it, and so does the end of a lease."""

    def __init__(
        self,
        host: Host,
        group: GroupView,
        client: PatchClient,
        announcements: Announcements,
        reciprocity: Reciprocity,
    ) -> None:
        self._is_linked = host.network.is_linked
        self._db = host.database
        self._group = group
        self._client = client
        self._announcements = announcements
        self.defaulters = reciprocity.defaulters
        self._turns: dict[str, int] = {}  # of each owner, at the last tick
        self._db.execute(
            "CREATE TABLE IF NOT EXISTS tolls (name TEXT PRIMARY KEY, owed BLOB, age_ms INTEGER)"
        )
        self._arrears = {
            name: _Arrears(Counter(decode(owed, dict[str, int])), age_ms)
            for name, owed, age_ms in self._db.execute("SELECT * FROM tolls")
        }

    def owed_by(self, name: str) -> int:
        return self._arrears[name].by_owner.total() if name in self._arrears else 0

    def charge(self, name: str, owner: str, saved_bytes: int) -> None:
        """Bill a member that is here, and so could have done its part."""
        if saved_bytes > 0 and self._is_linked(name) and self._is_liable(name):
            self._arrears.setdefault(name, _Arrears()).by_owner[owner] += MARKUP * saved_bytes

    def _is_liable(self, name: str) -> bool:
        return self._group.roster.is_seated(name) and not self._announcements.is_left_behind(name)

    async def run(self) -> None:
        collecting: dict[str, asyncio.Task[None]] = {}
        async with asyncio.TaskGroup() as tasks:
            while True:
                await asyncio.sleep((tick_ms := self._group.rules.turn_timeout_ms) / 1000)
                self._forgive()
                for name, arrears in self._arrears.items():
                    if self._is_linked(name):
                        arrears.age_ms += tick_ms
                        arrears.unpaid_ms += tick_ms
                        if name not in collecting or collecting[name].done():
                            collecting[name] = tasks.create_task(self._collect(name))
                    row = (name, encode(dict(arrears.by_owner)), arrears.age_ms)
                    self._db.execute("REPLACE INTO tolls VALUES (?, ?, ?)", row)
                self._name_defaulters()

    def _forgive(self) -> None:
        """Drop what is owed for owners that have a link, have had a turn or have left."""
        before, group = self._turns, self._group
        self._turns = turns = {name: group.turns_taken(name) for name in group.others()}
        for name, arrears in list(self._arrears.items()):
            for owner in list(arrears.by_owner):
                has_had_turn = owner not in turns or before.get(owner, turns[owner]) != turns[owner]
                if has_had_turn or self._is_linked(owner):
                    del arrears.by_owner[owner]
            is_lapsed = arrears.age_ms > group.rules.lease_ms + group.rules.max_response_time_ms
            if is_lapsed or not (arrears.by_owner and self._is_liable(name)):
                self._settle(name)

    def _name_defaulters(self) -> None:
        """Refuse up to f members. The complaints of any more would cap our own quota."""
        rules = self._group.rules
        patience_ms = rules.audit_period_ms + _SLACK_TICKS * rules.turn_timeout_ms
        late = [
            name
            for name, one in self._arrears.items()
            if name in self.defaulters
            or one.unpaid_ms > patience_ms
            or one.age_ms > rules.max_response_time_ms
        ]
        late.sort(key=lambda name: (name not in self.defaulters, -self.owed_by(name)))
        self.defaulters.clear()
        self.defaulters.update(late[: rules.f])

    def _settle(self, name: str) -> None:
        del self._arrears[name]
        self._db.execute("DELETE FROM tolls WHERE name = ?", (name,))
        self.defaulters.discard(name)

    async def _collect(self, name: str) -> None:
        while arrears := self._arrears.get(name):
            if not arrears.by_owner:
                self._settle(name)
                return
            owner, owed = arrears.by_owner.most_common(1)[0]
            if not await self._client.collect_toll(name, owner, size := min(owed, TOLL_BYTES)):
                return
            arrears.by_owner -= Counter({owner: size})
            arrears.unpaid_ms = 0
