"""Where this member's objects are. All of it but the receipts can be rebuilt from the peers.

A coding is `sending` until its last receipt is in, then `stored`, and in the end `released`. One
that we only know of from a storer's list is `found` until k of its shards are known. One in the
trash is `discarded`: it is listed no more, but its shards are renewed and challenged as before.
"""

from collections import Counter
from collections.abc import AsyncIterator, Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

from bard.storage import paging
from bard.storage.host import Database
from bard.storage.owner.catalogue_tables import create_tables
from bard.storage.owner.coding import Descriptor
from bard.storage.records import BATCH, LAST_KEY, Shard, StoreInfo, Tally, key_after, mark_of
from bard.wire.codec import decode, encode
from bard.witness.records import Reply

_CODING = "SELECT coding, name, size, generation, k, width, state, holders FROM codings"
_REMNANTS = f"{_CODING} INDEXED BY remnants_by_name WHERE state = 'found'"
_PLACED = "SELECT storer, key, size, place, confirmed, receipt FROM placed"
_BY_TASK = "INDEXED BY placed_by_task"  # or SQLite would rather read all of a storer's rows
_IS_WANTED = "released = 0 AND confirmed"
NO_LEASE = -(2**60)
# Values of `placed.released`, which is 0 for a shard that we want. A kept one has in `leased_ms`
# the time at which to ask again.
_DUE, _KEPT, _DUE_AGAIN = 1, 2, 3


def margin(k: int, holders: str, counts: Callable[[str], bool]) -> int:
    """How many more members a coding can lose, counting only some of its holders.

    `holders` has a group of names for each shard, such as "a,b|c,d". No name is in it twice.
    """
    return sum(any(map(counts, one.split("|"))) for one in holders.split(",") if one) - k


class Coding(NamedTuple):
    """One erasure coding of an object, any `k` of whose `width` shards give it back."""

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

    @property
    def is_given_up(self) -> bool:
        return self.state in ("released", "discarded")


class PlacedShard(NamedTuple):
    """One shard on one storer."""

    storer: str
    shard: Shard
    place: int  # the shard's index in its coding
    confirmed: bool  # by a receipt or a listing
    receipt_id: int | None


class Health(NamedTuple):
    """All codings in one state that have the same code and holders."""

    k: int
    holders: str
    objects: int
    size: int


