"""The codings that owners have put in the trash, and from when each may be released.

A mark is made by this storer's own clocks, and nothing that an owner's node sends brings its end
nearer. A storer that loses its marks makes new ones at the next release, which only holds longer.
"""

from collections.abc import Sequence
from itertools import islice

from bard.storage import paging
from bard.storage import records as s
from bard.storage.host import Database, Host
from bard.storage.storer.shard_store import HELD_ROW, OF_CODING, UNKNOWN_MS, ShardStore, as_count
from bard.storage.totals import Totals, Watched
from bard.storage.views import GroupView
from bard.wire.codec import decode

_SCHEMA = (
    """CREATE TABLE IF NOT EXISTS discarded (owner TEXT, coding BLOB, wall_ms INTEGER,
    until_ms INTEGER, PRIMARY KEY (owner, coding)) WITHOUT ROWID""",
    "CREATE INDEX IF NOT EXISTS discarded_by_end ON discarded (until_ms)",
)
_SAME = "discarded.owner = held.owner AND coding = substr(key, 1, 16)"
# The same join from the other side, so that its cost is that of the trash and not of the disk.
_TRASH = f"discarded CROSS JOIN held ON held.owner = discarded.owner AND {OF_CODING}"
_TOTALS = Totals(
    "discarded_totals",
    _TRASH,
    {"owner": "held.owner"},
    ["size", "mark"],
    {
        "discarded": Watched("discarded.owner = {row}.owner AND coding = {row}.coding"),
        "held": Watched(
            "discarded.owner = {row}.owner AND coding = substr({row}.key, 1, 16) AND " + HELD_ROW
        ),
    },
)


async def outside_trash(
    database: Database, owner: str, start: bytes, limit: int
) -> list[tuple[bytes, bytes]]:
    """The key and encoded info of an owner's next shards that are not in the trash."""
    query = f"""SELECT key, CASE WHEN NOT EXISTS (SELECT 1 FROM discarded WHERE {_SAME})
    THEN info END FROM held WHERE owner = ? AND key >= ? ORDER BY key LIMIT ?"""
    found = []
    while True:
        rows = database.execute(query, (owner, start, limit)).fetchall()
        found += [(key, info) for key, info in rows if info]
        if len(found) >= limit or len(rows) < limit:
            return found[:limit]
        start = rows[-1][0] + b"\0"
        await paging.pause(database)


