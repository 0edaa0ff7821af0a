"""The SQLite file behind the chunk index and the file cache. It can be deleted at any time."""

import fcntl
import os
import sqlite3
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from itertools import chain
from pathlib import Path
from typing import Any

from blake3 import blake3

from bard.errors import BardError

# A release that changes a table uses another file. One that only adds tables need not.
_SCHEMA_VERSION = 2
_MAX_VARIABLES = 384
_MAX_UNCOMMITTED_VALUES = 200_000
_SCHEMA = """
CREATE TABLE IF NOT EXISTS packs (
    number INTEGER PRIMARY KEY AUTOINCREMENT, name TEXT UNIQUE, unindexed_table BLOB);
CREATE TABLE IF NOT EXISTS chunks (
    id BLOB, pack INTEGER, length INTEGER, PRIMARY KEY (id, pack)) WITHOUT ROWID;
CREATE TABLE IF NOT EXISTS indexed (
    index_name TEXT, pack INTEGER, PRIMARY KEY (index_name, pack)) WITHOUT ROWID;
CREATE TABLE IF NOT EXISTS layouts (pack INTEGER PRIMARY KEY, layout BLOB);
CREATE TABLE IF NOT EXISTS guides (index_name TEXT PRIMARY KEY, guide BLOB);
CREATE TABLE IF NOT EXISTS memos (key BLOB PRIMARY KEY, value BLOB, day INTEGER) WITHOUT ROWID;
PRAGMA cache_size = -32768;
"""


def scratch_database() -> sqlite3.Connection:
    """Open a temporary database, which spills to a nameless file and goes when it is closed."""
    return sqlite3.connect("")


def insert_rows(db: sqlite3.Connection, statement: str, rows: Sequence[Sequence[object]]) -> None:
    """Run an INSERT `statement`, given without its VALUES, for all of `rows`.

    Many rows go in one statement, since `executemany` gives up the interpreter lock for each.
    """
    if not rows:
        return
    marks, count = f"({','.join('?' * len(rows[0]))})", _MAX_VARIABLES // len(rows[0])
    whole = len(rows) - len(rows) % count
    for start in range(0, whole, count):
        values = list(chain.from_iterable(rows[start : start + count]))
        db.execute(f"{statement} VALUES {','.join([marks] * count)}", values)
    db.executemany(f"{statement} VALUES {marks}", rows[whole:])


class _CacheFile(sqlite3.Connection):
    """A connection that moves to a temporary database when its file can no longer be written.

    SQLite rolls back when a disk fills, so the writes since the last commit are kept to do again.
    """

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self.spare: sqlite3.Connection | None = None
        self._writes: list[tuple[str, list[Any]]] = []
        self._values = 0

    def execute(self, sql: str, parameters: Any = (), /) -> sqlite3.Cursor:
        if not sql.startswith("SELECT"):
            return self.executemany(sql, [parameters])
        if self.spare is None:
            try:
                return super().execute(sql, parameters)
            except sqlite3.OperationalError:  # A read can make it write out other pages.
                pass
        return self._move().execute(sql, parameters)

    def executemany(self, sql: str, parameters: Iterable[Any], /) -> sqlite3.Cursor:
        rows = list(parameters)
        if self._values > _MAX_UNCOMMITTED_VALUES:
            self.commit()
        if self.spare is None:
            with suppress(sqlite3.OperationalError):
                cursor = super().executemany(sql, rows)
                self._writes.append((sql, rows))
                self._values += 1 + sum(map(len, rows))
                return cursor
        return self._move().executemany(sql, rows)

    def commit(self) -> None:
        try:
            sqlite3.Connection.commit(self.spare or self)
        except sqlite3.OperationalError:
            self._move().commit()
        self._writes, self._values = [], 0

    def close(self) -> None:
        if self.spare is not None:
            self.spare.close()
        super().close()

    def _move(self) -> sqlite3.Connection:
        """Return the temporary database, which is first given all that this one held."""
        if self.spare is None:
            self.rollback()
            self.spare = _temporary_cache()
            self.backup(self.spare)
            for sql, rows in self._writes:
                self.spare.executemany(sql, rows)
        return self.spare


