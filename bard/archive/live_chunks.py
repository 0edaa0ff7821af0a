"""Finds the chunks that snapshots need. A page that several of them share is read once."""

import sqlite3
from collections.abc import Iterator
from enum import IntEnum

from bard.archive.pages import LoadPage, children, load_referenced
from bard.archive.records import Entry, Ref, Snapshot, Type, decode_page
from bard.archive.workers import is_damage
from bard.errors import BardError

_SCHEMA = """
CREATE TABLE IF NOT EXISTS live (id BLOB PRIMARY KEY) WITHOUT ROWID;
CREATE TABLE IF NOT EXISTS followed (id BLOB, role INTEGER, PRIMARY KEY (id, role)) WITHOUT ROWID;
"""


class _Role(IntEnum):
    """What a sequence's refs of depth 0 point to."""

    OPAQUE = 0  # file data, gaps or an attribute's value, which refer to nothing further
    ENTRIES = 1


class LiveChunks:
    """The set of chunks that the added snapshots need, kept in the table `live` of `db`."""

    def __init__(self, db: sqlite3.Connection, load: LoadPage) -> None:
        self._db = db
        self._load = load
        db.executescript(_SCHEMA)

    def add(self, snapshot: Snapshot) -> BardError | None:
        """Mark a snapshot's chunks as live. Returns the first damage that hid a part, if any."""
        damage = None
        stack = [(ref, _Role.ENTRIES) for ref in snapshot.root]
        stack += [(ref, _Role.OPAQUE) for ref in snapshot.gaps]
        while stack:
            ref, role = stack.pop()
            self._mark([ref])
            if (ref.depth or role is _Role.ENTRIES) and self._is_new(ref, role):
                try:
                    stack += self._follow(ref, role)
                except BardError as error:
                    if not is_damage(error):
                        raise
                    damage = damage or error
        if damage:
            self._db.execute("DELETE FROM followed")  # or the next snapshot would look sound
        return damage

    def chunks(self) -> Iterator[bytes]:
        return (chunk_id for (chunk_id,) in self._db.execute("SELECT id FROM live"))

    def _is_new(self, ref: Ref, role: _Role) -> bool:
        """Record that this page is followed in this role, and return whether that is new."""
        insert = "INSERT OR IGNORE INTO followed VALUES (?, ?)"
        return self._db.execute(insert, (ref.id or b"", int(role))).rowcount == 1

    def _follow(self, ref: Ref, role: _Role) -> list[tuple[Ref, _Role]]:
        """Read a page, mark the leaves that it names, and return the refs to follow further."""
        if ref.depth:
            return [(child, role) for child in children(ref, self._load)]
        below, leaves = [], []
        for entry in decode_page(load_referenced(ref, self._load), list[Entry]):
            leaves += [xattr.value for xattr in entry.xattrs if isinstance(xattr.value, Ref)]
            for part in entry.content:
                if entry.type is Type.FOLDER:
                    below.append((part, _Role.ENTRIES))
                elif part.depth:
                    below.append((part, _Role.OPAQUE))
                else:
                    leaves.append(part)
        self._mark(leaves)
        return below

    def _mark(self, refs: list[Ref]) -> None:
        rows = [(ref.id,) for ref in refs if ref.id is not None]
        self._db.executemany("INSERT OR IGNORE INTO live VALUES (?)", rows)
