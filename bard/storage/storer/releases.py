"""The signed releases that excuse this storer for the shards which it no longer holds.

Each is kept twice, as a file and in the database. One release may excuse many receipts, so losing
it to a rotten sector would cost the seat. A kit's purge is kept like a release, and its rows have
a shard's whole key in place of a coding.
"""

from collections.abc import AsyncIterator, Callable, Collection
from contextlib import suppress
from functools import partial
from itertools import count

from bard.errors import Malformed
from bard.storage import paging
from bard.storage.host import Host
from bard.storage.ledger.proofs import given_up_by
from bard.storage.records import Shard
from bard.storage.storer.file_header import RELEASE_MAGIC, make_header, split_header
from bard.storage.storer.folder_check import FolderCheck
from bard.storage.storer.shard_disk import ShardDisk
from bard.storage.totals import Totals, Watched
from bard.wire.codec import Buffer, decode, digest, encode
from bard.wire.signed import Signed

_FORGOTTEN_AT_ONCE = 16  # files, of up to `BATCH` rows each
_SCHEMA = (
    """CREATE TABLE IF NOT EXISTS released (owner TEXT, coding BLOB, path TEXT, leased_ms INTEGER,
    PRIMARY KEY (owner, coding, path)) WITHOUT ROWID""",
    "CREATE INDEX IF NOT EXISTS released_by_lease ON released (leased_ms)",
    "CREATE INDEX IF NOT EXISTS released_by_path ON released (path)",
    "CREATE TABLE IF NOT EXISTS release_copies (path TEXT PRIMARY KEY, signed BLOB)",
)
_TOTALS = Totals(
    "release_totals",
    "release_copies",
    {"folder": "rtrim(path, '0123456789abcdef')"},
    [],
    {"release_copies": Watched("path = {row}.path")},
)


def _path_of(signed: Signed) -> str:
    return f"released/{signed.signer}/{digest(encode(signed)).hex()}"


def _open(path: str, data: Buffer) -> Signed:
    if not path.endswith(digest(data).hex()):
        raise Malformed("The release is damaged.")
    return decode(data, Signed)


class Releases:
    def __init__(self, host: Host, disk: ShardDisk, owners: Callable[[], Collection[str]]) -> None:
        """`owners` lists those whose shards should be on the disk."""
        self._host = host
        self._db = host.database
        self._disk = disk
        self._owners = owners
        for statement in _SCHEMA:
            self._db.execute(statement)
        _TOTALS.create(self._db)

    def count(self, owner: str) -> int:
        """How many files an owner's releases take."""
        query = "SELECT total(count) FROM release_totals WHERE folder = ?"
        return int(self._db.execute(query, (f"released/{owner}/",)).fetchone()[0])

    async def index(self, leased_ms: int) -> None:
        """Take in the files that the database lacks, or has no copy of. Raises `OSError`."""
        check = FolderCheck(self._host, "released", self._copied_paths)
        await check.compare()
        async for path in check.unknown(self._is_copied):
            with suppress(Malformed, OSError):
                self.note(await check.run(partial(self._read_file, path)), leased_ms)

    async def _copied_paths(self) -> AsyncIterator[list[str]]:
        query = "SELECT path FROM release_copies WHERE path > ? ORDER BY path LIMIT ?"
        async for page in paging.pages(self._db, query, after=("",)):
            yield [path for (path,) in page]

    def _is_copied(self, path: str) -> bool:
        query = "SELECT 1 FROM release_copies WHERE path = ?"
        return bool(self._db.execute(query, (path,)).fetchone())

    async def redate(self, leased_ms: int, new_ms: int) -> None:
        query = """UPDATE released SET leased_ms = ?1 WHERE (owner, coding, path) IN
        (SELECT owner, coding, path FROM released WHERE leased_ms = ?2 LIMIT ?3)"""
        await paging.change_all(self._db, query, new_ms, leased_ms)

    async def write(self, signed: Signed) -> None:
        """Write a release's file durably; `note` must follow. Raises `OSError`."""
        path, parts = _path_of(signed), [make_header(RELEASE_MAGIC, encode(signed))]
        await self._host.offload(lambda: self._host.files.write(path, parts))

    def note(self, signed: Signed, leased_ms: int) -> None:
        """Index and copy a release. `leased_ms` is when the last lease that it ends began."""
        path, codings = _path_of(signed), given_up_by(signed)
        for coding in codings:
            row = (signed.signer, coding, path, leased_ms)
            self._db.execute("INSERT OR IGNORE INTO released VALUES (?, ?, ?, ?)", row)
        query = """INSERT INTO release_copies VALUES (?1, ?2)
        ON CONFLICT (path) DO UPDATE SET signed = ?2"""
        self._db.execute(query, (path, encode(signed)))

    def has(self, owner: str, shard: Shard) -> bool:
        return bool(self._paths(owner, shard))

    def find(self, owner: str, shard: Shard) -> Signed | None:
        """The owner's release of a shard. Raises `OSError` for trouble that may pass."""
        for path in self._paths(owner, shard):
            try:
                release = self._read_copy(path) or self._read_file(path)
            except (Malformed, OSError) as error:
                self._disk.look(self._owners())
                may_pass = not isinstance(error, Malformed | FileNotFoundError)
                if may_pass and not self._disk.has_failed_for_good(path, False):
                    raise
                self._disk.forget_failures(path)
                self._forget(path)
            else:
                self._disk.forget_failures(path)
                return release
        return None

    async def forget_expired(self, leased_before_ms: int) -> None:
        """Delete releases once no receipt that they excuse can be held against us."""
        query = "SELECT path FROM released WHERE leased_ms <= ? LIMIT 1"
        for number in count(1):
            if not (row := self._db.execute(query, (leased_before_ms,)).fetchone()):
                return
            self._forget(row[0])
            if number % _FORGOTTEN_AT_ONCE == 0:
                await paging.pause(self._db)

    def _paths(self, owner: str, shard: Shard) -> list[str]:
        """A purge comes first, since it excuses every receipt."""
        query = (
            "SELECT path FROM released WHERE owner = ? AND coding IN (?, ?) ORDER BY coding DESC"
        )
        return [path for (path,) in self._db.execute(query, (owner, shard.coding, shard.key))]

    def _read_copy(self, path: str) -> Signed | None:
        query = "SELECT signed FROM release_copies WHERE path = ?"
        for (data,) in self._db.execute(query, (path,)).fetchall():
            with suppress(Malformed):
                return _open(path, data)
        return None

    def _read_file(self, path: str) -> Signed:
        return _open(path, split_header(RELEASE_MAGIC, self._host.files.read(path))[0])

    def _forget(self, path: str) -> None:
        self._db.execute("DELETE FROM released WHERE path = ?", (path,))
        self._db.execute("DELETE FROM release_copies WHERE path = ?", (path,))
        with suppress(OSError):
            self._host.files.delete(path)
