"""What this storer keeps beside its shards, so that objects can be mended without their owner.

That is the owner's signed request for each shard, and the patches. Both go with their shard. A
patch takes room in its owner's share, but is in no listing, tally or cut, and has no receipt: an
owner that does not know of it cannot look as if it understated, nor convict us for its loss.
"""

from collections import Counter
from collections.abc import AsyncIterator, Sequence
from contextlib import suppress
from functools import partial

from bard.errors import Malformed
from bard.storage import paging
from bard.storage.host import Host
from bard.storage.patch_records import NO_PATCH, Patch
from bard.storage.storer.file_header import PATCH_MAGIC, make_header, split_header
from bard.storage.storer.folder_check import FolderCheck, key_in
from bard.storage.totals import Totals, Watched
from bard.wire.codec import Buffer, decode, digest, encode
from bard.wire.signed import Signed

FOLDER = ".patches"  # on the shard disk. No member can have this name
_HASH_BYTES = 32

_SCHEMA = (
    """CREATE TABLE IF NOT EXISTS patches (owner TEXT, key BLOB, depth INTEGER, size INTEGER,
    roots BLOB, PRIMARY KEY (owner, key))""",
    """CREATE TABLE IF NOT EXISTS store_requests (owner TEXT, key BLOB, signed BLOB,
    PRIMARY KEY (owner, key))""",
    # A renewal names many shards, and is kept once for those that have no other request.
    """CREATE TABLE IF NOT EXISTS renewed (owner TEXT, key BLOB, renewal INTEGER,
    PRIMARY KEY (owner, key)) WITHOUT ROWID""",
    "CREATE INDEX IF NOT EXISTS renewed_by_renewal ON renewed (renewal)",
    "CREATE TABLE IF NOT EXISTS renewals (id INTEGER PRIMARY KEY, signed BLOB)",
    """CREATE TABLE IF NOT EXISTS patch_samples (owner TEXT, key BLOB, made_ms INTEGER,
    samples BLOB, PRIMARY KEY (owner, key))""",
    """CREATE TABLE IF NOT EXISTS patch_failures (owner TEXT, key BLOB, circumstances BLOB,
    PRIMARY KEY (owner, key)) WITHOUT ROWID""",
)
_TOTALS = Totals(
    "patch_totals",
    "patches",
    {"owner": "owner"},
    ["size"],
    {"patches": Watched("rowid = {row}.rowid")},
)
_MOST_REQUEST_BYTES = 1024  # an honest one is far below, and nothing charges for these
_MOST_BYTES_PER_RENEWED = 64  # more, for each shard that it stands for


def _path(owner: str, key: bytes) -> str:
    return f"shards/{FOLDER}/{owner}/{key.hex()}"


def _open(data: bytes) -> tuple[Patch, Buffer]:
    content = data[:-_HASH_BYTES]
    if digest(content) != data[-_HASH_BYTES:]:
        raise Malformed("The patch is damaged.")
    header, layers = split_header(PATCH_MAGIC, content)
    return decode(header, Patch), layers


def file_of(patch: Patch, layers: Sequence[Buffer]) -> bytes:
    content = b"".join([make_header(PATCH_MAGIC, encode(patch)), *layers])
    return content + digest(content)


