"""The shards that this member holds for others, and the releases that excuse those it does not.

The files are the truth and the database an index of them, rebuilt at every start. Only the leases
live in the database alone. One that is unknown counts as running.
"""

import errno
import logging
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress

from bard.errors import Malformed, UnknownVersion
from bard.storage.host import Host
from bard.storage.records import PAGE, Release, Shard, StoreInfo, Tally, mark_of
from bard.wire import merkle
from bard.wire.codec import Buffer, decode, digest, encode
from bard.wire.signed import Signed
from bard.witness.records import Request

VERSION = 1
SHARD_MAGIC = b"bardshd"
RELEASE_MAGIC = b"bardrel"
UNKNOWN_MS = 2**60
_HEADER_BYTES = 1024
_DAMAGE = (errno.ENOENT, errno.EIO, errno.EBADMSG, errno.EUCLEAN)

_SCHEMA = (
    """CREATE TABLE IF NOT EXISTS held (owner TEXT, key BLOB, size INTEGER, mark INTEGER,
    stored_ms INTEGER, leased_ms INTEGER, info BLOB, PRIMARY KEY (owner, key)) WITHOUT ROWID""",
    "CREATE INDEX IF NOT EXISTS held_by_lease ON held (leased_ms)",
    """CREATE TABLE IF NOT EXISTS released (owner TEXT, coding BLOB, path TEXT, leased_ms INTEGER,
    PRIMARY KEY (owner, coding, path)) WITHOUT ROWID""",
    "CREATE INDEX IF NOT EXISTS released_by_lease ON released (leased_ms)",
    "CREATE INDEX IF NOT EXISTS released_by_path ON released (path)",
)

log = logging.getLogger(__name__)


def shard_path(owner: str, key: bytes) -> str:
    return f"shards/{owner}/{key.hex()}"


def _header(magic: bytes, body: bytes) -> bytes:
    return magic + bytes([VERSION]) + len(body).to_bytes(4, "big") + body


def _split_header(magic: bytes, data: bytes) -> tuple[memoryview, memoryview]:
    if len(data) < 12 or data[:7] != magic:
        raise Malformed("The file has no header.")
    if data[7] != VERSION:
        raise UnknownVersion("shard file", data[7])
    end = 12 + int.from_bytes(data[8:12], "big")
    return memoryview(data)[12:end], memoryview(data)[end:]


