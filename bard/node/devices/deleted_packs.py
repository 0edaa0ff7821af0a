"""The names of deleted packs, which no device may use again.

A cache or an index may still say what such a pack held. If a device put other chunks under its
name, the next backup would build on chunks that are not there.
"""

from collections.abc import Callable

from bard.node.health.summaries import NotingObjects, Summaries
from bard.storage.owner.owner import Owner

_PACKS = ("data/", "tree/")


class ObjectsWithDeletedPacks(NotingObjects):
    """The owner's objects, which also note each pack that is deleted once there are devices."""

    def __init__(self, owner: Owner, summaries: Summaries, has_devices: Callable[[], bool]) -> None:
        super().__init__(owner, summaries)
        self._db = owner.host.database
        self._db.execute(
            "CREATE TABLE IF NOT EXISTS deleted_packs (name TEXT PRIMARY KEY) WITHOUT ROWID"
        )

        async def delete(name: str) -> None:
            if name.startswith(_PACKS) and has_devices():  # committed with the deletion
                self._db.execute("INSERT OR IGNORE INTO deleted_packs VALUES (?)", (name,))
            await owner.delete(name)

        self.delete = delete

    def was_deleted(self, name: str) -> bool:
        query = "SELECT 1 FROM deleted_packs WHERE name = ?"
        return bool(self._db.execute(query, (name,)).fetchall())
