"""A disk that outlives its node, and loses at a crash whatever was not synced."""

import errno
import sqlite3
from collections.abc import Callable, Sequence

from bard.node.disk import SqliteDatabase
from bard.wire.codec import Buffer


class Disk:
    def __init__(self) -> None:
        self.database = SqliteDatabase(":memory:")
        self.files: dict[str, bytes] = {}
        self.unsynced_deletions: dict[str, bytes] = {}
        self.is_full = False

    def after_crash(self, deletions_held: bool) -> None:
        self.database.rollback()
        if not deletions_held:
            self.files = self.unsynced_deletions | self.files
        self.unsynced_deletions = {}

    def lose_database(self) -> None:
        self.database.close()
        self.database = SqliteDatabase(":memory:")


class Mount:
    """One life of a node on a disk: its `Database` and `Files`.

    After the crash the node's code runs on for a moment, and nothing that it does has any effect.
    """

    def __init__(
        self, disk: Disk, around_write: Callable[[], None], on_delete: Callable[[str], None]
    ) -> None:
        self.disk = disk
        self.is_alive = True
        self.has_unsynced_vote = False
        self.syncs = 0
        self._database = disk.database
        self._around_write = around_write  # may crash the node
        self._on_delete = on_delete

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

    def write(self, path: str, parts: Sequence[Buffer]) -> None:
        if self.disk.is_full and path.startswith("shards/"):
            raise OSError(errno.ENOSPC, "No space left on device")
        self._around_write()
        if self.is_alive:
            self.disk.files[path] = b"".join(parts)
            self.disk.unsynced_deletions.clear()
            self.syncs += 1
        self._around_write()

    def read(self, path: str, limit: int = -1) -> bytes:
        if path not in self.disk.files:
            raise FileNotFoundError(errno.ENOENT, "No such file", path)
        return self.disk.files[path][:limit] if limit >= 0 else self.disk.files[path]

    def delete(self, path: str) -> None:
        if self.is_alive and path in self.disk.files:
            self._on_delete(path)
            self.disk.unsynced_deletions[path] = self.disk.files.pop(path)

    def walk(self, folder: str) -> list[str]:
        return sorted(path for path in self.disk.files if path.startswith(folder + "/"))

    def folders(self, folder: str) -> list[str]:
        return sorted({path.removeprefix(folder + "/").split("/")[0] for path in self.walk(folder)})