def _temporary_cache() -> sqlite3.Connection:
    db = scratch_database()
    db.executescript(_SCHEMA)
    return db


@contextmanager
def open_cache(folder: Path | None, name: str) -> Iterator[sqlite3.Connection]:
    """Open the cache in `folder`, or a temporary one if that is None, unwritable or in use.

    One that is damaged is replaced by an empty one.
    """
    with ExitStack() as stack:
        path = db = None
        if folder is not None:
            with suppress(OSError, sqlite3.Error):
                path = folder / f"archive-{_SCHEMA_VERSION}-{name}.sqlite"
                db = stack.enter_context(_open_exclusively(path))
        if db is None:
            path, db = None, stack.enter_context(closing(_temporary_cache()))
        try:
            yield db
        except sqlite3.DatabaseError as error:
            if isinstance(error, sqlite3.ProgrammingError | sqlite3.IntegrityError):
                raise
            if path is not None:
                _remove(path)
            raise BardError(
                f"The local cache failed ({error}) and was thrown away; no backup is harmed. "
                "Check that the temporary folder has room, or name another in SQLITE_TMPDIR, "
                "then run the same command again."
            ) from None
        finally:
            with suppress(sqlite3.Error):
                db.commit()


@contextmanager
def _open_exclusively(path: Path) -> Iterator[sqlite3.Connection]:
    """Lock and open the cache. While it is closed, its lock file holds its checksum.

    SQLite has no checksums, and a flipped bit in a row could place a chunk in the wrong pack.
    """
    path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    # The kernel drops this lock with its process, so no kill leaves one behind.
    lock = os.open(path.with_suffix(".lock"), os.O_RDWR | os.O_CREAT, 0o600)
    try:
        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        checksum = os.pread(lock, 64, 0)
        if checksum and checksum != _checksum(path):
            _remove(path)
            checksum = b""
        os.ftruncate(lock, 0)
        try:
            db = _connect(path, is_verified=bool(checksum))
        except (sqlite3.DatabaseError, UnicodeDecodeError):  # Its error can quote the damage.
            _remove(path)
            db = _connect(path, is_verified=True)
        try:
            yield db
        finally:
            db.close()
            with suppress(OSError):
                if not os.path.exists(f"{path}-wal"):
                    os.pwrite(lock, _checksum(path), 0)
    finally:
        os.close(lock)


def _checksum(path: Path) -> bytes:
    """The hash of a file, or nothing if it cannot be read."""
    digest = blake3()
    try:
        with path.open("rb", buffering=0) as file:
            while block := file.read(1 << 18):
                digest.update(block)
    except OSError:
        return b""
    return digest.digest()


def _connect(path: Path, is_verified: bool) -> sqlite3.Connection:
    """Open the file. Unless its checksum held, as none does after a kill, check its structure."""
    os.close(os.open(path, os.O_RDWR | os.O_CREAT, 0o600))
    db = _CacheFile(path)
    try:
        db.executescript(
            "PRAGMA locking_mode = EXCLUSIVE; PRAGMA journal_mode = WAL;"
            f"PRAGMA synchronous = NORMAL; {_SCHEMA}"
        )
        if not is_verified and not _is_sound(db):
            raise sqlite3.DatabaseError("The cache is damaged.")
    except BaseException:
        db.close()
        raise
    return db


def _is_sound(db: sqlite3.Connection) -> bool:
    """Whether its pages hang together and its tables are this release's. May raise if not."""
    tables = "SELECT name, sql FROM sqlite_master ORDER BY name"
    with closing(_temporary_cache()) as model:
        if db.cursor().execute(tables).fetchall() != model.execute(tables).fetchall():
            return False
    db.cursor().execute("SELECT name FROM packs UNION SELECT index_name FROM indexed").fetchall()
    db.executescript("DELETE FROM memos WHERE 0")  # A damaged header can make it read-only.
    return db.cursor().execute("PRAGMA integrity_check(1)").fetchall() == [("ok",)]


def _remove(path: Path) -> None:
    for suffix in ("", "-wal", "-shm"):
        with suppress(OSError):
            os.unlink(f"{path}{suffix}")
