"""Which of this member's codings are in the trash, as far as their storers agree.

A kit can change the storers' marks without this node, and up to f storers may lie about theirs. So
a coding is in the trash while more than f of its holders, or all of them, have it marked or are
yet to be told.
"""

from collections.abc import AsyncIterator, Collection, Iterable, Sequence
from typing import Any, NamedTuple

from bard.storage import paging
from bard.storage.host import Database
from bard.storage.owner.catalogue import Catalogue
from bard.storage.owner.catalogue_tables import PLACED_ROW
from bard.storage.records import BATCH, Tally
from bard.storage.totals import Totals, Watched

# A mark is `due` until we have asked for it, then `set`, and `lifted` once its storer shows it no
# more. One on a coding that is not in the trash is `stray`.
_SCHEMA = (
    """CREATE TABLE IF NOT EXISTS marks (coding BLOB, storer TEXT, state TEXT, wall_ms INTEGER,
    until_ms INTEGER, heard_ms INTEGER, PRIMARY KEY (coding, storer)) WITHOUT ROWID""",
    "CREATE INDEX IF NOT EXISTS marks_by_task ON marks (storer, state, heard_ms)",
    """CREATE INDEX IF NOT EXISTS marks_shown ON marks (storer, coding, state)
    WHERE state IN ('set', 'stray')""",
    """CREATE TABLE IF NOT EXISTS trash (coding BLOB PRIMARY KEY, wall_ms INTEGER, until_ms INTEGER,
    own_until_ms INTEGER) WITHOUT ROWID""",
    "CREATE INDEX IF NOT EXISTS trash_by_end ON trash (until_ms)",
    """CREATE TRIGGER IF NOT EXISTS trash_follows_codings AFTER DELETE ON codings BEGIN
    DELETE FROM trash WHERE coding = old.coding; DELETE FROM marks WHERE coding = old.coding;
    END""",
)
_PLACED = "placed INDEXED BY placed_by_coding"
_SHOWN = """marks INDEXED BY marks_shown WHERE state IN ('set', 'stray') AND storer = ?
AND coding > ? ORDER BY coding LIMIT ?"""
_TOTALS = Totals(
    "trash_totals",
    "trash JOIN placed USING (coding)",
    {"storer": "storer"},
    ["size"],
    {"trash": Watched("trash.coding = {row}.coding"), "placed": Watched(PLACED_ROW)},
)
LAST_CODING = b"\xff" * 16


def is_agreed(marked: int, holders: int, f: int) -> bool:
    """Whether so many marks put a coding in the trash. One alone never outvotes a holder."""
    return marked > max(1, f) or marked == holders


class Discarded(NamedTuple):
    """One coding in the trash."""

    name: str
    size: int  # of its shards
    wall_ms: int  # when it was put there
    until_ms: int  # the service time at which it goes


