"""What each file held when it was last read, so that an unchanged one is not read again.

A file's key is a hash of its folder followed by its name. The walk meets names in that order, so
rows are read and written in runs, and a million of them cost no more each than a thousand.
"""

import os
import sqlite3
import time
import zlib
from collections import deque

from blake3 import blake3
from msgspec import Struct

from bard.archive.cache import insert_rows
from bard.archive.pages import leaves
from bard.archive.records import NS_PER_SECOND, Ref, Xattr, decode, encode
from bard.archive.writer import ChunkWriter
from bard.errors import ObjectMissing

_KEEP_DAYS = 180
_TOUCH_AFTER_DAYS = 30
_RUN_ROWS = 256
_MAX_NOTED_PACKS = 4
# A second write within one tick of the file system's clock leaves the times as they were.
_FINE_TICK_NS = 20_000_000
_COARSE_TICK_NS = 2 * NS_PER_SECOND


def stamp_of(status: os.stat_result) -> bytes:
    """Changes whenever the file does: no program can put the ctime back."""
    return b"%d %d %d %d" % (status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns)


def _checksum(key: bytes, value: bytes) -> bytes:
    return zlib.crc32(value, zlib.crc32(key)).to_bytes(4, "little")


class Memo(Struct, array_like=True):
    stamp: bytes
    content: tuple[Ref, ...]
    xattrs: tuple[Xattr, ...]
    packs: frozenset[str] | None = None  # that held all its chunks, if they are known and few


class FileCache:
    def __init__(self, db: sqlite3.Connection, writer: ChunkWriter) -> None:
        self._db = db
        self._writer = writer
        self._today = int(time.time() // 86_400)
        self._folder, self._prefix = b"/", b""  # no path ends in a slash
        self._run: dict[bytes, tuple[bytes, bytes, int]] = {}
        self._run_start = self._run_end = b""
        self._unplaced: deque[tuple[bytes, Memo]] = deque()  # their chunks may be in no pack yet
        self._unwritten: list[tuple[bytes, bytes, int]] = []

    def recall(self, origin: bytes) -> Memo | None:
        key = self._key(origin)
        if not self._run_start <= key <= self._run_end:
            self._read_run(key)
        value = self._checked(self._run.get(key))
        return None if value is None else decode(value, Memo)

    def reuse(self, origin: bytes, memo: Memo, status: os.stat_result) -> bool:
        """Whether the file is as it was, and every chunk of it is still in the store."""
        if memo.stamp != stamp_of(status):
            return False
        if memo.packs is not None and self._writer.reuse_packs(memo.packs):
            return True
        values = [xattr.value for xattr in memo.xattrs if isinstance(xattr.value, Ref)]
        packs: set[str | None] = set()

        def load_page(page_id: bytes) -> bytes:
            row = self._db.execute("SELECT * FROM memos WHERE key = ?", (page_id,)).fetchone()
            packs.add(None)  # Its pages must be looked at each time, or they would expire.
            if (page := self._checked(row)) is None or not self._writer.reuse(page_id):
                raise ObjectMissing("A page of a chunk list is gone.")
            return page

        try:
            for ref in leaves([*memo.content, *values], load_page):
                if ref.id is not None:
                    if not (pack := self._writer.reuse(ref.id)):
                        return False
                    packs.add(pack if isinstance(pack, str) else None)
        except ObjectMissing:
            return False
        if None not in packs and len(packs) <= _MAX_NOTED_PACKS:
            memo.packs = frozenset(filter(None, packs))
            self._put(self._key(origin), encode(memo))
        return True

    def remember(self, origin: bytes, memo: Memo, status: os.stat_result, read_at_ns: int) -> None:
        tick_ns = _FINE_TICK_NS if status.st_ctime_ns % NS_PER_SECOND else _COARSE_TICK_NS
        if abs(read_at_ns - status.st_ctime_ns) <= tick_ns:
            memo = Memo(b"", memo.content, memo.xattrs)  # Matches no file, so it is read again.
        self._unplaced.append((self._key(origin), memo))
        if len(self._unplaced) > _RUN_ROWS:
            self._place(*self._unplaced.popleft())

    def _place(self, key: bytes, memo: Memo) -> None:
        """Noting a small file's pack now spares the next backup a lookup and a write."""
        ref = memo.content[0] if len(memo.content) == 1 and not memo.xattrs else None
        if ref and ref.id and not ref.depth and isinstance(pack := self._writer.reuse(ref.id), str):
            memo.packs = frozenset([pack])
        self._put(key, encode(memo))

    def remember_page(self, page_id: bytes, page: bytes) -> None:
        """Keep a page of a long chunk list, so that checking the list fetches nothing."""
        self._put(page_id, page)

    def finish(self) -> None:
        while self._unplaced:
            self._place(*self._unplaced.popleft())
        self._write()
        self._db.execute("DELETE FROM memos WHERE day < ?", (self._today - _KEEP_DAYS,))

    def _key(self, origin: bytes) -> bytes:
        folder, _, name = origin.rpartition(b"/")
        if folder != self._folder:
            self._folder, self._prefix = folder, blake3(folder).digest(16)
        return self._prefix + name

    def _read_run(self, key: bytes) -> None:
        end = self._prefix + b"\xff" * 256
        rows = self._db.execute(
            "SELECT * FROM memos WHERE key BETWEEN ? AND ? ORDER BY key LIMIT ?",
            (key, end, _RUN_ROWS),
        ).fetchall()
        self._run = {row[0]: row for row in rows}
        self._run_start, self._run_end = key, rows[-1][0] if len(rows) == _RUN_ROWS else end

    def _put(self, key: bytes, value: bytes) -> None:
        self._unwritten.append((key, _checksum(key, value) + value, self._today))
        if len(self._unwritten) >= _RUN_ROWS or len(value) > 1024:
            self._write()

    def _write(self) -> None:
        insert_rows(self._db, "INSERT OR REPLACE INTO memos", self._unwritten)
        self._unwritten.clear()

    def _checked(self, row: tuple[bytes, bytes, int] | None) -> bytes | None:
        if row is None or not isinstance(row[1], bytes):
            return None
        key, checksum, value = row[0], row[1][:4], row[1][4:]
        if _checksum(key, value) != checksum:
            return None
        if row[2] < self._today - _TOUCH_AFTER_DAYS:
            self._put(key, value)
        return value
