"""From a file's status to its entry and its stamp. Worker processes use this too."""

import errno
import grp
import os
import pwd
import stat
from functools import cache

from msgspec import Struct

from bard.archive.records import FILE_TYPE_BITS, NS_PER_SECOND, Entry, Ref, Type, Xattr

INLINE_XATTR_BYTES = 128
_TYPES = {bits: kind for kind, bits in FILE_TYPE_BITS.items()}
# A second write within one tick of the file system's clock leaves the times as they were.
_FINE_TICK_NS = 20_000_000
_COARSE_TICK_NS = 2 * NS_PER_SECOND


class CachedFile(Struct, array_like=True):
    """What a file held when it had this stamp."""

    stamp: bytes
    content: tuple[Ref, ...]
    xattrs: tuple[Xattr, ...]
    packs: frozenset[str] | None = None  # that held all its chunks, if they are known and few


def stamp_of(status: os.stat_result) -> bytes:
    """Sum up a file's inode, size and times.

    Where the file system keeps a true ctime, which no program can put back, the stamp changes
    whenever the file does.
    """
    return b"%d %d %d %d" % (status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns)


def may_change_unseen(status: os.stat_result, read_at_ns: int) -> bool:
    """Whether the file changed so close to its read that a further change would keep its stamp."""
    tick_ns = _FINE_TICK_NS if status.st_ctime_ns % NS_PER_SECOND else _COARSE_TICK_NS
    return abs(read_at_ns - status.st_ctime_ns) <= tick_ns


def is_one_read(status: os.stat_result, most_bytes: int) -> bool:
    """Whether a file is this small, and without holes."""
    size = status.st_size
    return size <= most_bytes and (size <= 4096 or status.st_blocks * 512 >= size)


@cache
def _user(uid: int) -> bytes:
    try:
        return os.fsencode(pwd.getpwuid(uid).pw_name)
    except KeyError:
        return b""


@cache
def _group(gid: int) -> bytes:
    try:
        return os.fsencode(grp.getgrgid(gid).gr_name)
    except KeyError:
        return b""


def synthetic_entry(kind: Type, mode: int, mtime_ns: int) -> Entry:
    """Make a nameless entry, owned by this user, for something that is not on disk."""
    uid, gid = os.getuid(), os.getgid()
    return Entry(
        b"", kind, mode, divmod(mtime_ns, NS_PER_SECOND), uid, gid, _user(uid), _group(gid)
    )


def entry_of(
    name: bytes,
    status: os.stat_result,
    xattrs: tuple[Xattr, ...],
    content: tuple[Ref, ...],
    volumes: dict[int, int],
) -> Entry:
    """Make an entry. A hard link on a device that `volumes` lacks gives that the next number.

    Volumes are numbered as they are met, since device numbers change between boots.
    """
    mode, uid, gid = status.st_mode, status.st_uid, status.st_gid
    kind = _TYPES.get(stat.S_IFMT(mode))
    if kind is None:
        raise OSError(errno.ENOTSUP, "Unknown type of file")
    inode = None
    if status.st_nlink > 1 and kind is not Type.FOLDER:
        inode = volumes.setdefault(status.st_dev, len(volumes)), status.st_ino
    return Entry(
        name,
        kind,
        stat.S_IMODE(mode),
        divmod(status.st_mtime_ns, NS_PER_SECOND),
        uid,
        gid,
        _user(uid),
        _group(gid),
        content,
        inode=inode,
        xattrs=xattrs,
    )
