"""A disk that outlives its node, and loses at a crash whatever was not synced."""

import errno
import sqlite3
from collections.abc import Callable, Sequence

from bard.node.disk import SqliteDatabase
from bard.wire.codec import Buffer


class Disk:
    """What survives a crash: a database and files."""

    def __init__(self) -> None:
        self.database = SqliteDatabase(":memory:")
        self.files: dict[str, bytes] = {}
        self.written_ms: dict[str, int] = {}
        self.unsynced_deletions: dict[str, bytes] = {}
        self.is_full = False
        self.capacity: int | None = None  # for shards, if it is limited
        self.has_reserve = True  # for releases, when it is full
        self.is_mounted = True  # what holds the shards
        self.unreadable: set[str] = set()  # paths, or "shards/" for all of them
        self.folders: set[str] = set()  # that were ever written to

    def shard_bytes(self) -> int:
        return sum(len(data) for path, data in self.files.items() if path.startswith("shards/"))

    def has_room(self, path: str, size: int) -> bool:
        if not path.startswith("shards/"):
            return self.has_reserve or not self.is_full
        fits = self.capacity is None or self.shard_bytes() + size <= self.capacity
        return fits and not self.is_full

    def after_crash(self, deletions_held: bool) -> None:
        self.database.rollback()
        if not deletions_held:
            self.files = self.unsynced_deletions | self.files
        self.unsynced_deletions = {}

    def lose_database(self) -> None:
        self.database.close()
        self.database = SqliteDatabase(":memory:")


class MountedDisk:
    """One life of a node on a disk: its `Database` and `Files`.

    After the crash the node's code runs on for a moment, and nothing that it does has any effect.
    """

    def __init__(
        self,
        disk: Disk,
        around_write: Callable[[], None],
        on_delete: Callable[[str], None],
        wall_ms: Callable[[], int] = lambda: 0,
    ) -> None:
        self.disk = disk
        self.is_alive = True
        self.has_unsynced_vote = False
        self.syncs = 0
        self._database = disk.database
        self._around_write = around_write  # may crash the node
        self._on_delete = on_delete
        self._wall_ms = wall_ms

    def execute(self, sql: str, parameters: Sequence[object] = ()) -> sqlite3.Cursor:
        if parameters and parameters[0] == "votes":
            self.has_unsynced_vote = True
        return self._database.execute(sql, parameters)

    def commit(self) -> None:
        self._around_write()
        if self.is_alive:
            self._database.commit()
            self.has_unsynced_vote = False
            self.syncs += 1
        self._around_write()

    def _is_there(self, path: str) -> bool:
        return self.disk.is_mounted or not path.startswith("shards")

    def write(self, path: str, parts: Sequence[Buffer]) -> None:
        if not self.disk.has_room(path, sum(map(len, parts))):
            raise OSError(errno.ENOSPC, "No space left on device")
        self._around_write()
        if self.is_alive and self._is_there(path):
            self.disk.folders.add(path.rpartition("/")[0])
            self.disk.files[path] = b"".join(parts)
            self.disk.written_ms[path] = self._wall_ms()
            self.disk.unsynced_deletions.clear()
            self.syncs += 1
        self._around_write()

    def read(self, path: str, limit: int = -1) -> bytes:
        if not self.disk.unreadable.isdisjoint((path, path.partition("/")[0] + "/")):
            raise OSError(errno.EIO, "Input/output error", path)
        if path not in self.disk.files or not self._is_there(path):
            raise FileNotFoundError(errno.ENOENT, "No such file", path)
        return self.disk.files[path][:limit] if limit >= 0 else self.disk.files[path]

    def written_ms(self, path: str) -> int:
        self.read(path, 0)  # for its errors
        return self.disk.written_ms.get(path, 0)

    def delete(self, path: str) -> None:
        if self.is_alive and path in self.disk.files and self._is_there(path):
            self._on_delete(path)
            self.disk.unsynced_deletions[path] = self.disk.files.pop(path)

    def walk(self, folder: str) -> list[str]:
        paths = self.disk.files if self._is_there(folder) else ()
        return sorted(path for path in paths if path.startswith(folder + "/"))

    def folders(self, folder: str) -> list[str]:
        paths = self.disk.folders if self._is_there(folder) else ()
        return sorted(path.rpartition("/")[2] for path in paths if path.startswith(folder + "/"))
