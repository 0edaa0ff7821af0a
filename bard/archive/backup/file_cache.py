"""What each file held when it was last read, so that an unchanged one is not read again.

A file's key is a hash of its folder followed by its name. The walk meets names in that order, so
rows are read and written in runs, and a million of them cost no more each than a thousand.
"""

import sqlite3
import time
import zlib
from collections import deque

from blake3 import blake3

from bard.archive.backup.entries import CachedFile
from bard.archive.cache import insert_rows
from bard.archive.pages import leaves
from bard.archive.records import Ref, decode, encode
from bard.archive.writer import ChunkWriter
from bard.errors import ObjectMissing

_KEEP_DAYS = 180
_TOUCH_AFTER_DAYS = 30
_RUN_ROWS = 256
_MAX_NOTED_PACKS = 4


def _checksum(key: bytes, value: bytes) -> bytes:
    return zlib.crc32(value, zlib.crc32(key)).to_bytes(4, "little")


class FileCache:
    """A `CachedFile` for each file that was backed up, by its absolute path, the `origin`."""

    def __init__(self, db: sqlite3.Connection, writer: ChunkWriter) -> None:
        self._db = db
        self._writer = writer
        self._today = int(time.time() // 86_400)
        self._folder, self._prefix = b"/", b""  # no path ends in a slash
        self._run: dict[bytes, tuple[bytes, bytes, int]] = {}
        self._run_start = self._run_end = b""
        self._queued: deque[tuple[bytes, CachedFile]] = deque()  # perhaps in no pack yet
        self._unwritten: list[tuple[bytes, bytes, int]] = []

    def look_up(self, origin: bytes) -> CachedFile | None:
        key = self._key(origin)
        if not self._run_start <= key <= self._run_end:
            self._read_run(key)
        value = self._checked(self._run.get(key))
        return None if value is None else decode(value, CachedFile)

    def look_up_all(self, folder: bytes, names: list[bytes]) -> list[CachedFile | None]:
        """`look_up` for sorted names in a folder, whose origin ends in a slash."""
        first = self._key(folder + names[0])
        if not self._run_start <= first <= self._run_end:
            self._read_run(first)
        if not self._run:  # a new folder, or the end of a known one
            return [None] * len(names)
        return [self.look_up(folder + name) for name in names]

    def reuse(self, origin: bytes, cached: CachedFile) -> bool:
        """Whether every chunk of a file is still in the store."""
        if cached.packs is not None and self._writer.reuse_packs(cached.packs):
            return True
        values = [xattr.value for xattr in cached.xattrs if isinstance(xattr.value, Ref)]
        packs: set[str | None] = set()

        def load_page(page_id: bytes) -> bytes:
            row = self._db.execute("SELECT * FROM memos WHERE key = ?", (page_id,)).fetchone()
            packs.add(None)  # Its pages must be looked at each time, or they would expire.
            if (page := self._checked(row)) is None or not self._writer.reuse(page_id):
                raise ObjectMissing("A page of a chunk list is gone.")
            return page

        try:
            for ref in leaves([*cached.content, *values], load_page):
                if ref.id is not None:
                    if not (pack := self._writer.reuse(ref.id)):
                        return False
                    packs.add(pack if isinstance(pack, str) else None)
        except ObjectMissing:
            return False
        if None not in packs and len(packs) <= _MAX_NOTED_PACKS:
            cached.packs = frozenset(filter(None, packs))
            self._put(self._key(origin), encode(cached))
        return True

    def remember_all(self, folder: bytes, read: list[tuple[bytes, CachedFile, str | None]]) -> None:
        """`remember` for names in a folder, each with the pack that holds all of it, if known."""
        prefix, today, rows = self._key(folder), self._today, self._unwritten
        for name, cached, pack in read:
            if pack is None:
                self.remember(folder + name, cached)
            else:
                key, value = (
                    prefix + name,
                    encode((cached.stamp, cached.content, cached.xattrs, (pack,))),
                )
                rows.append((key, _checksum(key, value) + value, today))
        if len(rows) >= _RUN_ROWS:
            self._write()

    def remember(self, origin: bytes, cached: CachedFile) -> None:
        """Queue the record of a file that was just read."""
        self._queued.append((self._key(origin), cached))
        if len(self._queued) > _RUN_ROWS:
            self._put_with_pack(*self._queued.popleft())

    def _put_with_pack(self, key: bytes, cached: CachedFile) -> None:
        """Write a record, with the name of its pack if the file is a single chunk.

        That spares the next backup a lookup and a write.
        """
        ref = cached.content[0] if len(cached.content) == 1 and not cached.xattrs else None
        if ref and ref.id and not ref.depth and isinstance(pack := self._writer.reuse(ref.id), str):
            cached.packs = frozenset([pack])
        self._put(key, encode(cached))

    def remember_page(self, page_id: bytes, page: bytes) -> None:
        """Keep a page of a long chunk list, so that checking the list fetches nothing."""
        self._put(page_id, page)

    def finish(self) -> None:
        """Write the queued records, and drop those that no backup has used for a long time."""
        while self._queued:
            self._put_with_pack(*self._queued.popleft())
        self._write()
        self._db.execute("DELETE FROM memos WHERE day < ?", (self._today - _KEEP_DAYS,))

    def _key(self, origin: bytes) -> bytes:
        folder, _, name = origin.rpartition(b"/")
        if folder != self._folder:
            self._folder, self._prefix = folder, blake3(folder).digest(16)
        return self._prefix + name

    def _read_run(self, key: bytes) -> None:
        """Load the rows from `key` on that belong to the same folder."""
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
        """Return a row's value if its checksum holds, and renew the row if it is getting old."""
        if row is None or not isinstance(row[1], bytes):
            return None
        key, checksum, value = row[0], row[1][:4], row[1][4:]
        if _checksum(key, value) != checksum:
            return None
        if row[2] < self._today - _TOUCH_AFTER_DAYS:
            self._put(key, value)
        return value
