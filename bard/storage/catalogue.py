"""Where this member's objects are. All of it but the receipts can be rebuilt from the peers.

A coding is `sending` until its last receipt is in, then `stored`, and in the end `released`. One
that we only know of from a storer's list is `found` until k of its shards are known.
"""

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

from bard.storage.coding import Descriptor
from bard.storage.host import Database
from bard.storage.records import BATCH, Shard, StoreInfo, Tally, mark_of
from bard.wire.codec import decode, encode
from bard.witness.records import Reply

_SCHEMA = (
    """CREATE TABLE IF NOT EXISTS codings (coding BLOB PRIMARY KEY, name TEXT, size INTEGER,
    generation INTEGER, k INTEGER, width INTEGER, state TEXT, holders TEXT, changed_ms INTEGER)
    WITHOUT ROWID""",
    "CREATE INDEX IF NOT EXISTS codings_by_name ON codings (name, generation, coding, state, size)",
    "CREATE INDEX IF NOT EXISTS codings_by_health ON codings (state, k, holders, size)",
    """CREATE TABLE IF NOT EXISTS placed (storer TEXT, key BLOB, coding BLOB, place INTEGER,
    size INTEGER, mark INTEGER, confirmed INTEGER, released INTEGER, leased_ms INTEGER,
    receipt INTEGER, PRIMARY KEY (storer, key)) WITHOUT ROWID""",
    "CREATE INDEX IF NOT EXISTS placed_by_coding ON placed (coding)",
    "CREATE INDEX IF NOT EXISTS placed_by_receipt ON placed (receipt)",
    "CREATE INDEX IF NOT EXISTS placed_by_task ON placed (storer, released, leased_ms)",
    "CREATE TABLE IF NOT EXISTS receipts (id INTEGER PRIMARY KEY, reply BLOB)",
)
_CODING = "SELECT coding, name, size, generation, k, width, state, holders FROM codings"
_PLACED = "SELECT storer, key, size, place, confirmed, receipt FROM placed"
NO_LEASE = -(2**60)


def margin(k: int, holders: str, counts: Callable[[str], bool]) -> int:
    """How many more members a coding can lose, counting only some of its holders.

    `holders` has a group of names for each shard, such as "a,b|c,d". No name is in it twice.
    """
    return sum(any(map(counts, one.split("|"))) for one in holders.split(",") if one) - k


class Coding(NamedTuple):
    id: bytes
    name: str
    size: int
    generation: int
    k: int
    width: int
    state: str
    holders: str

    @property
    def descriptor(self) -> Descriptor:
        return Descriptor(self.name, self.size, self.generation)


class Placed(NamedTuple):
    storer: str
    shard: Shard
    place: int  # the shard's index in its coding
    confirmed: bool  # by a receipt or a listing
    receipt_id: int | None


class Health(NamedTuple):
    """All stored codings that have the same code and holders."""

    k: int
    holders: str
    objects: int
    size: int


