"""What a restore still has to do, kept in a scratch database so that memory stays flat."""

from collections.abc import Iterator
from itertools import chain, groupby
from operator import itemgetter
from typing import NamedTuple

from bard.archive.cache import insert_rows, scratch_database
from bard.archive.records import Entry, decode, encode
from bard.archive.tree import Found, link_key

_RUN_ROWS = 768
_SCHEMA = """
CREATE TABLE folders (path BLOB, entry BLOB);
CREATE TABLE files (number INTEGER PRIMARY KEY, path BLOB, entry BLOB, pieces INTEGER);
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
        self._packs: dict[str, int] = {}
        self._pieces: list[tuple[object, ...]] = []
        self._files: list[tuple[object, ...]] = []

    def close(self) -> None:
        self._db.close()

    def add_folder(self, found: Found) -> None:
        self._db.execute("INSERT INTO folders VALUES (?, ?)", (found.path, encode(found.entry)))

    def folders_inside_out(self) -> Iterator[Found]:
        for path, entry in self._db.execute("SELECT * FROM folders ORDER BY rowid DESC"):
            yield Found(path, decode(entry, Entry))

    def add_piece(self, pack: str, piece: Piece) -> None:
        if pack not in self._packs:
            self._packs[pack] = len(self._packs)
        self._pieces.append((self._packs[pack], *piece))
        if len(self._pieces) >= _RUN_ROWS:
            self._write()

    def add_file(self, number: int, found: Found, pieces: int) -> None:
        """Pieces count only once their file is added."""
        self._files.append((number, found.path, encode(found.entry), pieces))

    def packs(self) -> list[str]:
        """In the order in which they are first needed."""
        self._write()
        return list(self._packs)

    def files_in(self, pack: str) -> Iterator[tuple[int, Found, int, Iterator[Piece]]]:
        """Each file's number, how many pieces it lacks in all, and those that are in the pack."""
        rows = self._db.execute(
            "SELECT file, offset, size, chunk, path, entry, files.pieces FROM pieces"
            " JOIN files ON number = file WHERE pack = ? ORDER BY file, offset",
            (self._packs[pack],),
        )
        for number, group in groupby(rows, itemgetter(0)):
            first = next(group)
            pieces = (Piece(*row[:4]) for row in chain([first], group))
            yield number, Found(first[4], decode(first[5], Entry)), first[6], pieces

    def _write(self) -> None:
        insert_rows(self._db, "INSERT INTO pieces", self._pieces)
        insert_rows(self._db, "INSERT INTO files", self._files)
        self._pieces.clear()
        self._files.clear()

    def set_missing(self, number: int, pieces: int) -> None:
        self._db.execute("UPDATE files SET pieces = ? WHERE number = ?", (pieces, number))

    def give_up(self, number: int) -> None:
        self._db.execute("DELETE FROM files WHERE number = ?", (number,))

    def forget_pieces(self) -> None:
        """Make way for a second round of fetching."""
        self._db.execute("DELETE FROM pieces")
        self._packs.clear()

    def defer_if_link(self, found: Found) -> bool:
        """Whether an earlier name has the same inode, so that this one is linked at the end."""
        path, entry = found
        if entry.inode is None:
            return False
        key = link_key(entry)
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
