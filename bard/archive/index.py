"""Which pack holds which chunk.

The cache remembers what index objects and packs said, but a chunk counts as stored only while the
store lists its pack. A stale cache therefore costs time and never data.

For a few reads, large indexes can be put off: their guides then say which packs to look in.
"""

import os
import sqlite3
from collections.abc import Iterable, Iterator, Sequence
from typing import TypeVar

from bard.archive.cache import insert_rows
from bard.archive.guide import PREFIX as GUIDES
from bard.archive.guide import Guide, guide_name, likely_packs, make_guide
from bard.archive.keys import Keys
from bard.archive.pack import Pack
from bard.archive.pack_parts import PackParts, layout_of
from bard.archive.records import IndexedPack, Kind, PackedChunk, decode, encode
from bard.archive.retired import read_notices
from bard.archive.sealing import open_record, seal_record
from bard.archive.store import ObjectStore, doubt_of, is_over_quota, ranges_of, unchecked_reader
from bard.archive.workers import Workers, is_damage
from bard.doubt import Doubt
from bard.errors import BardError, Malformed, UnknownVersion

T = TypeVar("T")

PREFIX = "index/"
# An index is written at either limit. The first bounds its size; the second, how many packs must
# be fetched to resume a killed backup without its cache.
_FULL_CHUNKS = 65_536
_FULL_PACKS = 256
_MAX_SMALL_INDEXES = 8
_SMALL_INDEX_BYTES = 32 << 10  # a larger one has a guide