class Catalogue:
    def __init__(self, database: Database) -> None:
        self._db = database
        self._summaries: dict[str, list[Any]] = {}  # by query, until the next change
        for statement in _SCHEMA:
            database.execute(statement)
        # Not released: if this database is an old copy, the backup may have finished.
        for (coding,) in self._all("SELECT coding FROM codings WHERE state = 'sending'"):
            self._set_state(coding, "found")
            self._refresh(coding)
        query = "SELECT storer, sum(size) FROM placed WHERE NOT released GROUP BY storer"
        self.used: Counter[str] = Counter(dict(self._all(query)))  # bytes by storer

    def _all(self, query: str, *parameters: object) -> list[Any]:
        if not query.startswith("SELECT"):
            self._summaries.clear()
        return self._db.execute(query, parameters).fetchall()

    def _summary(self, query: str) -> list[Any]:
        """For a question about all `codings`, which an idle node asks every few seconds."""
        if query not in self._summaries:
            self._summaries[query] = self._all(query)
        return self._summaries[query]

    def commit(self) -> None:
        self._db.commit()

    # Codings

    def coding(self, coding: bytes) -> Coding | None:
        return next(
            (Coding(*row) for row in self._all(f"{_CODING} WHERE coding = ?", coding)), None
        )

    def named(self, name: str) -> list[Coding]:
        """Those not released, the latest generation first."""
        query = f"{_CODING} INDEXED BY codings_by_name WHERE name = ? AND state != 'released'"
        return [Coding(*row) for row in self._all(f"{query} ORDER BY generation DESC, k", name)]

    def sizes(self, prefix: str, counts_remnant: Callable[[Coding], bool]) -> dict[str, int]:
        """By name, each of its latest generation. From the index alone: the node waits for it."""
        query = """SELECT name, size, CASE state WHEN 'found' THEN coding END FROM codings
        INDEXED BY codings_by_name WHERE name BETWEEN ? AND ? AND state IN ('stored', 'found')
        ORDER BY name, generation"""
        return {
            name: size
            for name, size, remnant in self._db.execute(query, (prefix, prefix + "\x7f"))
            if remnant is None or ((coding := self.coding(remnant)) and counts_remnant(coding))
        }

    def health(self) -> list[Health]:
        query = "SELECT k, holders, count(*), sum(size) FROM codings WHERE state = 'stored'"
        return [Health(*row) for row in self._summary(f"{query} GROUP BY k, holders")]

    def with_health(self, health: Health, after: bytes, limit: int) -> list[Coding]:
        query = f"{_CODING} WHERE state = 'stored' AND k = ? AND holders = ? AND coding > ?"
        rows = self._all(f"{query} ORDER BY coding LIMIT ?", health.k, health.holders, after, limit)
        return [Coding(*row) for row in rows]

    def names_stored_twice(self) -> list[str]:
        query = "SELECT name FROM codings WHERE state = 'stored' GROUP BY name HAVING count(*) > 1"
        return [name for (name,) in self._summary(query)]

    def remnants(self) -> list[Coding]:
        return [Coding(*row) for row in self._all(f"{_CODING} WHERE state = 'found'")]

    def add_coding(self, info: StoreInfo, descriptor: Descriptor, state: str) -> None:
        row = (info.coding, descriptor.name, descriptor.size, descriptor.generation, info.k)
        query = "INSERT OR IGNORE INTO codings VALUES (?, ?, ?, ?, ?, ?, ?, '', 0)"
        self._all(query, *row, info.width, state)

    def _set_state(self, coding: bytes, state: str) -> None:
        self._all("UPDATE codings SET state = ? WHERE coding = ?", state, coding)

    def finish(self, coding: bytes) -> None:
        self._all(
            "UPDATE codings SET state = 'stored' WHERE coding = ? AND state = 'sending'", coding
        )

    def disown(self, coding: bytes) -> None:
        """A storer has shown our release of it, which this database does not know of."""
        self._all(
            "UPDATE codings SET state = 'found' WHERE coding = ? AND state = 'stored'", coding
        )
        self._refresh(coding)

    def release(self, coding: bytes, now_ms: int) -> None:
        query = "UPDATE codings SET state = 'released', changed_ms = ? WHERE coding = ?"
        self._all(query, now_ms, coding)
        query = "UPDATE placed SET released = 1 WHERE coding = ? AND NOT released"
        for storer, size in self._all(f"{query} RETURNING storer, size", coding):
            self.used[storer] -= size

    def forget_released(self, before_ms: int) -> None:
        """They are remembered for a while, in case a storer turns out to hold one after all."""
        unplaced = "NOT EXISTS (SELECT 1 FROM placed WHERE placed.coding = codings.coding)"
        query = f"DELETE FROM codings WHERE state = 'released' AND changed_ms < ? AND {unplaced}"
        self._all(query, before_ms)

    def _refresh(self, coding: bytes) -> None:
        query = (
            "SELECT min(place), storer FROM placed WHERE coding = ? AND confirmed GROUP BY storer"
        )
        places: dict[int, list[str]] = {}
        for place, storer in self._all(query, coding):
            places.setdefault(place, []).append(storer)
        holders = ",".join(sorted("|".join(names) for names in places.values()))
        state = "CASE WHEN state = 'found' AND k <= ? THEN 'stored' ELSE state END"
        query = f"UPDATE codings SET holders = ?, state = {state} WHERE coding = ?"
        self._all(query, holders, len(places), coding)
        unplaced = "NOT EXISTS (SELECT 1 FROM placed WHERE coding = ?1)"
        self._all(
            f"DELETE FROM codings WHERE coding = ?1 AND state = 'found' AND {unplaced}", coding
        )

    # Shards

    def _placed(self, condition: str, *parameters: object) -> list[Placed]:
        return [
            Placed(storer, Shard(key[:16], key[16:], size), place, confirmed, receipt)
            for storer, key, size, place, confirmed, receipt in self._all(
                f"{_PLACED} WHERE {condition}", *parameters
            )
        ]

    def shards(self, coding: bytes) -> list[Placed]:
        return self._placed("coding = ? ORDER BY place, storer", coding)

    def between(self, storer: str, first: bytes, last: bytes, limit: int = -1) -> list[Placed]:
        condition = "storer = ? AND key BETWEEN ? AND ? ORDER BY key LIMIT ?"
        return self._placed(condition, storer, first, last, limit)

    def due_for_renewal(self, storer: str, leased_before_ms: int) -> list[Placed]:
        condition = "storer = ? AND released = 0 AND leased_ms <= ? AND confirmed"
        return self._placed(f"{condition} LIMIT ?", storer, leased_before_ms, BATCH)

    def oldest_lease_ms(self, storer: str) -> int | None:
        """Of the shards that we hold a receipt for."""
        condition = "storer = ? AND released = 0 AND leased_ms > ? AND confirmed"
        query = f"SELECT min(leased_ms) FROM placed WHERE {condition}"
        oldest_ms: int | None = self._all(query, storer, NO_LEASE)[0][0]
        return oldest_ms

    def to_release(self, storer: str) -> list[Placed]:
        return self._placed("storer = ? AND released = 1 LIMIT ?", storer, BATCH)

    def releasing_size(self, storer: str) -> int:
        query = "SELECT total(size) FROM placed WHERE storer = ? AND released = 1"
        return int(self._all(query, storer)[0][0])

    def tally(self, storer: str) -> Tally:
        query = "SELECT count(*), total(size), total(mark), total(NOT confirmed) FROM placed"
        count, size, marks, doubtful = map(int, self._all(f"{query} WHERE storer = ?", storer)[0])
        return Tally(count + doubtful, size, marks)  # no storer's matches while some are in doubt

    def expect(self, storer: str, info: StoreInfo) -> None:
        """Note a shard before it is sent, so that our OwnList never says too little."""
        shard, coding = info.shard, self.coding(info.coding)
        is_released = coding is not None and coding.state == "released"
        row = (storer, shard.key, info.coding, info.index, info.size, mark_of(shard), is_released)
        query = "INSERT OR IGNORE INTO placed VALUES (?, ?, ?, ?, ?, ?, 0, ?, ?, NULL)"
        if self._db.execute(query, (*row, NO_LEASE)).rowcount and not is_released:
            self.used[storer] += info.size

    def adopt(self, storer: str, info: StoreInfo, descriptor: Descriptor) -> None:
        self.add_coding(info, descriptor, "found")
        self.expect(storer, info)
        query = "UPDATE placed SET confirmed = 1 WHERE storer = ? AND key = ?"
        self._all(query, storer, info.shard.key)
        self._refresh(info.coding)

    def confirm(self, storer: str, shards: Sequence[Shard], time_ms: int, receipt: Reply) -> None:
        cursor = self._db.execute("INSERT INTO receipts VALUES (NULL, ?)", (encode(receipt),))
        receipts = [cursor.lastrowid]
        query = "UPDATE placed SET confirmed = 1, leased_ms = ?, receipt = ?"
        for shard in shards:
            for old in self.between(storer, shard.key, shard.key):
                where = (storer, shard.key)
                self._all(f"{query} WHERE storer = ? AND key = ?", time_ms, receipts[0], *where)
                receipts.append(old.receipt_id)
                if not old.confirmed:
                    self._refresh(shard.coding)
        self._drop_unused(receipts)

    def drop(self, storer: str, shard: Shard) -> None:
        query = "DELETE FROM placed WHERE storer = ? AND key = ? RETURNING size, released, receipt"
        for size, released, receipt in self._all(query, storer, shard.key):
            self.used[storer] -= 0 if released else size
            self._drop_unused([receipt])
            self._refresh(shard.coding)

    def _drop_unused(self, receipts: Iterable[int | None]) -> None:
        unused = "NOT EXISTS (SELECT 1 FROM placed WHERE receipt = ?1)"
        for receipt in dict.fromkeys(filter(None, receipts)):
            self._all(f"DELETE FROM receipts WHERE id = ?1 AND {unused}", receipt)

    def receipt(self, storer: str, shard: Shard) -> Reply | None:
        query = (
            "SELECT reply FROM placed JOIN receipts ON id = receipt WHERE storer = ? AND key = ?"
        )
        return next((decode(one, Reply) for (one,) in self._all(query, storer, shard.key)), None)
