"""One file on disk, turned into an entry."""

import errno
import grp
import os
import pwd
import stat
import time
from collections.abc import Iterable
from functools import cache

from msgspec.structs import replace

from bard.archive.chunker import MIN_BYTES, Chunker
from bard.archive.file_cache import FileCache, Memo, stamp_of
from bard.archive.folders import READ_FLAGS, path_at
from bard.archive.pages import RefWriter
from bard.archive.records import FILE_TYPE_BITS, NS_PER_SECOND, Entry, Kind, Ref, Type, Xattr
from bard.archive.report import BackupReport, Observer
from bard.archive.writer import ChunkWriter

_TYPES = {bits: kind for kind, bits in FILE_TYPE_BITS.items()}
_READ_ATTEMPTS = 3
_INLINE_XATTR_BYTES = 128


class Swapped(OSError):
    """The name now stands for another type of file than a moment ago."""

    def __init__(self) -> None:
        super().__init__(errno.EAGAIN, "It keeps being replaced")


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


def made_up(kind: Type, mode: int, mtime_ns: int) -> Entry:
    """An entry for something that is not on disk."""
    uid, gid = os.getuid(), os.getgid()
    return Entry(
        b"", kind, mode, divmod(mtime_ns, NS_PER_SECOND), uid, gid, _user(uid), _group(gid)
    )


def _open_for_reading(folder_fd: int | None, name: bytes) -> int:
    try:
        try:
            return os.open(name, READ_FLAGS | getattr(os, "O_NOATIME", 0), dir_fd=folder_fd)
        except PermissionError:  # Only its owner may spare a file's access time.
            return os.open(name, READ_FLAGS, dir_fd=folder_fd)
    except OSError as error:
        if error.errno in (errno.ELOOP, errno.ENXIO):
            raise Swapped from None
        raise


