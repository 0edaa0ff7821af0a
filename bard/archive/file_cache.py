"""What each file held when it was last read, so that an unchanged one is not read again."""

import os
import sqlite3
import time

from blake3 import blake3
from msgspec import Struct

from bard.archive.pages import leaves
from bard.archive.records import NS_PER_SECOND, Ref, Xattr, decode, encode
from bard.archive.writer import ChunkWriter
from bard.errors import ObjectMissing

_KEEP_DAYS = 180
_TOUCH_AFTER_DAYS = 30
_CHECKSUM_BYTES = 16
# A second write within one tick of the file system's clock leaves the times as they were.
_FINE_TICK_NS = 20_000_000
_COARSE_TICK_NS = 2 * NS_PER_SECOND


def stamp_of(status: os.stat_result) -> bytes:
    """Changes whenever the file does: no program can put the ctime back."""
    return b"%d %d %d %d" % (status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns)


class Memo(Struct, frozen=True, array_like=True):
    stamp: bytes
    content: tuple[Ref, ...]
    xattrs: tuple[Xattr, ...]


class FileCache:
    def __init__(self, db: sqlite3.Connection, writer: ChunkWriter) -> None:
        self._db = db
        self._writer = writer
        self._today = int(time.time() // 86_400)

    def recall(self, origin: bytes) -> Memo | None:
        value = self._get(blake3(origin).digest(16))
        return None if value is None else decode(value, Memo)

    def reuse(self, memo: Memo, status: os.stat_result) -> bool:
        """Whether the file is as it was, and every chunk of it is still in the store."""
        if memo.stamp != stamp_of(status):
            return False
        values = [xattr.value for xattr in memo.xattrs if isinstance(xattr.value, Ref)]
        try:
            refs = leaves([*memo.content, *values], self._load_page)
            return all(ref.id is None or self._writer.reuse(ref.id) for ref in refs)
        except ObjectMissing:
            return False

    def remember(self, origin: bytes, memo: Memo, status: os.stat_result, read_at_ns: int) -> None:
        tick_ns = _FINE_TICK_NS if status.st_ctime_ns % NS_PER_SECOND else _COARSE_TICK_NS
        if abs(read_at_ns - status.st_ctime_ns) <= tick_ns:
            memo = Memo(b"", memo.content, memo.xattrs)  # Matches no file, so it is read again.
        self._put(blake3(origin).digest(16), encode(memo))

    def remember_page(self, page_id: bytes, page: bytes) -> None:
        """Keep a page of a long chunk list, so that checking the list fetches nothing."""
        self._put(page_id, page)

    def expire(self) -> None:
        self._db.execute("DELETE FROM memos WHERE day < ?", (self._today - _KEEP_DAYS,))

    def _load_page(self, page_id: bytes) -> bytes:
        page = self._get(page_id)
        if page is None or not self._writer.reuse(page_id):
            raise ObjectMissing("A page of a chunk list is gone.")
        return page

    def _put(self, key: bytes, value: bytes) -> None:
        row = key, blake3(key + value).digest(_CHECKSUM_BYTES) + value, self._today
        self._db.execute("INSERT OR REPLACE INTO memos VALUES (?, ?, ?)", row)

    def _get(self, key: bytes) -> bytes | None:
        row = self._db.execute("SELECT value, day FROM memos WHERE key = ?", (key,)).fetchone()
        if row is None or not isinstance(row[0], bytes):
            return None
        checksum, value = row[0][:_CHECKSUM_BYTES], row[0][_CHECKSUM_BYTES:]
        if blake3(key + value).digest(_CHECKSUM_BYTES) != checksum:
            return None
        if row[1] < self._today - _TOUCH_AFTER_DAYS:
            self._put(key, value)
        return value