class Catalogue:
    """The tables of codings, placed shards and receipts."""

    def __init__(self, database: Database) -> None:
        self._db = database
        create_tables(database)
        # Not released: if this database is an old copy, the backup may have finished.
        for (coding,) in self._all("SELECT coding FROM codings WHERE state = 'sending'"):
            self._set_state(coding, "found")
            self._refresh(coding)
        query = "SELECT storer, sum(size) FROM placed_totals WHERE NOT released GROUP BY storer"
        self.used: Counter[str] = Counter(dict(self._all(query)))  # bytes by storer

    def _all(self, query: str, *parameters: object) -> list[Any]:
        return self._db.execute(query, parameters).fetchall()

    def commit(self) -> None:
        self._db.commit()

    async def pause(self) -> None:
        """Let the rest of the node run, between two pages of work."""
        await paging.pause(self._db)

    async def pause_for(self, rows: int) -> None:
        """Pause before taking in an answer, if it is large: those of many storers come at once."""
        if rows >= BATCH:
            await self.pause()

    def clear(self) -> None:
        for table in ("codings", "placed", "receipts"):
            self._all(f"DELETE FROM {table}")
        self.used.clear()

    # Codings

    def coding(self, coding: bytes) -> Coding | None:
        return next(
            (Coding(*row) for row in self._all(f"{_CODING} WHERE coding = ?", coding)), None
        )

    def named(self, name: str) -> list[Coding]:
        """An object's codings that are not given up, the latest generation first."""
        is_wanted = "state NOT IN ('released', 'discarded')"
        query = f"{_CODING} INDEXED BY codings_by_name WHERE name = ? AND {is_wanted}"
        return [Coding(*row) for row in self._all(f"{query} ORDER BY generation DESC, k", name)]

    async def name_ranges(
        self, prefix: str, after: str, rows: int
    ) -> AsyncIterator[tuple[str, str]]:
        """Yield the first and last name of each run of about so many codings, in whatever state."""
        query = """SELECT name FROM codings INDEXED BY codings_by_name WHERE name BETWEEN ? AND ?
        ORDER BY name LIMIT 1 OFFSET ?"""
        first, end = max(prefix, after + "\0"), prefix + "\x7f"
        while edge := self._all(query, first, end, rows):
            yield first, edge[0][0]
            first = edge[0][0] + "\0"
            await self.pause()
        yield first, end

    async def sizes(
        self, prefix: str, after: str, limit: int | None, counts_remnant: Callable[[Coding], bool]
    ) -> list[tuple[str, int]]:
        """The first objects past a name, each with the size of its latest generation."""
        query = """SELECT name, size, CASE state WHEN 'found' THEN coding END FROM codings
        INDEXED BY codings_by_name WHERE name BETWEEN ? AND ? AND state IN ('stored', 'found')
        ORDER BY name, generation"""
        found: dict[str, int] = {}
        async for names in self.name_ranges(prefix, after, paging.READ_ROWS):
            for name, size, remnant in self._all(query, *names):
                if remnant is None or ((coding := self.coding(remnant)) and counts_remnant(coding)):
                    found[name] = size
            if limit is not None and len(found) >= limit:
                break
        return [*found.items()][:limit]

    def generations(self, prefix: str) -> dict[str, int]:
        """The latest generation of each stored object, by name and in that order."""
        query = """SELECT name, generation FROM codings INDEXED BY codings_by_name
        WHERE name BETWEEN ? AND ? AND state = 'stored' ORDER BY name, generation"""
        return dict(self._db.execute(query, (prefix, prefix + "\x7f")).fetchall())

    def next_name(self, after: str) -> str:
        """The first name past this one, in whatever state. Empty if there is none."""
        return str(
            self._all("SELECT coalesce(min(name), '') FROM codings WHERE name > ?", after)[0][0]
        )

    def health(self, state: str = "stored") -> list[Health]:
        query = "SELECT k, holders, sum(count), sum(size) FROM coding_totals WHERE state = ?"
        return [Health(*row) for row in self._all(f"{query} GROUP BY k, holders", state)]

    def stored_in(self, group: Health, limit: int) -> list[Coding]:
        """Some of a group's codings."""
        where = "WHERE state = 'stored' AND k = ? AND holders = ? LIMIT ?"
        query = f"{_CODING} INDEXED BY codings_to_repair {where}"
        return [Coding(*row) for row in self._all(query, group.k, group.holders, limit)]

    def has_parity_below(self, parity: int) -> bool:
        """Whether the code of some coding that is not released has fewer spare shards."""
        query = "SELECT 1 FROM coding_totals WHERE state != 'released' AND width - k < ? LIMIT 1"
        return bool(self._all(query, parity))

    async def stored_twice(self) -> AsyncIterator[list[Coding]]:
        """Yield the stored codings of each object that has several, the latest generation first."""
        query = "SELECT name FROM stored_twice WHERE name > ? ORDER BY name LIMIT ?"
        async for page in paging.pages(self._db, query, after=("",), is_heavy=True):
            for (name,) in page:
                if len(codings := [one for one in self.named(name) if one.state == "stored"]) > 1:
                    yield codings
                else:
                    self._all("DELETE FROM stored_twice WHERE name = ?", name)

    def remnants(self, prefix: str = "") -> Iterator[tuple[list[Coding], bool]]:
        """Yield the codings of which we know too few shards to read them, by pages.

        With each page comes whether more may follow. The caller may then pause.
        """
        query = f"{_REMNANTS} AND (name, coding) > (?, ?) AND name < ? ORDER BY 2, 1 LIMIT ?"
        after, has_more = (prefix, b""), True
        while has_more:
            rows = self._all(query, *after, prefix + "\x7f", paging.WRITE_ROWS)
            if has_more := len(rows) == paging.WRITE_ROWS:
                after = (rows[-1][1], rows[-1][0])
            yield [Coding(*row) for row in rows], has_more

    def add_coding(self, info: StoreInfo, descriptor: Descriptor, state: str) -> None:
        row = (info.coding, descriptor.name, descriptor.size, descriptor.generation, info.k)
        query = "INSERT OR IGNORE INTO codings VALUES (?, ?, ?, ?, ?, ?, ?, '', 0, 0)"
        self._all(query, *row, info.width, state)

    def _set_state(self, coding: bytes, state: str) -> None:
        self._all("UPDATE codings SET state = ? WHERE coding = ?", state, coding)

    def finish(self, coding: bytes) -> None:
        self._all(
            "UPDATE codings SET state = 'stored' WHERE coding = ? AND state = 'sending'", coding
        )

    def accept(self, coding: bytes) -> None:
        """Count a remnant as stored: its holders' patches make up for the missing shards."""
        self._set_state(coding, "stored")

    def disown(self, coding: bytes) -> None:
        """Make a stored coding a remnant: a storer has shown a release that we had forgotten."""
        self._all(
            "UPDATE codings SET state = 'found' WHERE coding = ? AND state = 'stored'", coding
        )
        self._refresh(coding)

    def set_discarded(self, coding: bytes, is_discarded: bool) -> None:
        self._set_state(coding, "discarded" if is_discarded else "found")
        self._refresh(coding)

    def release(self, coding: bytes, now_ms: int) -> None:
        query = "UPDATE codings SET state = 'released', changed_ms = ? WHERE coding = ?"
        self._all(query, now_ms, coding)
        where = "WHERE coding = ? AND NOT released"
        for storer, size in self._all(f"SELECT storer, size FROM placed {where}", coding):
            self.used[storer] -= size
        self._all(f"UPDATE placed SET released = 1 {where}", coding)

    async def forget_released(self, before_ms: int) -> None:
        """Delete old released codings.

        They are kept for a while, in case a storer turns out to hold one.
        """
        unplaced = "NOT EXISTS (SELECT 1 FROM placed WHERE placed.coding = codings.coding)"
        query = """SELECT changed_ms, coding FROM codings INDEXED BY released_by_age
        WHERE state = 'released' AND changed_ms < ? AND (changed_ms, coding) > (?, ?)
        ORDER BY 1, 2 LIMIT ?"""
        async for page in paging.pages(self._db, query, before_ms, after=(-1, b""), is_heavy=True):
            for _, coding in page:
                self._all(f"DELETE FROM codings WHERE coding = ? AND {unplaced}", coding)

    def _refresh(self, coding: bytes) -> None:
        """Recompute a coding's holders, and its state from them."""
        query = (
            "SELECT min(place), storer FROM placed WHERE coding = ? AND confirmed GROUP BY storer"
        )
        places: dict[int, list[str]] = {}
        for place, storer in self._all(query, coding):
            places.setdefault(place, []).append(storer)
        holders = ",".join(sorted("|".join(names) for names in places.values()))
        state = "CASE WHEN state = 'found' AND k <= ?2 THEN 'stored' ELSE state END"
        query = f"""UPDATE codings SET holders = ?1, state = {state},
        tried_in = tried_in * (holders = ?1) WHERE coding = ?3"""
        self._all(query, holders, len(places), coding)
        unplaced = "NOT EXISTS (SELECT 1 FROM placed WHERE coding = ?1)"
        is_unowned = "state IN ('found', 'discarded')"
        self._all(f"DELETE FROM codings WHERE coding = ?1 AND {is_unowned} AND {unplaced}", coding)

    # Shards

    def _placed(self, condition: str, *parameters: object, by: str = "") -> list[PlacedShard]:
        return [
            PlacedShard(storer, Shard(key[:16], key[16:], size), place, confirmed, receipt)
            for storer, key, size, place, confirmed, receipt in self._all(
                f"{_PLACED} {by} WHERE {condition}", *parameters
            )
        ]

    def shards(self, coding: bytes) -> list[PlacedShard]:
        return self._placed("coding = ? ORDER BY place, storer", coding)

    def between(self, storer: str, first: bytes, last: bytes, limit: int = -1) -> list[PlacedShard]:
        condition = "storer = ? AND key BETWEEN ? AND ? ORDER BY key LIMIT ?"
        return self._placed(condition, storer, first, last, limit)

    def is_wanted(self, storer: str, shard: Shard) -> bool:
        """Whether the storer has confirmed the shard, and we have not released it."""
        return bool(self._placed(f"storer = ? AND key = ? AND {_IS_WANTED}", storer, shard.key))

    async def wanted_keys(self, storer: str, first: bytes, count: int) -> list[bytes]:
        """The keys of the first such shards from this key on, however many others lie between."""
        query = f"""SELECT key, {_IS_WANTED} FROM placed WHERE storer = ? AND key >= ?
        ORDER BY key LIMIT ?"""
        keys: list[bytes] = []
        rows = min(count, paging.READ_ROWS)
        while True:
            page = self._all(query, storer, first, rows)
            keys += [key for key, is_wanted in page if is_wanted]
            if len(keys) >= count or len(page) < rows:
                return keys[:count]
            await self.pause_for(rows)
            first, rows = page[-1][0] + b"\0", min(4 * rows, paging.READ_ROWS)

    def codings_on(self, storer: str) -> Iterator[bytes]:
        """Yield the ids of the codings that have a shard there, in order. It reads ahead."""
        first = b""
        while page := self.between(storer, first, LAST_KEY, BATCH):
            yield from dict.fromkeys(one.shard.coding for one in page)
            first = key_after(page[-1].shard.coding)

    def due_for_renewal(self, storer: str, leased_before_ms: int) -> list[PlacedShard]:
        condition = "storer = ? AND released = 0 AND leased_ms <= ? AND confirmed"
        return self._placed(f"{condition} LIMIT ?", storer, leased_before_ms, BATCH, by=_BY_TASK)

    def oldest_lease_ms(self, storer: str) -> int | None:
        """When the oldest lease began, of the shards that we hold a receipt for."""
        condition = "storer = ? AND released = 0 AND leased_ms > ? AND confirmed"
        query = f"SELECT min(leased_ms) FROM placed {_BY_TASK} WHERE {condition}"
        oldest_ms: int | None = self._all(query, storer, NO_LEASE)[0][0]
        return oldest_ms

    def to_release(self, storer: str) -> list[PlacedShard]:
        return self._placed(
            "storer = ? AND released IN (?, ?) LIMIT ?",
            storer,
            _DUE,
            _DUE_AGAIN,
            BATCH,
            by=_BY_TASK,
        )

    def postpone_release(self, storer: str, shard: Shard, until_ms: int) -> None:
        """Ask again later for a shard that its storer still keeps. It is believed only once."""
        query = """UPDATE placed SET released = ?, leased_ms = ?
        WHERE storer = ? AND key = ? AND released = ?"""
        if not self._db.execute(query, (_KEPT, until_ms, storer, shard.key, _DUE)).rowcount:
            self.drop(storer, shard)

    async def resume_releases(self, storer: str, now_ms: int) -> None:
        query = f"""UPDATE placed SET released = ?1 WHERE storer = ?2 AND key IN (SELECT key
        FROM placed {_BY_TASK} WHERE storer = ?2 AND released = ?3 AND leased_ms <= ?4 LIMIT ?5)"""
        await paging.change_all(self._db, query, _DUE_AGAIN, storer, _KEPT, now_ms)

    def releasing_size(self, storer: str) -> int:
        return self._size_of(storer, _DUE)

    def kept_size(self, storer: str) -> int:
        """The bytes that we have released, and the storer says that it keeps for a while."""
        return self._size_of(storer, _KEPT) + self._size_of(storer, _DUE_AGAIN)

    def _size_of(self, storer: str, released: int) -> int:
        query = "SELECT total(size) FROM placed_totals WHERE storer = ? AND released = ?"
        return int(self._all(query, storer, released)[0][0])

    def tally(self, storer: str) -> Tally:
        query = """SELECT total(count), total(size), total(mark), total(count * (NOT confirmed))
        FROM placed_totals WHERE storer = ?"""
        count, size, marks, doubtful = map(int, self._all(query, storer)[0])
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
        """Note a shard that a storer lists and we did not know of.

        An intruder can store junk under a coding's id. A shard that disagrees with those which we
        know stays unconfirmed, and takes their place once they are gone.
        """
        self.add_coding(info, descriptor, "found")
        self.expect(storer, info)
        known = self.coding(info.coding)
        if known and (known.descriptor, known.k, known.width) != (descriptor, info.k, info.width):
            if known.holders or known.state == "sending":
                return
            query = "UPDATE codings SET name = ?, size = ?, generation = ?, k = ?, width = ?"
            row = (descriptor.name, descriptor.size, descriptor.generation, info.k, info.width)
            self._all(f"{query} WHERE coding = ?", *row, info.coding)
        query = "UPDATE placed SET confirmed = 1 WHERE storer = ? AND key = ?"
        self._all(query, storer, info.shard.key)
        self._refresh(info.coding)

    def confirm(self, storer: str, shards: Sequence[Shard], time_ms: int, receipt: Reply) -> None:
        """Keep a checked receipt for these shards, in place of any earlier one."""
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
        row, key = "FROM placed WHERE storer = ? AND key = ?", (storer, shard.key)
        for size, released, receipt in self._all(f"SELECT size, released, receipt {row}", *key):
            self._all(f"DELETE {row}", *key)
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
