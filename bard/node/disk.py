"""The real database and files of a node.

A full disk must cost a node its room for shards, never its vote. So shards leave a reserve
untouched, and the database keeps a ballast file to give up when something else fills the disk.
"""

import errno
import logging
import os
import secrets
import sqlite3
import threading
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NoReturn

from bard.errors import BardError, UnknownVersion
from bard.home.folder import sync_folder
from bard.system.durability import flush, flush_fully
from bard.wire.codec import Buffer

# A node that has announced newer rules must not run an older bard again. That one refuses this.
DATABASE_VERSION = 2
BALLAST_BYTES = 4 << 20
RESERVE_BYTES = 32 << 20
# A checkpoint syncs scattered pages inside a commit, and so holds the event loop for each of them.
_CHECKPOINT_PAGES = 200
_CACHE_KIB = 8 << 10  # room for the inner pages of a terabyte's indexes
_TEMPORARY = ".bard-partial-"
# After these SQLite may have undone the open transaction, which memory still reflects.
_FATAL = ("SQLITE_FULL", "SQLITE_IOERR", "SQLITE_CORRUPT", "SQLITE_NOTADB", "SQLITE_NOMEM")

log = logging.getLogger(__name__)


def free_bytes(path: Path) -> int:
    stats = os.statvfs(path)
    return stats.f_bavail * stats.f_frsize