class ChunkIndex:
    """Maps chunk ids to packs, and reads and writes the index objects that record the map."""

    def __init__(
        self, store: ObjectStore, keys: Keys, db: sqlite3.Connection, workers: Workers
    ) -> None:
        self._store = store
        self._get_unchecked = unchecked_reader(store)
        self._keys = keys
        self._db = db
        self.workers = workers
        self._put_off: set[str] = set()  # indexes that the cache lacks
        self._guides: dict[str, Guide] | None = None  # theirs, once they are needed
        self._listed: dict[int, str] = {}
        self._index_sizes: dict[str, int] = {}
        self.sizes: dict[str, int] = {}  # of the packs that the store listed at the last refresh
        self.retired: set[str] = set()
        self.doubt = Doubt()  # about the packs, as of the last search for lost chunks
        self._rebuilt = False
        self._batch: list[IndexedPack] = []
        self._batch_chunks = 0

    def refresh(self, *, lazily: bool = False) -> None:
        """Bring the cache in line with what the store lists now.

        Done `lazily`, it puts off the large indexes, and `packs_with` may know too few packs.
        """
        # Indexes first: packs are written before their index, so none that it names is missed.
        self._index_sizes = dict(self._store.list(PREFIX))
        self.retired = read_notices(self._store, self._keys).packs
        self.sizes = packs = self.list_packs()
        known = {name for (name,) in self._db.execute("SELECT DISTINCT index_name FROM indexed")}
        self._db.executemany(
            "DELETE FROM indexed WHERE index_name = ?",
            ((name,) for name in known - self._index_sizes.keys()),
        )
        new = self._index_sizes.keys() - known
        is_lazy = lazily and ranges_of(self._store) is not None
        self._put_off = {name for name in new if is_lazy and self._is_large(name)}
        self._guides = None
        self._load_indexes(new - self._put_off)
        guided = {name for (name,) in self._db.execute("SELECT index_name FROM guides")}
        self._db.executemany("DELETE FROM guides WHERE index_name = ?", zip(guided - self._put_off))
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
        """Ask the store for the size of every pack, by name."""
        return {name: size for kind in Kind for name, size in self._store.list(f"{kind}/")}

    def packs_with(self, chunk_id: bytes) -> list[str]:
        """The listed packs that hold this chunk, with the retired ones last."""
        rows = self._db.execute("SELECT pack FROM chunks WHERE id = ?", (chunk_id,))
        packs = [self._listed[number] for (number,) in rows if number in self._listed]
        return sorted(packs, key=self.retired.__contains__) if len(packs) > 1 else packs

    def likely_packs(self, chunk_id: bytes) -> list[str]:
        """The listed packs that may hold this chunk, by the guides of the indexes put off."""
        guides = self._guides_of_put_off().values()
        return [
            name for one in guides for name in likely_packs(one, chunk_id) if name in self.sizes
        ]

    def load_unguided(self) -> None:
        """Load the indexes that were put off and have no guide."""
        self._load_indexes(self._put_off - self._guides_of_put_off().keys())

    def load_put_off(self) -> None:
        self._load_indexes(self._put_off)
        self._guides = None

    def note_table(self, pack: IndexedPack) -> None:
        """Cache a table that was read from the pack itself."""
        self._insert(pack)

    def parts_of(self, name: str) -> PackParts | None:
        """A listed pack, to be read in parts. None if the store serves only whole objects."""
        if (store := ranges_of(self._store)) is None or name not in self.sizes:
            return None
        query = "SELECT layout FROM layouts JOIN packs ON number = pack WHERE name = ?"
        (layout,) = self._db.execute(query, (name,)).fetchone() or (b"",)
        return PackParts(store, self._keys, name, self.sizes[name], layout)

    def usable_pack(self, chunk_id: bytes) -> str | None:
        """A pack with this chunk that a new snapshot may build on."""
        if self._put_off:
            self.load_put_off()
        for (number,) in self._db.execute("SELECT pack FROM chunks WHERE id = ?", (chunk_id,)):
            if (name := self._listed.get(number)) and name not in self.retired:
                return name
        return None

    def usable_packs(self, chunk_ids: Sequence[bytes]) -> dict[bytes, str]:
        """`usable_pack` for a few hundred chunks at once. Those without one are left out."""
        query = f"SELECT id, pack FROM chunks WHERE id IN ({','.join('?' * len(chunk_ids))})"
        return {
            chunk_id: name
            for chunk_id, number in reversed(self._db.execute(query, chunk_ids).fetchall())
            if (name := self._listed.get(number)) and name not in self.retired
        }

    def usable_numbers(self) -> list[int]:
        """The cache's row numbers of the packs that are listed and not retired."""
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
        self.doubt = doubt_of(self._store, *(f"{kind}/" for kind in Kind))
        self.refresh()
        self._rebuilt = True
        self._load_indexes(self._index_sizes)
        self.read_unindexed_packs()
        return True

    def read_unindexed_packs(self) -> None:
        """Cache the tables of the packs that no index names. Writes nothing to the store."""
        for pack in self.unindexed_packs():
            self._learn(pack)

    def unindexed_packs(self) -> Iterable[IndexedPack]:
        """The readable packs that no index names, as after a killed backup or a lost index."""
        self.load_put_off()
        unknown = []
        for number in self._unindexed_numbers():
            if number not in self._listed:
                continue
            (table,) = self._db.execute(
                "SELECT unindexed_table FROM packs WHERE number = ?", (number,)
            ).fetchone()
            try:
                yield IndexedPack(self._listed[number], decode(table or b"", list[PackedChunk]))
            except Malformed:
                unknown.append(self._listed[number])
        for name, pack in self.workers.fetch_each(self.fetch_pack, unknown):
            if isinstance(pack, Pack):
                yield IndexedPack(name, pack.table)

    def fetch_pack(self, name: str) -> Pack:
        """Fetch and open a pack. Unlike the other methods, this is safe on any thread."""
        return Pack(self._keys, name, self._store.get(name))

    def fetch_pack_to_read(self, name: str) -> Pack:
        """Like `fetch_pack`, for a caller that turns to that for any chunk which does not open.

        Each chunk is authenticated as it is read, so the store is spared its own checks until
        one fails. A bad holder then cannot have every pack fetched twice.
        """
        if get_unchecked := self._get_unchecked:
            try:
                return Pack(self._keys, name, get_unchecked(name), on_damage=self._distrust)
            except (Malformed, UnknownVersion):
                self._distrust()
        return self.fetch_pack(name)

    def _distrust(self) -> None:
        self._get_unchecked = None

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
        batch, self._batch, self._batch_chunks = self._batch, [], 0
        is_large = len(data) >= _SMALL_INDEX_BYTES
        return len(data) + (self._write_guide(store, name, batch, headroom) if is_large else 0)

    def _write_guide(
        self, store: ObjectStore, index_name: str, packs: list[IndexedPack], headroom: bool
    ) -> int:
        """Store an index's guide if the quota has room for it, and return the size stored."""
        name = guide_name(index_name)
        data = seal_record(self._keys, name, make_guide(packs))
        try:
            store.put(name, data, headroom)
        except BardError as error:
            if not is_over_quota(error):
                raise
            return 0
        return len(data)

    def compact(self) -> int:
        """Rewrite the indexes that name removed packs, and merge small ones.

        Returns the bytes saved. The index holds no fact that the packs lack, so no kill or race
        here loses one.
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
        return saved + flush() + self._tidy_guides()

    def _tidy_guides(self) -> int:
        """Delete the guides without an index, and write the missing. Returns the bytes saved."""
        guides = dict(self._store.list(GUIDES))  # first, since a guide is written after its index
        self._index_sizes = dict(self._store.list(PREFIX))
        wanted = {guide_name(name): name for name in self._index_sizes if self._is_large(name)}
        saved = 0
        for name in sorted(guides.keys() - wanted.keys()):
            self._store.delete(name)
            saved += guides[name]
        for name, packs in self._read_indexes(wanted[one] for one in wanted.keys() - guides.keys()):
            saved -= self._write_guide(self._store, name, packs, headroom=False)
        return saved

    def commit(self) -> None:
        """Commit the local cache's transaction."""
        self._db.commit()

    def _is_large(self, index_name: str) -> bool:
        return self._index_sizes[index_name] >= _SMALL_INDEX_BYTES

    def _guides_of_put_off(self) -> dict[str, Guide]:
        """The readable ones, by index name. The cache keeps them until it has their indexes."""
        if self._guides is None:
            rows = self._db.execute("SELECT * FROM guides").fetchall() if self._put_off else []
            guides = {name: decode(guide, Guide) for name, guide in rows if name in self._put_off}
            lacking = {guide_name(name): name for name in self._put_off - guides.keys()}
            listed = dict(self._store.list(GUIDES)) if lacking else {}
            for name, guide in self._read_records(lacking.keys() & listed.keys(), Guide):
                guides[lacking[name]] = guide
                row = (lacking[name], encode(guide))
                self._db.execute("INSERT OR REPLACE INTO guides VALUES (?, ?)", row)
            self._guides = guides
        return self._guides

    def _load_indexes(self, names: Iterable[str]) -> None:
        for name, packs in self._read_indexes(names := set(names)):
            for pack in packs:
                self._mark_indexed(name, self._insert(pack))
        self._put_off -= names

    def _read_indexes(self, names: Iterable[str]) -> Iterator[tuple[str, list[IndexedPack]]]:
        # A damaged index is passed over: its packs count as unindexed, and describe themselves.
        return self._read_records(names, list[IndexedPack])

    def _read_records(self, names: Iterable[str], kind: type[T]) -> Iterator[tuple[str, T]]:
        """Yield those of the objects that can be read, each with its name."""
        for name, data in self.workers.fetch_each(self._store.get, sorted(names)):
            if isinstance(data, BardError):
                continue
            try:
                record = open_record(self._keys, name, data, kind)
            except BardError as error:
                if not is_damage(error):
                    raise
                continue
            yield name, record

    def _number(self, name: str) -> int:
        """The pack's row number in the cache. A new pack is given one."""
        self._db.execute("INSERT OR IGNORE INTO packs (name) VALUES (?)", (name,))
        row = self._db.execute("SELECT number FROM packs WHERE name = ?", (name,)).fetchone()
        return int(row[0])

    def _learn(self, pack: IndexedPack) -> None:
        """Cache a pack that no index names yet, with its table, from which one can be written."""
        number = self._insert(pack)
        self._listed[number] = pack.name
        self._db.execute(
            "UPDATE packs SET unindexed_table = ? WHERE number = ?", (encode(pack.table), number)
        )

    def _insert(self, pack: IndexedPack) -> int:
        number = self._number(pack.name)
        rows = sorted((packed.id, number, packed.length) for packed in pack.table)
        insert_rows(self._db, "INSERT OR IGNORE INTO chunks", rows)
        layout = layout_of(pack.table)
        self._db.execute("INSERT OR REPLACE INTO layouts VALUES (?, ?)", (number, layout))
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
            for table in ("chunks", "layouts"):
                self._db.execute(
                    f"DELETE FROM {table} WHERE pack NOT IN (SELECT number FROM packs)"
                )