class HeldBack:
    """The marks, and the listings that depend on them."""

    def __init__(self, host: Host, group: GroupView, shard_store: ShardStore) -> None:
        self._host = host
        self._db = host.database
        self._group = group
        self._shard_store = shard_store
        for statement in _SCHEMA:
            self._db.execute(statement)
        _TOTALS.create(self._db)

    def window_ms(self, owner: str) -> int:
        member = self._group.roster.find(owner)  # None if a rescue undid its admission
        return member.undo_window.in_force(self._group.now_ms) if member else 0

    def _end_of_window_ms(self, owner: str) -> int:
        """When a window that begins now is over. `UNKNOWN_MS` while our time may be far behind."""
        if not (window_ms := self.window_ms(owner)):
            return 0
        return min(self._shard_store.latest_stamp_ms() + window_ms, UNKNOWN_MS)

    def _as_told(self, owner: str, until_ms: int) -> int:
        return self._group.now_ms + self.window_ms(owner) if until_ms == UNKNOWN_MS else until_ms

    def discard(self, owner: str, codings: Sequence[bytes]) -> s.Kept:
        """Durably mark the codings that we hold, unless they are marked already."""
        held = {key[:16] for key, _ in self._shard_store.starting_with(owner, codings)}
        times = (as_count(self._host.wall_ms()), self._end_of_window_ms(owner))
        for coding in sorted(held):
            row = (owner, coding, *times)
            self._db.execute("INSERT OR IGNORE INTO discarded VALUES (?, ?, ?, ?)", row)
        self._db.commit()
        return s.Kept(self._as_told(owner, max(self._ends_ms(owner, sorted(held), 0), default=0)))

    def _ends_ms(self, owner: str, codings: Sequence[bytes], unmarked_ms: int) -> list[int]:
        query = "SELECT until_ms FROM discarded WHERE owner = ? AND coding = ?"
        rows = (self._db.execute(query, (owner, coding)).fetchone() for coding in codings)
        return [row[0] if row else unmarked_ms for row in rows]

    def may_go(self, owner: str, codings: Sequence[bytes]) -> bool:
        """Whether the window is over for each of these codings that we hold."""
        held = [key[:16] for key, _ in self._shard_store.starting_with(owner, codings)]
        ends_ms = self._ends_ms(owner, held, self._end_of_window_ms(owner))
        return max(ends_ms, default=0) <= self._group.now_ms

    def revive(self, owner: str, codings: Sequence[bytes]) -> None:
        self._unmark(owner, codings)
        self._db.commit()

    def _unmark(self, owner: str, codings: Sequence[bytes]) -> None:
        query = "DELETE FROM discarded WHERE owner = ? AND coding = ?"
        for coding in codings:
            self._db.execute(query, (owner, coding))

    def forget_gone(self, owner: str, codings: Sequence[bytes]) -> None:
        """Drop the marks of those codings of which no shard is left."""
        held = {key[:16] for key, _ in self._shard_store.starting_with(owner, codings)}
        self._unmark(owner, [coding for coding in codings if coding not in held])

    async def settle(self) -> None:
        """Date the marks that were made while we were behind. Call it when we are in step."""
        query = """SELECT owner, coding FROM discarded INDEXED BY discarded_by_end
        WHERE until_ms = ? AND (owner, coding) > (?, ?) ORDER BY 1, 2 LIMIT ?"""
        update = "UPDATE discarded SET until_ms = ? WHERE owner = ? AND coding = ?"
        async for page in paging.pages(self._db, query, UNKNOWN_MS, after=("", b""), is_heavy=True):
            for owner, coding in page:
                self._db.execute(update, (self._end_of_window_ms(owner), owner, coding))

    def leases_over_ms(self) -> dict[str, int]:
        """For each owner, the latest lease that has ended, and whose undo window has too."""
        over_ms = self._group.now_ms - self._group.rules.lease_ms
        return {one.name: over_ms - self.window_ms(one.name) for one in self._group.roster.members}

    def drop_expired(self, wanted_bytes: int) -> bool:
        """Delete expired shards until so much is free, and the marks that they leave.

        It stops after a page of them, and returns whether it did.
        """
        dropping, count = self._shard_store.drop_expired(self.leases_over_ms(), wanted_bytes), 0
        for owner, key in islice(dropping, paging.WRITE_ROWS):
            self.forget_gone(owner, [key[:16]])
            count += 1
        return count == paging.WRITE_ROWS

    # Listings

    def tally(self, owner: str) -> s.Tally:
        """The owner's shards in the trash."""
        query = "SELECT count, size, mark FROM discarded_totals WHERE owner = ?"
        return s.Tally(*self._db.execute(query, (owner,)).fetchone() or (0, 0, 0))

    async def page_without_trash(self, owner: str, start: bytes) -> list[s.StoreInfo]:
        rows = await outside_trash(self._db, owner, start, s.PAGE)
        return [decode(info, s.StoreInfo) for _, info in rows]

    def history(self, owner: str, question: s.ListHistory) -> tuple[s.History, list[s.Dated]]:
        """One page. Only the first has the tally."""
        start = question.start
        if question.only_trash:
            rest = f"{_TRASH} WHERE discarded.owner = ?1 AND coding >= substr(?2, 1, 16)"
            # The plus keeps SQLite from searching each coding's shards from the page's start on.
            rest, order = f"{rest} AND +key >= ?2", "coding, key"
        else:
            rest = f"held LEFT JOIN discarded ON {_SAME} WHERE held.owner = ?1 AND key >= ?2"
            order = "key"
        query = f"""SELECT info, arrived_ms, coalesce(wall_ms, 0), coalesce(until_ms, 0)
        FROM {rest} ORDER BY {order} LIMIT ?3"""
        rows = self._db.execute(query, (owner, start or b"\0", s.PAGE))
        page = [
            s.Dated(decode(info, s.StoreInfo), arrived_ms, wall_ms, self._as_told(owner, until_ms))
            for info, arrived_ms, wall_ms, until_ms in rows
        ]
        tally = s.Tally(0, 0, 0) if start else self.tally(owner)
        return s.History(as_count(self._host.wall_ms()), self._group.now_ms, tally), page
