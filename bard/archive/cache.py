"""The SQLite file behind the chunk index and the file cache. It can be deleted at any time."""

import fcntl
import os
import sqlite3
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from itertools import chain
from pathlib import Path

from bard.errors import BardError

# A release with another schema uses another file.
_SCHEMA_VERSION = 2
_MAX_VARIABLES = 384
_SCHEMA = """
CREATE TABLE IF NOT EXISTS packs (
    number INTEGER PRIMARY KEY AUTOINCREMENT, name TEXT UNIQUE, unindexed_table BLOB);
CREATE TABLE IF NOT EXISTS chunks (
    id BLOB, pack INTEGER, length INTEGER, PRIMARY KEY (id, pack)) WITHOUT ROWID;
CREATE TABLE IF NOT EXISTS indexed (
    index_name TEXT, pack INTEGER, PRIMARY KEY (index_name, pack)) WITHOUT ROWID;
CREATE TABLE IF NOT EXISTS memos (key BLOB PRIMARY KEY, value BLOB, day INTEGER) WITHOUT ROWID;
PRAGMA cache_size = -32768;
"""


def scratch_database() -> sqlite3.Connection:
    """A database that spills from memory to a nameless file, and goes when it is closed."""
    return sqlite3.connect("")


def insert_rows(db: sqlite3.Connection, statement: str, rows: Sequence[Sequence[object]]) -> None:
    """Many rows to a statement: `executemany` would give up the interpreter lock for each."""
    if not rows:
        return
    marks, count = f"({','.join('?' * len(rows[0]))})", _MAX_VARIABLES // len(rows[0])
    whole = len(rows) - len(rows) % count
    for start in range(0, whole, count):
        values = list(chain.from_iterable(rows[start : start + count]))
        db.execute(f"{statement} VALUES {','.join([marks] * count)}", values)
    db.executemany(f"{statement} VALUES {marks}", rows[whole:])


@contextmanager
def open_cache(folder: Path | None, name: str) -> Iterator[sqlite3.Connection]:
    """The cache in `folder`, or a temporary one if that is absent, unwritable or in use."""
    with ExitStack() as stack:
        path = db = None
        if folder is not None:
            with suppress(OSError, sqlite3.Error):
                path = folder / f"archive-{_SCHEMA_VERSION}-{name}.sqlite"
                db = _open_exclusively(path, stack)
        if db is None:
            path, db = None, scratch_database()
            db.executescript(_SCHEMA)
        stack.enter_context(closing(db))
        try:
            yield db
        except sqlite3.DatabaseError as error:
            if isinstance(error, sqlite3.ProgrammingError | sqlite3.IntegrityError):
                raise
            if path is not None:
                _remove(path)
            raise BardError(
                f"The local cache failed ({error}) and was thrown away; no backup is harmed. "
                "Check that the disk has room, then run the same command again."
            ) from None
        finally:
            with suppress(sqlite3.Error):
                db.commit()


def _open_exclusively(path: Path, stack: ExitStack) -> sqlite3.Connection:
    path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    # The kernel drops this lock with its process, so no kill leaves one behind.
    lock = os.open(path.with_suffix(".lock"), os.O_RDWR | os.O_CREAT, 0o600)
    stack.callback(os.close, lock)
    fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
    try:
        return _connect(path)
    except sqlite3.DatabaseError:
        _remove(path)
        return _connect(path)


def _connect(path: Path) -> sqlite3.Connection:
    os.close(os.open(path, os.O_RDWR | os.O_CREAT, 0o600))
    db = sqlite3.connect(path)
    try:
        db.executescript(
            "PRAGMA locking_mode = EXCLUSIVE; PRAGMA journal_mode = WAL;"
            f"PRAGMA synchronous = NORMAL; {_SCHEMA}"
        )
    except sqlite3.Error:
        db.close()
        raise
    return db


def _remove(path: Path) -> None:
    for suffix in ("", "-wal", "-shm"):
        with suppress(OSError):
            os.unlink(f"{path}{suffix}")
