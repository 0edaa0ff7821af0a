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
CREATE TABLE folders (path BLOB, entry BLOB, marked INTEGER);
CREATE TABLE files (number INTEGER PRIMARY KEY, path BLOB, entry BLOB, pieces INTEGER);
CREATE TABLE pieces (
    pack INTEGER, file INTEGER, offset INTEGER, size INTEGER, chunk BLOB,
    PRIMARY KEY (pack, file, offset)) WITHOUT ROWID;
CREATE TABLE runs (pack INTEGER, folder BLOB, entries BLOB);
CREATE INDEX runs_by_pack ON runs (pack);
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
    """The folders, files, pieces and hard links that a restore has yet to finish."""

    def __init__(self) -> None:
        self._db = scratch_database()
        self._db.executescript(_SCHEMA)
        self._packs: dict[str, int] = {}
        self._pieces: list[tuple[object, ...]] = []
        self._files: list[tuple[object, ...]] = []

    def close(self) -> None:
        self._db.close()

    def add_folder(self, found: Found, may_be_marked: bool) -> None:
        row = found.path, encode(found.entry), may_be_marked
        self._db.execute("INSERT INTO folders VALUES (?, ?, ?)", row)

    def folders_inside_out(self) -> Iterator[tuple[Found, bool]]:
        """Yield each folder, and whether it may be marked as unfinished."""
        for path, entry, marked in self._db.execute("SELECT * FROM folders ORDER BY rowid DESC"):
            yield Found(path, decode(entry, Entry)), bool(marked)

    def add_piece(self, pack: str, piece: Piece) -> None:
        if pack not in self._packs:
            self._packs[pack] = len(self._packs)
        self._pieces.append((self._packs[pack], *piece))
        if len(self._pieces) >= _RUN_ROWS:
            self._write()

    def add_file(self, number: int, found: Found, pieces: int) -> None:
        """Add a file that lacks this many pieces. Until then `files_in` leaves its pieces out."""
        self._files.append((number, found.path, encode(found.entry), pieces))

    def add_run(self, pack: str, folder: bytes, entries: list[Entry]) -> None:
        """Add files of one folder, each of which is one chunk in this pack."""
        row = self._packs.setdefault(pack, len(self._packs)), folder, encode(entries)
        self._db.execute("INSERT INTO runs VALUES (?, ?, ?)", row)

    def runs_in(self, pack: str) -> Iterator[tuple[bytes, list[Entry]]]:
        query = "SELECT folder, entries FROM runs WHERE pack = ? ORDER BY rowid"
        for folder, entries in self._db.execute(query, (self._packs[pack],)):
            yield folder, decode(entries, list[Entry])

    def packs(self) -> list[str]:
        """The packs to fetch, in the order in which they are first needed."""
        self._write()
        return list(self._packs)

    def chunks_in(self, pack: str) -> Iterator[bytes]:
        query = "SELECT DISTINCT chunk FROM pieces WHERE pack = ?"
        yield from (chunk for (chunk,) in self._db.execute(query, (self._packs[pack],)))
        for _, entries in self.runs_in(pack):
            yield from (entry.content[0].id or b"" for entry in entries)

    def files_in(self, pack: str) -> Iterator[tuple[int, Found, int, Iterator[Piece]]]:
        """Yield each file that needs this pack.

        With it come its number, how many pieces it lacks in all, and those that are in the pack.
        """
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
        """Record how many pieces a file still lacks."""
        self._db.execute("UPDATE files SET pieces = ? WHERE number = ?", (pieces, number))

    def give_up(self, number: int) -> None:
        """Drop a file, so that its remaining pieces are skipped."""
        self._db.execute("DELETE FROM files WHERE number = ?", (number,))

    def forget_pieces(self) -> None:
        """Drop every piece and pack, to make way for a second round of fetching."""
        self._db.execute("DELETE FROM pieces")
        self._db.execute("DELETE FROM runs")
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

    def offer_as_first(self, found: Found) -> None:
        """Have the later names of this file linked to it, unless an earlier name serves."""
        row = link_key(found.entry), found.path
        self._db.execute("INSERT OR IGNORE INTO inodes VALUES (?, ?)", row)

    def links(self) -> Iterator[tuple[Found, bytes]]:
        """Each later name of a file, with its first."""
        for path, entry, first in self._db.execute("SELECT * FROM links ORDER BY rowid"):
            yield Found(path, decode(entry, Entry)), first

    def add_failure(self, path: bytes) -> None:
        self._db.execute("INSERT OR IGNORE INTO failures VALUES (?)", (path,))

    def has_failed(self, path: bytes) -> bool:
        return bool(self._db.execute("SELECT 1 FROM failures WHERE path = ?", (path,)).fetchone())
