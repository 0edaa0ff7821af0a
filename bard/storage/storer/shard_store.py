"""The shards that this member holds for others.

The files are the truth and the database an index of them, compared with them at every start if the
disk is there. No owner is answered meanwhile. Only the leases and the times of storing live in
the database alone. An unknown lease counts as running, and an unknown time is the file's own.
"""

import errno
import logging
from collections import Counter
from collections.abc import AsyncIterator, Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import partial

from bard.errors import Malformed
from bard.storage import paging
from bard.storage.host import Host, add_column, time_written_ms
from bard.storage.records import PAGE, Shard, StoreInfo, Tally, mark_of
from bard.storage.storer.file_header import SHARD_MAGIC, make_header, split_header
from bard.storage.storer.folder_check import FolderCheck, key_in
from bard.storage.storer.patch_store import FOLDER, PatchStore
from bard.storage.storer.releases import Releases
from bard.storage.storer.shard_disk import DiskAway, ShardDisk
from bard.storage.totals import Totals, Watched
from bard.wire import merkle
from bard.wire.codec import Buffer, decode, encode
from bard.wire.signed import Signed

UNKNOWN_MS = 2**60
_HEADER_BYTES = 1024
_MOST_PER_CODING = 64  # so that a question about one coding reads few rows
_MOST_GONE = 2  # if more shards than this are gone and none is left, it is the disk that is gone

_SCHEMA = (
    """CREATE TABLE IF NOT EXISTS held (owner TEXT, key BLOB, size INTEGER, mark INTEGER,
    stored_ms INTEGER, leased_ms INTEGER, info BLOB, PRIMARY KEY (owner, key)) WITHOUT ROWID""",
    "DROP INDEX IF EXISTS held_by_lease",
    "CREATE INDEX IF NOT EXISTS held_by_owners_lease ON held (owner, leased_ms)",
)
HELD_ROW = "held.owner = {row}.owner AND held.key = {row}.key"
_TOTALS = Totals(
    "held_totals", "held", {"owner": "owner"}, ["size", "mark"], {"held": Watched(HELD_ROW)}
)
# Whether a shard's key is `coding`, or begins with it, in a form that can use an index.
OF_CODING = "key BETWEEN coding AND CAST(coding || x'{}' AS BLOB)".format("ff" * 32)

log = logging.getLogger(__name__)


def as_count(time_ms: int) -> int:
    """A time that any clock may show, within what can be sent, and never 0."""
    return max(1, min(time_ms, 2**49))


def shard_path(owner: str, key: bytes) -> str:
    return f"shards/{owner}/{key.hex()}"