class Capture:
    """Entries come back nameless. A `folder_fd` of None makes `name` an ordinary path."""

    def __init__(
        self,
        writer: ChunkWriter,
        chunker: Chunker,
        files: FileCache,
        report: BackupReport,
        observer: Observer,
    ) -> None:
        self._writer = writer
        self._chunker = chunker
        self._files = files
        self._report = report
        self._observer = observer
        self._volumes: dict[int, int] = {}

    def folder(self, where: int | bytes) -> Entry:
        return self._entry(os.stat(where), self._xattrs(where))

    def mount_point(self, status: os.stat_result) -> Entry:
        """It is not opened, which could wake an automounter or wait for a dead server."""
        return self._entry(status, ())

    def special(self, folder_fd: int | None, name: bytes, status: os.stat_result) -> Entry:
        """A symlink, FIFO, socket or device. None of them is opened."""
        entry = self._entry(
            status, self._xattrs(name if folder_fd is None else path_at(folder_fd, name))
        )
        if entry.type is Type.SYMLINK:
            return replace(entry, target=os.readlink(name, dir_fd=folder_fd))
        return replace(entry, device=(os.major(status.st_rdev), os.minor(status.st_rdev)))

    def file(
        self, folder_fd: int | None, name: bytes, status: os.stat_result, origin: bytes
    ) -> Entry:
        memo = self._files.recall(origin)
        if memo is not None and self._files.reuse(origin, memo, status):
            self._report.unchanged_files += 1
            self._observer.advance(status.st_size)
            return self._entry(status, memo.xattrs, memo.content)
        fd = _open_for_reading(folder_fd, name)
        try:
            entry = self._read_until_stable(fd, origin)
        finally:
            os.close(fd)
        if memo is None:
            self._report.new_files += 1
        elif memo.content == entry.content:
            self._report.unchanged_files += 1
        else:
            self._report.changed_files += 1
        return entry

    def stream(self, fd: int) -> Entry:
        content = self._save(self._chunker.cut_stream(fd))
        self._report.new_files += 1
        return replace(made_up(Type.FILE, 0o600, time.time_ns()), content=content)

    def _read_until_stable(self, fd: int, origin: bytes) -> Entry:
        status = os.fstat(fd)
        if not stat.S_ISREG(status.st_mode):
            raise Swapped
        for _ in range(_READ_ATTEMPTS):
            read_at_ns = time.time_ns()
            memo = Memo(stamp_of(status), self._read(fd, status), self._xattrs(fd))
            status = os.fstat(fd)
            entry = self._entry(status, memo.xattrs, memo.content)
            if stamp_of(status) == memo.stamp:
                if entry.size == status.st_size:
                    self._files.remember(origin, memo, status, read_at_ns)
                return entry
        return replace(entry, unstable=True)

    def _read(self, fd: int, status: os.stat_result) -> tuple[Ref, ...]:
        size = status.st_size
        # Most files are one chunk without holes, and one read that comes up short has all of it.
        if 0 < size <= MIN_BYTES and (size <= 4096 or status.st_blocks * 512 >= size):
            chunk = os.pread(fd, size + 1, 0)
            if len(chunk) == size:
                self._report.read_bytes += size
                self._observer.advance(size)
                return (Ref(self._writer.save(Kind.DATA, chunk), size),)
        return self._save(self._chunker.cut_file(fd, status))

    def _save(self, pieces: Iterable[memoryview | int]) -> tuple[Ref, ...]:
        refs = RefWriter(self._save_list_page)
        for piece in pieces:
            if isinstance(piece, int):
                ref = Ref(None, piece)
            else:
                ref = Ref(self._writer.save(Kind.DATA, piece), len(piece))
                self._report.read_bytes += ref.size
            refs.add(ref)
            self._observer.advance(ref.size)
            self._writer.poll()
        return refs.finish()

    def _save_list_page(self, page: bytes) -> bytes:
        page_id = self._writer.save(Kind.TREE, page)
        self._files.remember_page(page_id, page)
        return page_id

    def _xattrs(self, where: int | bytes) -> tuple[Xattr, ...]:
        follow = isinstance(where, int)  # Python refuses "do not follow" with a descriptor.
        try:
            names = os.listxattr(where, follow_symlinks=follow)
        except OSError as error:
            if error.errno in (errno.ENOTSUP, errno.ENOSYS, errno.ENOENT):
                return ()
            raise
        if not names:
            return ()
        xattrs = []
        for name in sorted(map(os.fsencode, names)):
            try:
                value = os.getxattr(where, name, follow_symlinks=follow)
            except OSError as error:
                if error.errno in (errno.ENODATA, errno.ENOTSUP, errno.EACCES, errno.EPERM):
                    continue  # Removed since the listing, or not for this user's eyes.
                raise
            if len(value) <= _INLINE_XATTR_BYTES:
                xattrs.append(Xattr(name, value))
            else:
                xattrs.append(Xattr(name, Ref(self._writer.save(Kind.TREE, value), len(value))))
        return tuple(xattrs)

    def _entry(
        self, status: os.stat_result, xattrs: tuple[Xattr, ...], content: tuple[Ref, ...] = ()
    ) -> Entry:
        kind = _TYPES.get(stat.S_IFMT(status.st_mode))
        if kind is None:
            raise OSError(errno.ENOTSUP, "Unknown type of file")
        inode = None
        if status.st_nlink > 1 and kind is not Type.FOLDER:
            # Volumes are numbered as they are met, since device numbers change between boots.
            inode = self._volumes.setdefault(status.st_dev, len(self._volumes)), status.st_ino
        return Entry(
            name=b"",
            type=kind,
            mode=stat.S_IMODE(status.st_mode),
            mtime=divmod(status.st_mtime_ns, NS_PER_SECOND),
            uid=status.st_uid,
            gid=status.st_gid,
            user=_user(status.st_uid),
            group=_group(status.st_gid),
            content=content,
            inode=inode,
            xattrs=xattrs,
        )
