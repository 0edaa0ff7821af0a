"""The order in which codings are repaired. It is an index of the catalogue, and as durable.

The caller ranks the groups of codings that have the same code and holders. In each round a coding
has one try, so that those which cannot be mended do not hold up the rest, however often the node
restarts. One whose holders change has a new try at once.
"""

from collections.abc import Iterable

from bard.storage.host import Database
from bard.storage.owner.catalogue import Health

_GROUP = "state = 'stored' AND k = ? AND holders = ?"


class RepairQueue:
    def __init__(self, database: Database) -> None:
        """The database must hold a catalogue."""
        self._db = database
        database.execute("CREATE TABLE IF NOT EXISTS repair_round (number INTEGER, tried INTEGER)")
        row = database.execute("SELECT number, tried FROM repair_round").fetchone()
        self._round: int = row[0] if row else 1
        self._has_tried = bool(row and row[1])

    def first(self, groups: Iterable[Health]) -> tuple[Health, bytes] | None:
        """The next coding of the first group that has one: that whose last try is the oldest."""
        query = f"""SELECT coding FROM codings INDEXED BY codings_to_repair
        WHERE {_GROUP} AND tried_in < ? ORDER BY tried_in, coding LIMIT 1"""
        for group in groups:
            for (coding,) in self._db.execute(query, (group.k, group.holders, self._round)):
                return group, coding
        return None

    def note_tried(self, coding: bytes) -> None:
        """Keep a coding out of the rest of this round."""
        query = "UPDATE codings SET tried_in = ? WHERE coding = ? AND state = 'stored'"
        if self._db.execute(query, (self._round, coding)).rowcount and not self._has_tried:
            self._save(self._round, has_tried=True)

    def end_round(self) -> None:
        if self._has_tried:
            self._save(self._round + 1, has_tried=False)

    def _save(self, number: int, has_tried: bool) -> None:
        self._round, self._has_tried = number, has_tried
        self._db.execute("DELETE FROM repair_round")
        self._db.execute("INSERT INTO repair_round VALUES (?, ?)", (number, has_tried))