class Shelf:
    def __init__(self, host: Host) -> None:
        self._host = host
        self._db = host.database
        self._writing: Counter[str] = Counter()  # paths that must not be deleted just now
        self.used: Counter[str] = Counter()  # bytes by owner, writes in progress included
        self._counts: Counter[str] = Counter()
        self._sizes: Counter[str] = Counter()
        self._marks: Counter[str] = Counter()
        self._releases: Counter[str] = Counter()
        for statement in _SCHEMA:
            self._db.execute(statement)
        self._index_releases()
        self._index_shards()

    # Rebuilding the index

    def _index_releases(self) -> None:
        known = {path for (path,) in self._db.execute("SELECT DISTINCT path FROM released")}
        self._releases.update(path.split("/")[1] for path in known)
        for path in self._host.files.walk("released"):
            if path not in known:
                with suppress(Malformed, OSError):
                    self._note_release(self._read_release(path), path, UNKNOWN_MS)

    def _index_shards(self) -> None:
        known = {owner for (owner,) in self._db.execute("SELECT DISTINCT owner FROM held")}
        for owner in sorted({*known, *self._host.files.folders("shards")}):
            self._index_shards_of(owner)  # one at a time, since a terabyte is a million paths
        both = "held.owner = released.owner AND substr(key, 1, 16) = coding"
        query = f"SELECT DISTINCT held.owner, key FROM held JOIN released ON {both}"
        for owner, key in self._db.execute(query).fetchall():
            self.drop(owner, key)

    def _index_shards_of(self, owner: str) -> None:
        unseen, gone = set(self._host.files.walk(f"shards/{owner}")), []
        query = "SELECT key, size, mark FROM held WHERE owner = ?"
        for key, size, mark in self._db.execute(query, (owner,)):
            if (path := shard_path(owner, key)) in unseen:
                unseen.remove(path)
                self._count(owner, 1, size, mark)
            else:
                gone.append((owner, key))
        for row in gone:
            self._db.execute("DELETE FROM held WHERE owner = ? AND key = ?", row)
        for path in sorted(unseen):
            try:
                header, _ = _split_header(SHARD_MAGIC, self._host.files.read(path, _HEADER_BYTES))
                info = decode(header, StoreInfo)
            except (Malformed, OSError) as error:
                log.warning("Leaving %s alone, which is no readable shard: %s", path, error)
                continue
            if path == shard_path(info.owner, info.shard.key):
                self._note(info, UNKNOWN_MS)

    def settle_unknown_leases(self, latest_ms: int) -> None:
        """Call once the time is known, with the latest stamp that we can have accepted."""
        for table in ("held", "released"):
            query = f"UPDATE {table} SET leased_ms = ? WHERE leased_ms = ?"
            self._db.execute(query, (latest_ms, UNKNOWN_MS))

    # Shards

    def _note(self, info: StoreInfo, time_ms: int) -> None:
        shard = info.shard
        if self.has(info.owner, shard):
            self.renew(info.owner, shard, time_ms)
            self._db.commit()  # a new row can be rebuilt from its file, but a longer lease cannot
            return
        row = (info.owner, shard.key, info.size, mark_of(shard), time_ms, time_ms, encode(info))
        self._db.execute("INSERT INTO held VALUES (?, ?, ?, ?, ?, ?, ?)", row)
        if time_ms == UNKNOWN_MS:
            query = "UPDATE held SET stored_ms = 0 WHERE owner = ? AND key = ?"
            self._db.execute(query, row[:2])
        self._count(info.owner, 1, info.size, mark_of(shard))

    def _count(self, owner: str, sign: int, size: int, mark: int) -> None:
        self.used[owner] += sign * size
        self._counts[owner] += sign
        self._sizes[owner] += sign * size
        self._marks[owner] += sign * mark

    def file_count(self, owner: str) -> int:
        return self._counts[owner] + self._releases[owner]

    def has(self, owner: str, shard: Shard) -> bool:
        query = "SELECT 1 FROM held WHERE owner = ? AND key = ? AND size = ?"
        return bool(self._db.execute(query, (owner, shard.key, shard.size)).fetchone())

    async def put(self, info: StoreInfo, payload: Buffer, time_ms: int) -> None:
        """Durable on return, unless its coding was released meanwhile. Raises `OSError`."""
        path = shard_path(info.owner, info.shard.key)
        parts = [_header(SHARD_MAGIC, encode(info)), payload]
        self._writing[path] += 1
        self.used[info.owner] += info.size
        try:
            await self._host.offload(lambda: self._host.files.write(path, parts))
        finally:
            self.used[info.owner] -= info.size
            self._writing -= Counter([path])
        self._note(info, time_ms)
        if self._release_paths(info.owner, info.coding):
            self.drop(info.owner, info.shard.key)

    async def get(self, owner: str, shard: Shard) -> tuple[StoreInfo, Buffer, list[bytes]] | None:
        """The shard, checked, with its leaf hashes. One that is rotten is dropped.

        Raises `OSError` for trouble that may pass, such as too many open files.
        """
        if not self.has(owner, shard):
            return None
        path = shard_path(owner, shard.key)
        try:
            data = await self._host.offload(lambda: self._host.files.read(path))
            header, payload = _split_header(SHARD_MAGIC, data)
            info, hashes = decode(header, StoreInfo), merkle.leaf_hashes(payload)
            if info.shard == shard and merkle.root_of(len(payload), hashes) == info.root:
                return info, payload, hashes
        except Malformed:
            pass
        except OSError as error:
            if error.errno not in _DAMAGE:
                raise
        if self.has(owner, shard):
            log.warning("%s is damaged. Its owner will rebuild it. Check the disk.", path)
            self.drop(owner, shard.key)
        return None

    def drop(self, owner: str, key: bytes) -> None:
        query = "DELETE FROM held WHERE owner = ? AND key = ? RETURNING size, mark"
        for size, mark in self._db.execute(query, (owner, key)).fetchall():
            self._count(owner, -1, size, mark)
        if (path := shard_path(owner, key)) not in self._writing:
            with suppress(OSError):
                self._host.files.delete(path)

    def renew(self, owner: str, shard: Shard, time_ms: int) -> None:
        query = "UPDATE held SET leased_ms = max(leased_ms, ?) WHERE owner = ? AND key = ?"
        self._db.execute(query, (time_ms, owner, shard.key))

    def drop_expired(self, leased_before_ms: int, wanted_bytes: int) -> None:
        """Oldest first, and no more than is needed."""
        query = "SELECT owner, key, size FROM held WHERE leased_ms <= ? ORDER BY leased_ms LIMIT 1"
        while wanted_bytes > 0 and (row := self._db.execute(query, (leased_before_ms,)).fetchone()):
            self.drop(row[0], row[1])
            wanted_bytes -= row[2]

    def page(self, owner: str, start: bytes) -> list[StoreInfo]:
        query = "SELECT info FROM held WHERE owner = ? AND key >= ? ORDER BY key LIMIT ?"
        rows = self._db.execute(query, (owner, start, PAGE))
        return [decode(info, StoreInfo) for (info,) in rows]

    def tally(self, owner: str) -> Tally:
        return Tally(self._counts[owner], self._sizes[owner], self._marks[owner])

    def size_at_cut(self, owner: str, cut_ms: int, lease_ms: int) -> int:
        """The bytes that the owner had asked us to store before the cut, and still leased."""
        query = "SELECT total(size) FROM held WHERE owner = ? AND stored_ms < ? AND leased_ms > ?"
        return int(self._db.execute(query, (owner, cut_ms, cut_ms - lease_ms)).fetchone()[0])

    def next_after(self, owner: str, key: bytes) -> tuple[str, Shard] | None:
        query = (
            "SELECT owner, key, size FROM held WHERE (owner, key) > (?, ?) ORDER BY 1, 2 LIMIT 1"
        )
        row = self._db.execute(query, (owner, key)).fetchone()
        return (row[0], Shard(row[1][:16], row[1][16:], row[2])) if row else None

    # Releases

    def _of_codings(self, owner: str, codings: Sequence[bytes]) -> list[tuple[bytes, int]]:
        query = "SELECT key, leased_ms FROM held WHERE owner = ? AND key BETWEEN ? AND ?"
        ranges = ((owner, coding, coding + b"\xff" * 32) for coding in codings)
        return [row for bounds in ranges for row in self._db.execute(query, bounds)]

    async def release(self, signed: Signed, codings: Sequence[bytes], now_ms: int) -> None:
        """Keep the request for as long as a receipt could be held against us. Raises `OSError`."""
        if not self._of_codings(signed.signer, codings):
            return
        path = f"released/{signed.signer}/{digest(encode(signed)).hex()}"
        parts = [_header(RELEASE_MAGIC, encode(signed))]
        await self._host.offload(lambda: self._host.files.write(path, parts))
        rows = self._of_codings(signed.signer, codings)
        self._note_release(signed, path, max([now_ms, *(leased_ms for _, leased_ms in rows)]))
        for key, _ in rows:
            self.drop(signed.signer, key)

    def _note_release(self, signed: Signed, path: str, leased_ms: int) -> None:
        if not self._db.execute("SELECT 1 FROM released WHERE path = ?", (path,)).fetchone():
            self._releases[signed.signer] += 1
        for coding in decode(signed.peek(Request).body, Release).codings:
            row = (signed.signer, coding, path, leased_ms)
            self._db.execute("INSERT OR IGNORE INTO released VALUES (?, ?, ?, ?)", row)

    def _release_paths(self, owner: str, coding: bytes) -> list[str]:
        query = "SELECT path FROM released WHERE owner = ? AND coding = ?"
        return [path for (path,) in self._db.execute(query, (owner, coding))]

    def _read_release(self, path: str) -> Signed:
        body, _ = _split_header(RELEASE_MAGIC, self._host.files.read(path))
        if not path.endswith(digest(body).hex()):
            raise Malformed("The release is damaged.")
        return decode(body, Signed)

    def release_of(self, owner: str, coding: bytes) -> Signed | None:
        """Raises `OSError` for trouble that may pass."""
        for path in self._release_paths(owner, coding):
            try:
                return self._read_release(path)
            except (Malformed, OSError) as error:
                if isinstance(error, OSError) and error.errno not in _DAMAGE:
                    raise
                self._forget_release(path)
        return None

    def forget_releases(self, leased_before_ms: int) -> None:
        query = "SELECT DISTINCT path FROM released WHERE leased_ms <= ? LIMIT 256"
        for (path,) in self._db.execute(query, (leased_before_ms,)).fetchall():
            self._forget_release(path)

    def _forget_release(self, path: str) -> None:
        if self._db.execute("DELETE FROM released WHERE path = ?", (path,)).rowcount:
            self._releases[path.split("/")[1]] -= 1
        with suppress(OSError):
            self._host.files.delete(path)