class ShardStore:
    """Shard files, with their index."""

    def __init__(self, host: Host, disk: ShardDisk, latest_stamp_ms: Callable[[], int]) -> None:
        """Open the store. Call `index` before anything else.

        A shard counts as asked for no later than `latest_stamp_ms`, whatever its stamp says.
        """
        self._host = host
        self.disk = disk
        self.latest_stamp_ms = latest_stamp_ms
        self._has_unknown = True  # leases
        self._folders: list[str] = []  # as last seen
        self._db = host.database
        self._writing: Counter[str] = Counter()  # paths that must not be deleted just now
        self._reading: Counter[str] = Counter()
        self._rewritten: set[str] = set()  # of those, since the reading began
        self.used: Counter[str] = Counter()  # bytes by owner, with patches and writes in progress
        self._counts: Counter[str] = Counter()
        self._sizes: Counter[str] = Counter()
        self._marks: Counter[str] = Counter()
        self.releases = Releases(host, disk, self._owners)
        for statement in _SCHEMA:
            self._db.execute(statement)
        add_column(self._db, "held", "arrived_ms")
        _TOTALS.create(self._db)
        query = "SELECT owner, count, size, mark FROM held_totals"
        for owner, count, size, marks in self._db.execute(query):
            self.used[owner] = self._sizes[owner] = size
            self._counts[owner], self._marks[owner] = count, marks
        self.patches = PatchStore(host, self.used)

    # The disk

    def _owners(self) -> list[str]:
        return list(+self._counts)

    def _samples(self, but: str = "") -> list[str]:
        """A few shards, to tell one bad file from a bad disk. None if we hold too few to tell."""
        starts = [(owner, key) for owner in self._owners()[:2] for key in (b"", b"\x55", b"\xaa")]
        found = filter(None, (self.next_after(*start) for start in starts))
        paths = dict.fromkeys(shard_path(owner, shard.key) for owner, shard in found)
        return [path for path in paths if path != but] if self._counts.total() > _MOST_GONE else []

    async def _look(self, samples: Sequence[str] = ()) -> list[str]:
        owners = self._owners()
        try:
            return await self._host.offload(lambda: self.disk.look(owners, samples))
        except DiskAway as error:
            self.disk.go_away(error)
            raise

    async def check_disk(self) -> None:
        """Notice that the disk has gone or has come, and index what it then holds."""
        was_away = bool(self.disk.trouble)
        with suppress(DiskAway):
            folders = await self._look(self._samples() if was_away else ())
            is_new = any(not self.used[one] for one in set(folders) - {*self._folders, FOLDER})
            self._folders = folders
            if was_away or is_new:
                await self.index()

    # Rebuilding the index

    async def index(self) -> None:
        """Make the index match the files, or find that the disk is away."""
        self._has_unknown = True
        self.disk.indexed.clear()
        try:
            self._folders = self.disk.look(self._owners())
            await self.releases.index(UNKNOWN_MS)
            await self._drop_released()  # a crash may have kept the rows of files that it deleted
            if self._counts.total() > _MOST_GONE and not any(map(self._has_files, self._owners())):
                raise DiskAway(errno.ENOENT, "the shards that it held are not there")
            await self._index_shards()
        except OSError as error:
            self.disk.go_away(error)
        else:
            self.disk.come_back()
        self.disk.indexed.set()

    def _has_files(self, owner: str) -> bool:
        return any(self._host.files.walk(f"shards/{owner}"))

    async def _index_shards(self) -> None:
        for owner in sorted({*self._owners(), *self._folders} - {FOLDER}):
            await self._index_shards_of(owner)
        await self.patches.index()
        if self._counts.total():
            with suppress(OSError):
                self.disk.mark_as_used()

    async def _drop_released(self) -> None:
        query = f"""SELECT owner, coding, path,
        EXISTS (SELECT 1 FROM held WHERE held.owner = released.owner AND {OF_CODING})
        FROM released WHERE (owner, coding, path) > (?, ?, ?) ORDER BY 1, 2, 3 LIMIT ?"""
        async for page in paging.pages(self._db, query, after=("", b"", ""), is_heavy=True):
            for owner, coding, _, is_held in page:
                for key, _ in self.starting_with(owner, [coding]) if is_held else ():
                    self.drop(owner, key)

    async def _indexed_paths(self, owner: str) -> AsyncIterator[list[str]]:
        query = "SELECT key FROM held WHERE owner = ? AND key > ? ORDER BY key LIMIT ?"
        async for page in paging.pages(self._db, query, owner):
            yield [shard_path(owner, key) for (key,) in page]

    async def _index_shards_of(self, owner: str) -> None:
        check = FolderCheck(self._host, f"shards/{owner}", partial(self._indexed_paths, owner))
        try:
            await check.compare()
        except OSError:
            if self._counts[owner]:
                raise
            return  # such as lost+found
        async for paths in check.gone():
            self.disk.look([owner] if check.has_files else self._owners())
            for path in paths:
                self._forget(owner, key_in(path))
        async for path in check.unknown(partial(self._is_known, owner)):
            try:
                data = await check.run(partial(self._host.files.read, path, _HEADER_BYTES))
                info = decode(split_header(SHARD_MAGIC, data)[0], StoreInfo)
                written_ms = await check.run(partial(time_written_ms, self._host.files, path))
            except (Malformed, OSError) as error:
                log.warning("Leaving %s alone, which is no readable shard: %s", path, error)
                continue
            if path == shard_path(info.owner, info.shard.key) and not self._is_known(owner, path):
                if self.releases.has(owner, info.shard):
                    self.drop(owner, info.shard.key)
                else:
                    self._note_found(info, written_ms)

    def _is_known(self, owner: str, path: str) -> bool:
        query = "SELECT 1 FROM held WHERE owner = ? AND key = ?"
        return path in self._writing or bool(
            self._db.execute(query, (owner, key_in(path))).fetchone()
        )

    async def settle_unknown_leases(self, latest_ms: int) -> None:
        """Date the leases that the index lost by the latest stamp that we can have taken."""
        if not self._has_unknown:
            return
        self._has_unknown = False
        query = """UPDATE held SET leased_ms = ?1 WHERE owner = ?2 AND key IN (SELECT key FROM held
        INDEXED BY held_by_owners_lease WHERE owner = ?2 AND leased_ms = ?3 LIMIT ?4)"""
        for owner in self._owners():
            await paging.change_all(self._db, query, latest_ms, owner, UNKNOWN_MS)
        await self.releases.redate(UNKNOWN_MS, latest_ms)

    # Shards

    def _note(self, info: StoreInfo, time_ms: int, latest_ms: int = UNKNOWN_MS) -> None:
        """Add a shard to the index, or renew it if it is there."""
        shard = info.shard
        if self.has(info.owner, shard):
            self.renew(info.owner, shard, time_ms)
            self._db.commit()  # a new row can be rebuilt from its file, but a longer lease cannot
            return
        self._insert(info, min(time_ms, latest_ms), time_ms, as_count(self._host.wall_ms()))

    def _note_found(self, info: StoreInfo, written_ms: int) -> None:
        """Add a file that the index lacks, dated by the file itself.

        It may be junk that an intruder sent just before a crash, so it must not count as old. Nor
        does our clock bound its time: that may be far behind after a power cut.
        """
        self._insert(info, 0, UNKNOWN_MS, as_count(written_ms) if written_ms > 0 else 0)

    def _insert(self, info: StoreInfo, stored_ms: int, leased_ms: int, arrived_ms: int) -> None:
        mark = mark_of(info.shard)
        row = (info.owner, info.shard.key, info.size, mark, stored_ms, leased_ms, encode(info))
        query = "INSERT INTO held VALUES (?, ?, ?, ?, ?, ?, ?, ?)"
        self._db.execute(query, (*row, arrived_ms))
        self._count(info.owner, 1, info.size, mark)

    def _count(self, owner: str, sign: int, size: int, mark: int) -> None:
        self.used[owner] += sign * size
        self._counts[owner] += sign
        self._sizes[owner] += sign * size
        self._marks[owner] += sign * mark

    def file_count(self, owner: str) -> int:
        return self._counts[owner] + self.releases.count(owner)

    def is_crowded(self, owner: str, shard: Shard) -> bool:
        """Whether its coding has so many others here that no owner can have made them."""
        query = """SELECT 1 FROM held WHERE owner = ? AND key BETWEEN ? AND ? AND key != ?
        LIMIT 1 OFFSET ?"""
        bounds = (shard.coding, shard.coding + b"\xff" * 32)
        found = self._db.execute(query, (owner, *bounds, shard.key, _MOST_PER_CODING - 1))
        return bool(found.fetchone())

    def has(self, owner: str, shard: Shard) -> bool:
        query = "SELECT 1 FROM held WHERE owner = ? AND key = ? AND size = ?"
        return bool(self._db.execute(query, (owner, shard.key, shard.size)).fetchone())

    async def put(self, info: StoreInfo, payload: Buffer, time_ms: int) -> None:
        """Write a shard durably, unless its coding was released meanwhile. Raises `OSError`."""
        path = shard_path(info.owner, info.shard.key)
        parts = [make_header(SHARD_MAGIC, encode(info)), payload]
        owners, is_held = self._owners(), self.has(info.owner, info.shard)

        def write() -> None:
            self.disk.look(owners)  # or we would write to the bare mount point
            if not (is_held and self._is_sound(path, parts)):  # a sound file must keep its time
                self._host.files.write(path, parts)
            self.disk.mark_as_used()

        self._writing[path] += 1
        self._rewritten |= self._reading.keys() & {path}
        self.used[info.owner] += info.size
        try:
            await self._host.offload(write)
        except DiskAway as error:
            self.disk.go_away(error)
            raise
        finally:
            self.used[info.owner] -= info.size
            self._writing -= Counter([path])
        self._note(info, time_ms, self.latest_stamp_ms())
        if self.releases.has(info.owner, info.shard):
            self.drop(info.owner, info.shard.key)

    def _is_sound(self, path: str, parts: Sequence[Buffer]) -> bool:
        try:
            return self._host.files.read(path) == b"".join(parts)
        except OSError:
            return False

    async def get(
        self, owner: str, shard: Shard, is_checked: bool = True
    ) -> tuple[StoreInfo, Buffer, list[bytes]] | None:
        """Read and check a shard, and return it with its leaf hashes.

        One that is rotten is dropped. Unless `is_checked`, only its header and size are looked at.

        Raises `OSError` for trouble that may pass.
        """
        path = shard_path(owner, shard.key)
        if not self.has(owner, shard):
            return None
        self._reading[path] += 1
        self._rewritten |= self._writing.keys() & {path}
        try:
            data = await self._read(path)
            is_stale = path in self._rewritten
        finally:
            self._reading -= Counter([path])
            self._rewritten &= self._reading.keys()
        with suppress(Malformed):
            header, payload = split_header(SHARD_MAGIC, data or b"")
            info = decode(header, StoreInfo)
            if not is_checked and (info.shard, len(payload)) == (shard, shard.size):
                return info, payload, []
            hashes = merkle.leaf_hashes(payload)
            if info.shard == shard and merkle.root_of(len(payload), hashes) == info.root:
                return info, payload, hashes
        if is_stale:
            raise OSError(errno.EAGAIN, "The shard was stored again while it was read", path)
        if self.has(owner, shard):
            log.warning("%s is damaged. Its owner will rebuild it. Check the disk.", path)
            if data is None:
                self._forget(owner, shard.key)
            else:
                self.drop(owner, shard.key)
        return None

    async def rediscover(self, owner: str, shard: Shard) -> None:
        """Look once more for a file that the index lacks, before it is given up as lost."""
        if self.has(owner, shard) or self.releases.has(owner, shard):
            return
        data = await self._read(path := shard_path(owner, shard.key))
        with suppress(Malformed):
            info = decode(split_header(SHARD_MAGIC, data or b"")[0], StoreInfo)
            is_wanted = not (self.has(owner, shard) or self.releases.has(owner, shard))
            if (info.owner, info.shard) == (owner, shard) and is_wanted:
                self._has_unknown = True
                self._note_found(info, time_written_ms(self._host.files, path))

    async def _read(self, path: str) -> bytes | None:
        """Read a file, trying twice. None if it is gone for good, from a disk that is there."""
        for is_second_try in (False, True):
            try:
                data = await self._host.offload(lambda: self._host.files.read(path))
            except OSError as error:
                is_missing = isinstance(error, FileNotFoundError)
                samples = [] if is_missing else self._samples(but=path)
                await self._look(samples)
                self.disk.require()
                if is_second_try and not (
                    is_missing or self.disk.has_failed_for_good(path, bool(samples))
                ):
                    raise
            else:
                self.disk.forget_failures(path)
                return data
        return None

    def _forget(self, owner: str, key: bytes) -> None:
        row = "FROM held WHERE owner = ? AND key = ?"
        for size, mark in self._db.execute(f"SELECT size, mark {row}", (owner, key)).fetchall():
            self._db.execute(f"DELETE {row}", (owner, key))
            self._count(owner, -1, size, mark)
            self.patches.on_shard_gone(owner, key)

    def drop(self, owner: str, key: bytes) -> None:
        self._forget(owner, key)
        if (path := shard_path(owner, key)) not in self._writing:
            with suppress(OSError):
                self._host.files.delete(path)

    def renew(self, owner: str, shard: Shard, time_ms: int) -> None:
        query = "UPDATE held SET leased_ms = max(leased_ms, ?) WHERE owner = ? AND key = ?"
        self._db.execute(query, (time_ms, owner, shard.key))

    def drop_expired(
        self, leased_before_ms: Mapping[str, int], wanted_bytes: int
    ) -> Iterator[tuple[str, bytes]]:
        """Delete expired shards, oldest first, and no more than frees `wanted_bytes`.

        `leased_before_ms` says for each owner which leases are over. Yields each owner and key.
        """
        query = """SELECT leased_ms, owner, key, size FROM held INDEXED BY held_by_owners_lease
        WHERE owner = ? AND leased_ms <= ? ORDER BY leased_ms LIMIT 1"""
        while wanted_bytes > 0:
            rows = [row for one in leased_before_ms.items() for row in self._db.execute(query, one)]
            if not rows:
                return
            _, owner, key, size = min(rows)
            self.drop(owner, key)
            wanted_bytes -= size
            yield owner, key

    def page(self, owner: str, start: bytes, limit: int | None = None) -> list[StoreInfo]:
        query = "SELECT info FROM held WHERE owner = ? AND key >= ? ORDER BY key LIMIT ?"
        rows = self._db.execute(query, (owner, start, limit or PAGE))
        return [decode(info, StoreInfo) for (info,) in rows]

    def tally(self, owner: str) -> Tally:
        return Tally(self._counts[owner], self._sizes[owner], self._marks[owner])

    async def size_at_cut(self, owner: str, cut_ms: int) -> int:
        """The bytes that the owner had asked us to store before the cut, expired or not."""
        query = """SELECT key, size * (stored_ms < ?) FROM held WHERE owner = ? AND key > ?
        ORDER BY key LIMIT ?"""
        pages = paging.pages(self._db, query, cut_ms, owner)
        return sum([sum(size for _, size in page) async for page in pages])

    def next_after(self, owner: str, key: bytes) -> tuple[str, Shard] | None:
        query = (
            "SELECT owner, key, size FROM held WHERE (owner, key) > (?, ?) ORDER BY 1, 2 LIMIT 1"
        )
        row = self._db.execute(query, (owner, key)).fetchone()
        return (row[0], Shard(row[1][:16], row[1][16:], row[2])) if row else None

    # Releases

    def starting_with(self, owner: str, prefixes: Sequence[bytes]) -> list[tuple[bytes, int]]:
        """The key and lease of each shard of these codings, or with these keys."""
        query = "SELECT key, leased_ms FROM held WHERE owner = ? AND key BETWEEN ? AND ?"
        ranges = ((owner, prefix, prefix + b"\xff" * 32) for prefix in prefixes)
        return [row for bounds in ranges for row in self._db.execute(query, bounds)]

    async def release(self, signed: Signed, prefixes: Sequence[bytes], now_ms: int) -> None:
        """Delete the shards that a release or a purge names, and keep it as the excuse.

        Raises `OSError`.
        """
        if not self.starting_with(signed.signer, prefixes):
            return
        await self.releases.write(signed)
        rows = self.starting_with(signed.signer, prefixes)
        self.releases.note(signed, max([now_ms, *(leased_ms for _, leased_ms in rows)]))
        for key, _ in rows:
            self.drop(signed.signer, key)
