"""Names in one folder that some file system would take for the same."""

import sqlite3
import unicodedata
from collections.abc import Sequence

from bard.archive.cache import scratch_database
from bard.archive.tree import Found

_NAMES_IN_MEMORY = 20_000


def _fold(name: bytes) -> bytes:
    """A name less all that a file system may ignore: case, composition, and last dots or spaces."""
    if not name.isascii():
        text = unicodedata.normalize("NFKD", name.decode("utf-8", "replace"))
        text = unicodedata.normalize("NFKD", text.casefold().upper().casefold())
        name = "".join(char for char in text if unicodedata.category(char) != "Cf").encode()
    return name.lower().rstrip(b". ")


class Lookalikes:
    """Remembers the names in the folders that a walk is in. Those of a huge one go to disk."""

    def __init__(self) -> None:
        self._open: list[tuple[bytes, dict[bytes, tuple[bytes, ...]]]] = [(b"", {})]
        self._db: sqlite3.Connection | None = None

    def close(self) -> None:
        if self._db is not None:
            self._db.close()

    def add(self, found: Found) -> Sequence[bytes]:
        """Note the next entry of the walk. Returns the earlier names beside it that look alike."""
        name = found.entry.name
        folder, key = found.path[: -len(name)], _fold(name)
        while not folder.startswith(self._open[-1][0]):
            self._open.pop()
        if folder != self._open[-1][0]:
            self._open.append((folder, {}))
        names = self._open[-1][1]
        if (earlier := names.get(key, ())) or len(names) < _NAMES_IN_MEMORY:
            names[key] = (*earlier, name)
            return earlier
        return self._add_on_disk(folder + key, name)

    def _add_on_disk(self, key: bytes, name: bytes) -> list[bytes]:
        if self._db is None:
            self._db = scratch_database()
            self._db.execute(
                "CREATE TABLE names (key BLOB, name BLOB, PRIMARY KEY (key, name)) WITHOUT ROWID"
            )
        rows = self._db.execute("SELECT name FROM names WHERE key = ?", (key,)).fetchall()
        self._db.execute("INSERT OR IGNORE INTO names VALUES (?, ?)", (key, name))
        return [other for (other,) in rows]
