"""Reads a batch of the files in one folder, perhaps in a worker process.

It takes only the plain case: a file that is unchanged, or one chunk long and at rest. Anything else
it leaves to `FileCapture`, errors too.
"""

import os
import stat
import time
from collections.abc import Callable
from contextlib import suppress

from blake3 import blake3
from msgspec import Raw, Struct

from bard.archive.backup.entries import (
    INLINE_XATTR_BYTES,
    CachedFile,
    entry_of,
    is_one_read,
    may_change_unseen,
    stamp_of,
)
from bard.archive.compression import HANDOFF_BYTES, compress
from bard.archive.records import Ref, Xattr, decode, encode
from bard.system import xattrs as attributes
from bard.system.files import blocks_read, read_soon

MOST_NAMES = 256
_MOST_BYTES = 2 << 20  # read for one batch


class Batch(Struct, array_like=True):
    names: list[bytes]
    known: list[CachedFile | None]  # for each name, what the file cache holds
    id_key: bytes
    open_flags: int
    spare_flag: int  # keeps the access time
    chunk_bytes: int  # a longer file may be several chunks
    larger_than: int | None  # a longer file is excluded
    trusts_stamps: dict[int, bool]  # by device
    volumes: dict[int, int]


class SmallFile(Struct, array_like=True):
    entry: Raw
    size: int
    read: CachedFile | None = None  # None if its stamp shows it unchanged
    data: bytes = b""  # compressed as for a pack if `size` is below `HANDOFF_BYTES`


def read_batch(folder_fd: int, encoded: bytes) -> bytes:
    """Turn a `Batch` into a list with a `SmallFile`, or None, for each name."""
    batch, room = decode(encoded, Batch), _MOST_BYTES
    list_names = attributes.lister()
    found: list[SmallFile | None] = []
    blocks_before: int | None = blocks_read()  # until the first read has shown what is cached
    for name, known in zip(batch.names, batch.known, strict=True):
        try:
            status = os.lstat(name, dir_fd=folder_fd)
            size, small = status.st_size, None
            if not stat.S_ISREG(status.st_mode) or not _can_judge(batch, status, known):
                pass
            elif known and batch.trusts_stamps[status.st_dev] and known.stamp == stamp_of(status):
                entry = entry_of(name, status, known.xattrs, known.content, batch.volumes)
                small = SmallFile(Raw(encode(entry)), size)
            elif size <= room and is_one_read(status, batch.chunk_bytes):
                small = _read(folder_fd, name, status, batch, list_names)
                room -= size
                if blocks_before is not None and blocks_read() > blocks_before:
                    _read_ahead(folder_fd, batch, len(found) + 1, room)
                blocks_before = None
        except OSError:
            small = None
        found.append(small)
    return encode(found)


def _read_ahead(folder_fd: int, batch: Batch, start: int, room: int) -> None:
    """Ask the disk for the other new files at once, in place of waiting for each in turn."""
    for name, known in zip(batch.names[start:], batch.known[start:], strict=True):
        with suppress(OSError):
            if known is None and room > 0:
                status = os.lstat(name, dir_fd=folder_fd)
                is_wanted = stat.S_ISREG(status.st_mode) and _can_judge(batch, status, None)
                if is_wanted and 0 < status.st_size <= batch.chunk_bytes:
                    room -= status.st_size
                    read_soon(folder_fd, name, batch.open_flags)


def _can_judge(batch: Batch, status: os.stat_result, known: CachedFile | None) -> bool:
    """Whether the file is wanted, and needs nothing decided about its device."""
    return (
        (batch.larger_than is None or status.st_size <= batch.larger_than)
        and (known is None or status.st_dev in batch.trusts_stamps)
        and (status.st_nlink == 1 or status.st_dev in batch.volumes)
    )


def _read(
    folder_fd: int,
    name: bytes,
    before: os.stat_result,
    batch: Batch,
    list_names: Callable[[int], list[bytes]],
) -> SmallFile | None:
    size, read_at_ns = before.st_size, time.time_ns()
    try:
        fd = os.open(name, batch.open_flags | batch.spare_flag, dir_fd=folder_fd)
    except PermissionError:  # Only its owner may spare a file's access time.
        fd = os.open(name, batch.open_flags, dir_fd=folder_fd)
    try:
        data = os.pread(fd, size + 1, 0)
        names = list_names(fd)
        values = [attributes.read(fd, one) for one in names] if names else ()
        status = os.fstat(fd)
    finally:
        os.close(fd)
    stamp = stamp_of(status)
    # The mode, owner and links too, for a file system whose ctime does not follow them.
    if len(data) != size or status[:7] != before[:7] or stamp != stamp_of(before):
        return None
    if values and max(map(len, values)) > INLINE_XATTR_BYTES:
        return None
    xattrs = tuple(map(Xattr, names, values)) if names else ()
    content = (Ref(blake3(data, key=batch.id_key).digest(), size),) if size else ()
    return SmallFile(
        Raw(encode(entry_of(name, status, xattrs, content, batch.volumes))),
        size,
        CachedFile(b"" if may_change_unseen(status, read_at_ns) else stamp, content, xattrs),
        compress(data) if size < HANDOFF_BYTES else data,
    )