class PatchStore:
    """Patch files with their index, by the key of the shard that each belongs to."""

    def __init__(self, host: Host, used: Counter[str]) -> None:
        """`used` has the bytes that each owner takes up here. Patches are added to it."""
        self._host = host
        self._db = host.database
        self._used = used
        self.sizes: Counter[str] = Counter()
        for statement in _SCHEMA:
            self._db.execute(statement)
        _TOTALS.create(self._db)
        for owner, size in self._db.execute("SELECT owner, size FROM patch_totals"):
            self._count(owner, size)

    def _count(self, owner: str, size: int) -> None:
        self.sizes[owner] += size
        self._used[owner] += size

    def _holds(self, owner: str, key: bytes) -> bool:
        query = "SELECT 1 FROM held WHERE owner = ? AND key = ?"
        return bool(self._db.execute(query, (owner, key)).fetchone())

    async def index(self) -> None:
        """Make the index match the files. Raises `OSError`."""

        def place_of(path: str) -> tuple[str, bytes]:
            return path.split("/")[2], key_in(path)

        check = FolderCheck(self._host, f"shards/{FOLDER}", self._indexed_paths)
        await check.compare()
        async for paths in check.gone():
            for path in paths:
                self._forget(*place_of(path))
        async for path in check.unknown(lambda path: bool(self.summary(*place_of(path))[0])):
            with suppress(Malformed, OSError):
                if path == _path(*place_of(path)):
                    data = await check.run(partial(self._host.files.read, path))
                    self._note(*place_of(path), _open(data)[0], len(data))

    async def _indexed_paths(self) -> AsyncIterator[list[str]]:
        query = "SELECT owner, key FROM patches WHERE (owner, key) > (?, ?) ORDER BY 1, 2 LIMIT ?"
        async for page in paging.pages(self._db, query, after=("", b"")):
            yield [_path(owner, key) for owner, key in page]

    def keep_request(self, signed: Signed, key: bytes) -> None:
        """Keep the request that a shard came with. It shows others that the owner made it."""
        if len(data := encode(signed)) <= _MOST_REQUEST_BYTES and self._holds(signed.signer, key):
            query = "INSERT OR IGNORE INTO store_requests VALUES (?, ?, ?)"
            self._db.execute(query, (signed.signer, key, data))

    def keep_renewal(self, signed: Signed, keys: Sequence[bytes]) -> None:
        """Keep a renewal in place of the requests that we lack for these shards, which we hold.

        The first release kept none, and a lost database takes them along.
        """
        owner, query = signed.signer, "SELECT 1 FROM store_requests WHERE owner = ? AND key = ?"
        bare = [key for key in keys if not self._db.execute(query, (owner, key)).fetchone()]
        most = _MOST_REQUEST_BYTES + _MOST_BYTES_PER_RENEWED * len(set(keys))
        if bare and len(data := encode(signed)) <= most:
            renewal = self._db.execute("INSERT INTO renewals VALUES (NULL, ?)", (data,)).lastrowid
            for key in dict.fromkeys(bare):
                self._forget_renewal(owner, key)
                self._db.execute("INSERT INTO renewed VALUES (?, ?, ?)", (owner, key, renewal))

    def _forget_renewal(self, owner: str, key: bytes) -> None:
        where = "FROM renewed WHERE owner = ? AND key = ?"
        for (renewal,) in self._db.execute(f"SELECT renewal {where}", (owner, key)).fetchall():
            self._db.execute(f"DELETE {where}", (owner, key))
            unused = "NOT EXISTS (SELECT 1 FROM renewed WHERE renewal = ?1)"
            self._db.execute(f"DELETE FROM renewals WHERE id = ?1 AND {unused}", (renewal,))

    def request(self, owner: str, key: bytes) -> Signed | None:
        query = """SELECT signed FROM store_requests WHERE owner = ?1 AND key = ?2 UNION ALL
        SELECT signed FROM renewed JOIN renewals ON id = renewal WHERE owner = ?1 AND key = ?2"""
        rows = self._db.execute(query, (owner, key)).fetchall()
        return decode(rows[0][0], Signed) if rows else None

    def samples(self, owner: str, key: bytes) -> bytes:
        """What we noted when we made a patch, to challenge the other holders with."""
        query = "SELECT samples FROM patch_samples WHERE owner = ? AND key = ?"
        return b"".join(one for (one,) in self._db.execute(query, (owner, key)))

    def age_ms(self, owner: str, key: bytes) -> int:
        """How long ago a patch was last deepened. Very long, if we no longer know."""
        query = "SELECT coalesce(max(made_ms), 0) FROM patch_samples WHERE owner = ? AND key = ?"
        made_ms: int = self._db.execute(query, (owner, key)).fetchone()[0]
        return abs(self._host.wall_ms() - made_ms)

    def note_failure(self, owner: str, key: bytes, circumstances: bytes) -> None:
        if self._holds(owner, key):
            query = "REPLACE INTO patch_failures VALUES (?, ?, ?)"
            self._db.execute(query, (owner, key, circumstances))

    def has_failed(self, owner: str, key: bytes, circumstances: bytes) -> bool:
        query = "SELECT 1 FROM patch_failures WHERE owner = ? AND key = ? AND circumstances = ?"
        return bool(self._db.execute(query, (owner, key, circumstances)).fetchone())

    def summary(self, owner: str, key: bytes) -> tuple[int, int, tuple[bytes, ...]]:
        """A patch's depth, size and roots, without reading its file."""
        query = "SELECT depth, size, roots FROM patches WHERE owner = ? AND key = ?"
        for depth, size, roots in self._db.execute(query, (owner, key)).fetchall():
            return depth, size, decode(roots, tuple[bytes, ...])
        return 0, 0, ()

    async def get(self, owner: str, key: bytes) -> tuple[Patch, Buffer]:
        """A shard's patch with its layers. One that is rotten is dropped. Raises `OSError`."""
        if self.summary(owner, key)[0]:
            try:
                path = _path(owner, key)
                return await self._host.offload(lambda: _open(self._host.files.read(path)))
            except (Malformed, FileNotFoundError):
                self.drop(owner, key)
        return NO_PATCH, b""

    async def put(self, owner: str, key: bytes, patch: Patch, file: bytes, samples: bytes) -> None:
        """Write a patch durably, unless its shard goes meanwhile. Raises `OSError`."""
        self._used[owner] += len(file)
        try:
            await self._host.offload(lambda: self._host.files.write(_path(owner, key), [file]))
        finally:
            self._used[owner] -= len(file)
        self._note(owner, key, patch, len(file))
        if self._holds(owner, key):
            row = (owner, key, self._host.wall_ms(), samples)
            self._db.execute("REPLACE INTO patch_samples VALUES (?, ?, ?, ?)", row)
        self._db.commit()

    def _note(self, owner: str, key: bytes, patch: Patch, size: int) -> None:
        self._forget(owner, key)
        row = (owner, key, patch.depth, size, encode(patch.roots))
        self._db.execute("INSERT INTO patches VALUES (?, ?, ?, ?, ?)", row)
        self._count(owner, size)
        if not self._holds(owner, key):
            self.drop(owner, key)

    def _forget(self, owner: str, key: bytes) -> bool:
        where = "FROM patches WHERE owner = ? AND key = ?"
        rows = self._db.execute(f"SELECT size {where}", (owner, key)).fetchall()
        for (size,) in rows:
            self._db.execute(f"DELETE {where}", (owner, key))
            self._count(owner, -size)
        return bool(rows)

    def drop(self, owner: str, key: bytes) -> None:
        if self._forget(owner, key):
            with suppress(OSError):
                self._host.files.delete(_path(owner, key))

    def on_shard_gone(self, owner: str, key: bytes) -> None:
        for table in ("store_requests", "patch_samples", "patch_failures"):
            self._db.execute(f"DELETE FROM {table} WHERE owner = ? AND key = ?", (owner, key))
        self._forget_renewal(owner, key)
        self.drop(owner, key)