class Trash:
    """The tables of marks, and of the codings that they put in the trash."""

    def __init__(self, database: Database, catalogue: Catalogue) -> None:
        self._db = database
        self._catalogue = catalogue
        self.pause_for = catalogue.pause_for
        for statement in _SCHEMA:
            database.execute(statement)
        _TOTALS.create(database)

    def _all(self, query: str, *parameters: object) -> list[Any]:
        return self._db.execute(query, parameters).fetchall()

    def _column(self, query: str, *parameters: object) -> list[Any]:
        return [value for (value,) in self._all(query, *parameters)]

    def _holders(self, coding: bytes) -> set[str]:
        return {one.storer for one in self._catalogue.shards(coding)}

    # Our own decisions

    def add(self, coding: bytes, wall_ms: int, until_ms: int) -> None:
        """Put a coding in the trash. Its storers have yet to be told."""
        if (known := self._catalogue.coding(coding)) is None or known.is_given_up:
            return
        self._all("DELETE FROM trash WHERE coding = ?", coding)
        self._all("INSERT INTO trash VALUES (?, ?, ?, ?)", coding, wall_ms, until_ms, until_ms)
        for storer in sorted(self._holders(coding)):
            self._ask_for_mark(coding, storer)
        self._catalogue.set_discarded(coding, True)

    def _ask_for_mark(self, coding: bytes, storer: str) -> None:
        self._all("REPLACE INTO marks VALUES (?, ?, 'due', 0, 0, 0)", coding, storer)

    def release(self, coding: bytes, now_ms: int) -> None:
        """Give a coding up for good."""
        self._catalogue.release(coding, now_ms)
        for table in ("trash", "marks"):
            self._all(f"DELETE FROM {table} WHERE coding = ?", coding)

    def to_discard(self, storer: str) -> list[bytes]:
        """The codings that a storer is yet to mark. One that may not have arrived there waits."""
        has_it = (
            f"SELECT 1 FROM {_PLACED} WHERE coding = marks.coding AND storer = ?1 AND confirmed"
        )
        query = (
            f"SELECT coding FROM marks WHERE storer = ?1 AND state = 'due' AND EXISTS ({has_it})"
        )
        return self._column(f"{query} LIMIT ?2", storer, BATCH)

    def to_revive(self, storer: str, heard_before_ms: int) -> list[bytes]:
        query = "SELECT coding FROM marks WHERE storer = ? AND state = 'stray' AND heard_ms < ?"
        return self._column(f"{query} LIMIT ?", storer, heard_before_ms, BATCH)

    def has_due(self, now_ms: int) -> bool:
        return bool(self._all("SELECT 1 FROM trash WHERE until_ms <= ? LIMIT 1", now_ms))

    async def due(self, now_ms: int) -> AsyncIterator[bytes]:
        """Yield the codings whose window is over."""
        query = """SELECT until_ms, coding FROM trash INDEXED BY trash_by_end
        WHERE until_ms <= ? AND (until_ms, coding) > (?, ?) ORDER BY 1, 2 LIMIT ?"""
        async for page in paging.pages(self._db, query, now_ms, after=(-1, b""), is_heavy=True):
            for _, coding in page:
                yield coding

    def unconfirmed(self, coding: bytes, heard: Collection[str]) -> tuple[int, set[str]]:
        """How many of the `heard` have the coding marked, and its other holders."""
        marked = self._column("SELECT storer FROM marks WHERE coding = ? AND state = 'set'", coding)
        holders = self._holders(coding)
        confirming = holders.intersection(marked, heard)
        return len(confirming), holders - confirming

    # What storers say

    def is_disputed(self, coding: bytes) -> bool:
        """Whether some holders have a coding marked, though too few."""
        return bool(self._all("SELECT 1 FROM marks WHERE coding = ? AND state = 'stray'", coding))

    def marked_by(self, storer: str, after: bytes, limit: int) -> tuple[set[bytes], bytes]:
        """The next codings that a storer has marked, and the id up to which these are all."""
        codings = self._column(f"SELECT coding FROM {_SHOWN}", storer, after, limit)
        return set(codings), codings[-1] if len(codings) == limit else LAST_CODING

    async def tally(self, storer: str) -> Tally:
        """What the storer's tally of the trash should be."""
        its = f"FROM {_PLACED} WHERE coding = marks.coding AND storer = marks.storer"
        sums = ", ".join(f"(SELECT total({one}) {its})" for one in ("1", "size", "mark"))
        totals = [0, 0, 0]
        async for page in paging.pages(self._db, f"SELECT coding, {sums} FROM {_SHOWN}", storer):
            totals = [
                total + int(sum(row[at] for row in page)) for at, total in enumerate(totals, 1)
            ]
        return Tally(*totals)

    def note_mark(self, storer: str, coding: bytes, times_ms: tuple[int, int, int], f: int) -> None:
        """Note that a storer has a coding marked: since when, until when, and when we heard."""
        if (known := self._catalogue.coding(coding)) and known.state != "released":
            self._all("REPLACE INTO marks VALUES (?, ?, 'set', ?, ?, ?)", coding, storer, *times_ms)
            self._count_marks(coding, f)

    def note_lifted(self, storer: str, codings: Iterable[bytes], f: int) -> None:
        query = (
            "UPDATE marks SET state = 'lifted' WHERE coding = ? AND storer = ? AND state != 'due'"
        )
        for coding in sorted(codings):
            self._all(query, coding, storer)
            self._count_marks(coding, f)

    async def note_holdings(self, storer: str, f: int) -> None:
        """Count again for the codings in the trash that this storer has turned out to hold."""
        query = f"""SELECT coding, own_until_ms,
        NOT EXISTS (SELECT 1 FROM marks WHERE coding = trash.coding AND storer = ?1)
        AND EXISTS (SELECT 1 FROM {_PLACED} WHERE coding = trash.coding AND storer = ?1)
        FROM trash WHERE coding > ?2 ORDER BY coding LIMIT ?3"""
        async for page in paging.pages(self._db, query, storer, is_heavy=True):
            for coding, is_own, is_new in page:
                if is_new and is_own:
                    self._ask_for_mark(coding, storer)
                elif is_new:
                    self._count_marks(coding, f)

    def _count_marks(self, coding: bytes, f: int) -> None:
        """Put a coding in the trash or take it out, as its holders' marks have it."""
        known, holders = self._catalogue.coding(coding), self._holders(coding)
        if known is None or known.state in ("released", "sending"):
            return
        query = "SELECT storer, state, wall_ms, until_ms FROM marks WHERE coding = ?"
        marks = [
            row for row in self._all(query, coding) if row[0] in holders and row[1] != "lifted"
        ]
        is_discarded = is_agreed(len(marks), len(holders), f)
        if is_discarded:
            self._date(coding, [row[2:] for row in marks if row[1] != "due"], f)
        else:
            self._all("DELETE FROM trash WHERE coding = ?", coding)
            self._all("DELETE FROM marks WHERE coding = ? AND state IN ('due', 'lifted')", coding)
        states = ("set", "stray") if is_discarded else ("stray", "set")
        self._all("UPDATE marks SET state = ? WHERE state = ? AND coding = ?", *states, coding)
        if is_discarded != (known.state == "discarded"):
            self._catalogue.set_discarded(coding, is_discarded)

    def _date(self, coding: bytes, times_ms: Sequence[tuple[int, int]], f: int) -> None:
        """Take the times that f storers cannot put off."""
        if times_ms:
            wall_ms, until_ms = (sorted(one)[-f - 1 :][0] for one in zip(*times_ms, strict=True))
            query = """INSERT INTO trash VALUES (?1, ?2, ?3, 0) ON CONFLICT (coding) DO UPDATE
            SET until_ms = max(own_until_ms, ?3),
            wall_ms = CASE WHEN own_until_ms THEN wall_ms ELSE ?2 END"""
            self._all(query, coding, wall_ms, until_ms)

    # Reports

    def size(self, storers: Collection[str]) -> int:
        """The bytes in the trash on these storers."""
        query = "SELECT storer, size FROM trash_totals"
        return sum(size for storer, size in self._all(query) if storer in storers)

    def last_end_ms(self) -> int:
        return int(self._column("SELECT coalesce(max(until_ms), 0) FROM trash")[0])

    async def contents(self) -> AsyncIterator[list[Discarded]]:
        """Yield what is in the trash by pages, by name and then by time."""
        size = f"SELECT total(size) FROM {_PLACED} WHERE coding = trash.coding"
        query = f"""SELECT name, CAST(({size}) AS INTEGER), wall_ms, until_ms
        FROM codings INDEXED BY codings_by_name CROSS JOIN trash USING (coding)
        WHERE name BETWEEN ? AND ? ORDER BY name, wall_ms"""
        if self._all("SELECT 1 FROM trash LIMIT 1"):
            async for names in self._catalogue.name_ranges("", "", paging.READ_ROWS // 4):
                yield [Discarded(*row) for row in self._all(query, *names)]
