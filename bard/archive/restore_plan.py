"""What a restore still has to do, kept in a scratch database so that memory stays flat."""

from collections.abc import Iterator
from typing import NamedTuple

from blake3 import blake3

from bard.archive.cache import scratch_database
from bard.archive.records import Entry, decode, encode
from bard.archive.tree import Found

_SCHEMA = """
CREATE TABLE folders (path BLOB, entry BLOB);
CREATE TABLE files (number INTEGER PRIMARY KEY, path BLOB, entry BLOB, pieces INTEGER);
CREATE TABLE packs (number INTEGER PRIMARY KEY, name TEXT UNIQUE);
CREATE TABLE pieces (
    pack INTEGER, file INTEGER, offset INTEGER, size INTEGER, chunk BLOB,
    PRIMARY KEY (pack, file, offset)) WITHOUT ROWID;
CREATE TABLE inodes (key BLOB PRIMARY KEY, path BLOB) WITHOUT ROWID;
CREATE TABLE links (path BLOB, entry BLOB, first BLOB);
CREATE TABLE failures (path BLOB PRIMARY KEY) WITHOUT ROWID;
PRAGMA cache_size = -16384;
"""


class Piece(NamedTuple):
    """A chunk, and where it goes."""

    file: int
    offset: int
    size: int
    chunk_id: bytes


class RestorePlan:
    def __init__(self) -> None:
        self._db = scratch_database()
        self._db.executescript(_SCHEMA)
        self._last_pack = "", 0

    def close(self) -> None:
        self._db.close()

    def add_folder(self, found: Found) -> None:
        self._db.execute("INSERT INTO folders VALUES (?, ?)", (found.path, encode(found.entry)))

    def folders_inside_out(self) -> Iterator[Found]:
        for path, entry in self._db.execute("SELECT * FROM folders ORDER BY rowid DESC"):
            yield Found(path, decode(entry, Entry))

    def add_piece(self, pack: str, piece: Piece) -> None:
        if pack != self._last_pack[0]:
            self._db.execute("INSERT OR IGNORE INTO packs (name) VALUES (?)", (pack,))
            self._last_pack = self._db.execute(
                "SELECT name, number FROM packs WHERE name = ?", (pack,)
            ).fetchone()
        self._db.execute("INSERT INTO pieces VALUES (?, ?, ?, ?, ?)", (self._last_pack[1], *piece))

    def add_file(self, number: int, found: Found, pieces: int) -> None:
        """Pieces count only once their file is added."""
        row = number, found.path, encode(found.entry), pieces
        self._db.execute("INSERT INTO files VALUES (?, ?, ?, ?)", row)

    def packs(self) -> Iterator[str]:
        """In the order in which they are first needed."""
        return (name for (name,) in self._db.execute("SELECT name FROM packs ORDER BY number"))

    def pieces_in(self, pack: str) -> Iterator[Piece]:
        rows = self._db.execute(
            "SELECT file, offset, size, chunk FROM pieces"
            " WHERE pack = (SELECT number FROM packs WHERE name = ?) ORDER BY file, offset",
            (pack,),
        )
        return map(Piece._make, rows)

    def file(self, number: int) -> tuple[Found, int] | None:
        """The file and how many pieces it lacks, unless it was given up."""
        row = self._db.execute(
            "SELECT path, entry, pieces FROM files WHERE number = ?", (number,)
        ).fetchone()
        return None if row is None else (Found(row[0], decode(row[1], Entry)), row[2])

    def set_missing(self, number: int, pieces: int) -> None:
        self._db.execute("UPDATE files SET pieces = ? WHERE number = ?", (pieces, number))

    def give_up(self, number: int) -> None:
        self._db.execute("DELETE FROM files WHERE number = ?", (number,))

    def forget_pieces(self) -> None:
        """Make way for a second round of fetching."""
        self._db.execute("DELETE FROM pieces")
        self._db.execute("DELETE FROM packs")
        self._last_pack = "", 0

    def defer_if_link(self, found: Found) -> bool:
        """Whether an earlier name has the same inode, so that this one is linked at the end."""
        path, entry = found
        if entry.inode is None:
            return False
        # The file may have changed, or its inode number been reused, between its two names.
        same = entry.inode, entry.type, entry.content, entry.target, entry.device, entry.mtime
        key = blake3(encode(same)).digest()
        first = self._db.execute("SELECT path FROM inodes WHERE key = ?", (key,)).fetchone()
        if first is None:
            self._db.execute("INSERT INTO inodes VALUES (?, ?)", (key, path))
        else:
            self._db.execute("INSERT INTO links VALUES (?, ?, ?)", (path, encode(entry), first[0]))
        return first is not None

    def links(self) -> Iterator[tuple[Found, bytes]]:
        """Each later name of a file, with its first."""
        for path, entry, first in self._db.execute("SELECT * FROM links ORDER BY rowid"):
            yield Found(path, decode(entry, Entry)), first

    def add_failure(self, path: bytes) -> None:
        self._db.execute("INSERT OR IGNORE INTO failures VALUES (?)", (path,))

    def has_failed(self, path: bytes) -> bool:
        return bool(self._db.execute("SELECT 1 FROM failures WHERE path = ?", (path,)).fetchone())
