"""Which pack holds which chunk.

The cache remembers what index objects and packs said, but a chunk counts as stored only while the
store lists its pack. A stale cache therefore costs time and never data.
"""

import os
import sqlite3
from collections.abc import Iterable

from bard.archive.cache import insert_rows
from bard.archive.keys import Keys
from bard.archive.pack import Pack
from bard.archive.records import IndexedPack, Kind, Packed, decode, encode
from bard.archive.retired import read_notices
from bard.archive.sealing import open_record, seal_record
from bard.archive.store import ObjectStore
from bard.archive.workers import Workers, is_damage
from bard.errors import BardError, Malformed

PREFIX = "index/"
# An index is written at either limit. The first bounds its size; the second, how many packs must
# be fetched to resume a killed backup without its cache.
_FULL_CHUNKS = 65_536
_FULL_PACKS = 256
_MAX_SMALL_INDEXES = 8
_SMALL_INDEX_BYTES = 32 << 10


class ChunkIndex:
    def __init__(
        self, store: ObjectStore, keys: Keys, db: sqlite3.Connection, workers: Workers
    ) -> None:
        self._store = store
        self._keys = keys
        self._db = db
        self._workers = workers
        self._listed: dict[int, str] = {}
        self._index_sizes: dict[str, int] = {}
        self.sizes: dict[str, int] = {}  # of the packs that the store listed at the last refresh
        self.retired: set[str] = set()
        self._rebuilt = False
        self._batch: list[IndexedPack] = []
        self._batch_chunks = 0

    def refresh(self) -> None:
        """Bring the cache in line with what the store lists now."""
        # Indexes first: packs are written before their index, so none that it names is missed.
        self._index_sizes = dict(self._store.list(PREFIX))
        self.retired = read_notices(self._store, self._keys).packs
        self.sizes = packs = self.list_packs()
        known = {name for (name,) in self._db.execute("SELECT DISTINCT index_name FROM indexed")}
        self._db.executemany(
            "DELETE FROM indexed WHERE index_name = ?",
            ((name,) for name in known - self._index_sizes.keys()),
        )
        self._load_indexes(self._index_sizes.keys() - known)
        self._db.executemany(
            "INSERT OR IGNORE INTO packs (name) VALUES (?)", ((name,) for name in packs)
        )
        rows = self._db.execute("SELECT number, name FROM packs")
        self._listed = {number: name for number, name in rows if name in packs}
        self._drop_vanished_packs()
        self._db.commit()
        self._rebuilt = False
        self._batch, self._batch_chunks = [], 0

    def list_packs(self) -> dict[str, int]:
        return {name: size for kind in Kind for name, size in self._store.list(f"{kind}/")}

    def packs_with(self, chunk_id: bytes) -> list[str]:
        """Retired ones last."""
        rows = self._db.execute("SELECT pack FROM chunks WHERE id = ?", (chunk_id,))
        packs = [self._listed[number] for (number,) in rows if number in self._listed]
        return sorted(packs, key=self.retired.__contains__) if len(packs) > 1 else packs

    def usable_pack(self, chunk_id: bytes) -> str | None:
        """A pack with this chunk that a new snapshot may build on."""
        for (number,) in self._db.execute("SELECT pack FROM chunks WHERE id = ?", (chunk_id,)):
            if (name := self._listed.get(number)) and name not in self.retired:
                return name
        return None

    def usable_numbers(self) -> list[int]:
        return [number for number, name in self._listed.items() if name not in self.retired]

    def described_packs(self) -> set[str]:
        """The packs whose table is known."""
        known = "SELECT name FROM packs WHERE EXISTS (SELECT 1 FROM chunks WHERE pack = number)"
        return {name for (name,) in self._db.execute(known)}

    def drop(self, name: str) -> int:
        """Take note of a deleted pack. Returns the size that it had."""
        self._listed.pop(self._number(name), None)
        return self.sizes.pop(name, 0)

    def rebuild_once(self) -> bool:
        """Look for lost chunks in every index and unindexed pack. False if that was done before."""
        if self._rebuilt:
            return False
        self.refresh()
        self._rebuilt = True
        self._load_indexes(self._index_sizes)
        self.read_unindexed_packs()
        return True

    def read_unindexed_packs(self) -> None:
        """Learn their tables, and write nothing to the store."""
        for pack in self.unindexed_packs():
            self._learn(pack)

    def unindexed_packs(self) -> Iterable[IndexedPack]:
        """The readable packs that a killed backup, or the loss of an index, left unlisted."""
        unknown = []
        for number in self._unindexed_numbers():
            if number not in self._listed:
                continue
            (table,) = self._db.execute(
                "SELECT unindexed_table FROM packs WHERE number = ?", (number,)
            ).fetchone()
            try:
                yield IndexedPack(self._listed[number], decode(table or b"", list[Packed]))
            except Malformed:
                unknown.append(self._listed[number])
        for name, pack in self._workers.fetch_each(self.fetch_pack, unknown):
            if isinstance(pack, Pack):
                yield IndexedPack(name, pack.table)

    def fetch_pack(self, name: str) -> Pack:
        """Safe on any thread."""
        return Pack(self._keys, name, self._store.get(name))

    def add(self, pack: IndexedPack) -> None:
        """Take note of a stored pack, and queue it for the next index object."""
        self._learn(pack)
        self._batch.append(pack)
        self._batch_chunks += len(pack.table)

    @property
    def batch_is_full(self) -> bool:
        return self._batch_chunks >= _FULL_CHUNKS or len(self._batch) >= _FULL_PACKS

    def write_batch(self, store: ObjectStore, headroom: bool = False) -> int:
        """Store an index of the queued packs, and return its size."""
        if not self._batch:
            return 0
        name = PREFIX + os.urandom(16).hex()
        data = seal_record(self._keys, name, self._batch)
        store.put(name, data, headroom)
        for pack in self._batch:
            self._mark_indexed(name, self._number(pack.name))
        self._batch, self._batch_chunks = [], 0
        return len(data)

    def tidy(self) -> int:
        """Rewrite the indexes that name removed packs, and merge small ones. Returns the bytes
        saved. The index holds no fact that the packs lack, so no kill or race here loses one.
        """
        self.refresh()
        named: dict[str, set[int]] = {name: set() for name in self._index_sizes}
        for name, number in self._db.execute("SELECT * FROM indexed"):
            named[name].add(number)
        small = {name for name, size in self._index_sizes.items() if size < _SMALL_INDEX_BYTES}
        old = {name for name, packs in named.items() if not packs <= self._listed.keys()}
        old |= small if len(small) > _MAX_SMALL_INDEXES else set()
        old -= (unreadable := {name for name, packs in named.items() if not packs})
        done = {self._listed[number] for name in named.keys() - old for number in named[name]}
        saved, replaced = 0, list[str]()

        def flush() -> int:
            change = -self.write_batch(self._store, headroom=True)
            while replaced:
                self._store.delete(name := replaced.pop())
                change += self._index_sizes[name]
            return change

        def sources() -> Iterable[tuple[str | None, Iterable[IndexedPack]]]:
            yield from self._read_indexes(old)
            yield None, self.unindexed_packs()

        for name, packs in sources():
            for pack in packs:
                if pack.name in self.sizes and pack.name not in done:
                    done.add(pack.name)
                    self.add(pack)
                    saved += flush() if self.batch_is_full else 0
            replaced += [name] if name else []
        replaced += unreadable if done >= self.sizes.keys() else ()
        return saved + flush()

    def commit(self) -> None:
        self._db.commit()

    def _load_indexes(self, names: Iterable[str]) -> None:
        for name, packs in self._read_indexes(names):
            for pack in packs:
                self._mark_indexed(name, self._insert(pack))

    def _read_indexes(self, names: Iterable[str]) -> Iterable[tuple[str, list[IndexedPack]]]:
        # A damaged index is passed over: its packs count as unindexed, and describe themselves.
        for name, data in self._workers.fetch_each(self._store.get, sorted(names)):
            if isinstance(data, BardError):
                continue
            try:
                packs = open_record(self._keys, name, data, list[IndexedPack])
            except BardError as error:
                if not is_damage(error):
                    raise
                continue
            yield name, packs

    def _number(self, name: str) -> int:
        self._db.execute("INSERT OR IGNORE INTO packs (name) VALUES (?)", (name,))
        row = self._db.execute("SELECT number FROM packs WHERE name = ?", (name,)).fetchone()
        return int(row[0])

    def _learn(self, pack: IndexedPack) -> None:
        number = self._insert(pack)
        self._listed[number] = pack.name
        self._db.execute(
            "UPDATE packs SET unindexed_table = ? WHERE number = ?", (encode(pack.table), number)
        )

    def _insert(self, pack: IndexedPack) -> int:
        number = self._number(pack.name)
        rows = sorted((packed.id, number, packed.length) for packed in pack.table)
        insert_rows(self._db, "INSERT OR IGNORE INTO chunks", rows)
        return number

    def _mark_indexed(self, index_name: str, number: int) -> None:
        self._db.execute("INSERT OR IGNORE INTO indexed VALUES (?, ?)", (index_name, number))
        self._db.execute("UPDATE packs SET unindexed_table = NULL WHERE number = ?", (number,))

    def _unindexed_numbers(self) -> list[int]:
        rows = self._db.execute("SELECT number FROM packs EXCEPT SELECT pack FROM indexed")
        return [number for (number,) in rows]

    def _drop_vanished_packs(self) -> None:
        gone = [(number,) for number in self._unindexed_numbers() if number not in self._listed]
        if gone:
            self._db.executemany("DELETE FROM packs WHERE number = ?", gone)
            self._db.execute("DELETE FROM chunks WHERE pack NOT IN (SELECT number FROM packs)")
