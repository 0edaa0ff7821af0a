"""Holds less for a member that refuses our shards.

A cap takes the complaints of f+1 owners, so a storer could refuse up to f of them for nothing.
Each of those answers in kind, and in proportion: a storer that holds nearly all that it should
hardly notices. Nothing here is replicated, and nothing is deleted.
"""

from collections.abc import Mapping

from bard.storage.host import Database
from bard.storage.ledger.ledger import COMPLAINT_PERIODS
from bard.storage.ledger.shares import shares_of
from bard.storage.views import GroupView


class Reciprocity:
    """Remembers who signed a refusal of whose shard, and when."""

    def __init__(self, database: Database, group: GroupView, placed: Mapping[str, int]) -> None:
        """`placed` has the bytes that we have on each storer, and is kept up to date."""
        self._db = database
        self._group = group
        self._placed = placed
        self.defaulters: set[str] = set()  # of tolls: we take no new shard from these
        database.execute(
            "CREATE TABLE IF NOT EXISTS refusals (storer TEXT, owner TEXT, at_ms INTEGER, "
            "PRIMARY KEY (storer, owner))"
        )
        rows = database.execute("SELECT storer, owner, at_ms FROM refusals")
        self._refused_ms = {(storer, owner): at_ms for storer, owner, at_ms in rows}

    def note_refusal(self, storer: str, owner: str) -> None:
        """Note a refusal of a shard that fitted the owner's share. One of the two is us."""
        if self._refused_ms.get((storer, owner)) != (now_ms := self._group.now_ms):
            self._refused_ms[storer, owner] = now_ms
            self._db.execute("REPLACE INTO refusals VALUES (?, ?, ?)", (storer, owner, now_ms))

    def _has_refused(self, storer: str, owner: str, periods: int) -> bool:
        group, at_ms = self._group, self._refused_ms.get((storer, owner))
        return at_ms is not None and group.now_ms < at_ms + periods * group.rules.audit_period_ms

    def withheld_from(self, name: str) -> int:
        """The bytes by which to shrink a member's share of our disk."""
        group, me = self._group, self._group.me
        if not self._has_refused(name, me, COMPLAINT_PERIODS):
            return 0
        due = min(max(self._placed.values(), default=0), shares_of(group.roster, name).get(me, 0))
        lacking = max(0, due - self._placed.get(name, 0))
        return shares_of(group.roster, me).get(name, 0) * lacking // max(1, due)

    def has_cause(self, name: str) -> bool:
        """Whether the member may be refusing us because our disk failed it.

        We then make no complaint. With a false one from a cheat, it would cap an honest member.
        """
        return self._has_refused(self._group.me, name, COMPLAINT_PERIODS + 1)