class _Ballast:
    """A file that only takes up room, to be deleted when the database needs it."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._folder = path.parent
        self._held = path.exists()

    def adjust(self) -> None:
        """Delete the file if the disk is full, and write it again once there is room.

        Called before a commit, since a commit that ran out of room cannot be tried again.
        """
        free = free_bytes(self._folder)
        if self._held and free < BALLAST_BYTES:
            log.warning("The disk is full. Deleted %s to keep voting; free some space.", self._path)
            self._path.unlink(missing_ok=True)
            self._held = False
        elif not self._held and free > RESERVE_BYTES:
            self._held = True
            # Random, or a file system that compresses would set nothing aside.
            self._path.write_bytes(os.urandom(BALLAST_BYTES))


class SqliteDatabase:
    """`storage.host.Database` in a file, or in memory for the path ":memory:"."""

    def __init__(self, path: Path | str) -> None:
        self._path = path
        self._ballast = None if path == ":memory:" else _Ballast(Path(path).with_name("ballast"))
        self._adjust_ballast()
        try:
            self._connection = sqlite3.connect(path, isolation_level=None)
            (version,) = self._connection.execute("PRAGMA user_version").fetchone()
            if not 0 <= version <= DATABASE_VERSION:
                self._connection.close()
                raise UnknownVersion("node database", version)
            flush_fully(self._connection)
            self._connection.execute("PRAGMA journal_mode = WAL")
            self._connection.execute("PRAGMA synchronous = FULL")
            self._connection.execute("PRAGMA secure_delete = FAST")  # no write just to zero a page
            self._connection.execute(f"PRAGMA wal_autocheckpoint = {_CHECKPOINT_PAGES}")
            self._connection.execute(f"PRAGMA cache_size = -{_CACHE_KIB}")
            if version < DATABASE_VERSION:
                self._connection.execute(f"PRAGMA user_version = {DATABASE_VERSION}")
            self._connection.execute("BEGIN")
        except sqlite3.Error as error:
            raise BardError(
                f"Cannot open {path}: {error}. Check the disk and the file, then start again."
            ) from None

    def execute(self, sql: str, parameters: Sequence[object] = ()) -> sqlite3.Cursor:
        try:
            return self._connection.execute(sql, parameters)
        except sqlite3.Error as error:
            fatal = getattr(error, "sqlite_errorname", "").startswith(_FATAL)
            if fatal or not self._connection.in_transaction:
                self._stop(error)
            raise

    def commit(self) -> None:
        self._adjust_ballast()
        try:
            self._connection.execute("COMMIT")
            self._connection.execute("BEGIN")
        except sqlite3.Error as error:
            self._stop(error)

    def rollback(self) -> None:
        """Lose what is uncommitted, as a crash would."""
        self._connection.execute("ROLLBACK")
        self._connection.execute("BEGIN")

    def close(self) -> None:
        """Close without committing, so that a stop is no different from a crash."""
        self._connection.close()

    def _adjust_ballast(self) -> None:
        if self._ballast is not None:
            with suppress(OSError):  # the commit itself will tell whether the disk works
                self._ballast.adjust()

    def _stop(self, error: sqlite3.Error) -> NoReturn:
        # No exception: a handler could swallow it, and send a vote that is not on disk.
        log.critical(
            "Stopping: cannot write %s (%s). Free some space or check the disk, then start again.",
            self._path,
            error,
        )
        os._exit(1)


class DiskFiles:
    """`storage.host.Files` below one folder. Safe to call from several threads."""

    def __init__(self, root: Path) -> None:
        """Only the home's one node may call it, since it removes what a crash left half-written.

        Below the top, `walk` does that. A start must not wait for a million names.
        """
        self._root = root
        self._durable_folders = {root}
        self._folders_lock = threading.Lock()
        self._own_temporary = f"{_TEMPORARY}{secrets.token_hex(8)}-"
        for path in root.glob(f"{_TEMPORARY}*"):
            path.unlink(missing_ok=True)

    def write(self, path: str, parts: Sequence[Buffer]) -> None:
        target = self._resolve(path)
        with self._folders_lock:
            self._make_folder(target.parent)
        # A release frees room, so it may use most of the reserve.
        reserve = 2 * BALLAST_BYTES if path.startswith("released/") else RESERVE_BYTES
        if free_bytes(target.parent) < reserve + sum(len(part) for part in parts):
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC), str(target))
        temporary = target.with_name(self._own_temporary + secrets.token_hex(8))
        try:
            with temporary.open("xb") as file:
                file.writelines(parts)
                file.flush()
                flush(file.fileno())
            temporary.replace(target)
        except BaseException:
            temporary.unlink(missing_ok=True)
            raise
        sync_folder(target.parent)

    def read(self, path: str, limit: int = -1) -> bytes:
        with self._resolve(path).open("rb") as file:
            return file.read(limit)

    def written_ms(self, path: str) -> int:
        return self._resolve(path).stat().st_mtime_ns // 1_000_000

    def delete(self, path: str) -> None:
        self._resolve(path).unlink(missing_ok=True)

    def walk(self, folder: str) -> Iterator[str]:
        top = str(self._resolve(folder))
        for parent, name in _all_below(top):
            if not name.startswith(_TEMPORARY):
                yield f"{folder}{parent.removeprefix(top)}/{name}"
            elif not name.startswith(self._own_temporary):
                with suppress(OSError):
                    Path(parent, name).unlink()

    def folders(self, folder: str) -> list[str]:
        path = self._resolve(folder)
        try:
            with os.scandir(path) as entries:
                return [entry.name for entry in entries if entry.is_dir()]
        except FileNotFoundError:
            if path.is_symlink():
                raise
            return []

    def _resolve(self, path: str) -> Path:
        if path.startswith("/") or "\0" in path or ".." in path.split("/"):
            raise OSError(errno.EINVAL, "Not a path below the home", path)
        return self._root / path

    def _make_folder(self, folder: Path) -> None:
        """Create a folder and its parents, durably.

        One that exists is synced too, once: its maker may have crashed before the sync.
        """
        if folder == self._root or (folder in self._durable_folders and folder.is_dir()):
            return
        self._make_folder(folder.parent)
        folder.mkdir(exist_ok=True)
        sync_folder(folder.parent)
        self._durable_folders.add(folder)


def _all_below(folder: str) -> Iterator[tuple[str, str]]:
    """Yield each file's folder and name. `os.walk` would hold a million names at once."""
    folders = [folder]
    while folders:
        try:
            with os.scandir(parent := folders.pop()) as entries:
                for entry in entries:
                    if _is_folder(entry):
                        folders.append(entry.path)
                    else:
                        yield parent, entry.name
        except FileNotFoundError as error:
            if os.path.islink(error.filename or ""):
                raise


def _is_folder(entry: os.DirEntry[str]) -> bool:
    """Links are followed, because `shards` may be one, to a larger disk."""
    try:
        return entry.is_dir()
    except OSError:
        return False
