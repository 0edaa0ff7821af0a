"""One file on disk, turned into an entry."""

import errno
import os
import stat
import time
from collections.abc import Iterable, Iterator
from typing import Literal

from msgspec.structs import replace

from bard.archive.backup.entries import (
    INLINE_XATTR_BYTES,
    CachedFile,
    entry_of,
    is_one_read,
    may_change_unseen,
    stamp_of,
    synthetic_entry,
)
from bard.archive.backup.file_cache import FileCache
from bard.archive.backup.mounts import has_true_ctime
from bard.archive.backup.small_files import Batch, SmallFile
from bard.archive.chunker import MIN_BYTES, Chunker
from bard.archive.folders import READ_FLAGS, open_to_read
from bard.archive.pages import RefWriter
from bard.archive.records import MAX_CHUNK_BYTES, Entry, Kind, Ref, Type, Xattr, decode
from bard.archive.report import BackupReport, Observer
from bard.archive.writer import ChunkWriter
from bard.system import xattrs as attributes
from bard.system.files import keep_access_time_flag, path_at
from bard.text import printable
from bard.units import format_size

_READ_ATTEMPTS = 3
_XATTR_NOT_FOR_US = (attributes.NO_SUCH_ATTRIBUTE, errno.ENOTSUP, errno.EACCES, errno.EPERM)

# Which files to read although they look unchanged: all, those whose ctime proves nothing, or none.
Reread = Literal["always", "auto", "never"]


class FileReplaced(OSError):
    """The name now stands for another type of file than a moment ago."""

    def __init__(self) -> None:
        super().__init__(errno.EAGAIN, "It keeps being replaced")


def _open_for_reading(folder_fd: int | None, name: bytes) -> int:
    try:
        try:
            return open_to_read(folder_fd, name, keep_access_time_flag())
        except PermissionError:  # Only its owner may spare a file's access time.
            return open_to_read(folder_fd, name)
    except OSError as error:
        if error.errno in (errno.ELOOP, errno.ENXIO):
            raise FileReplaced from None
        raise


class FileCapture:
    """Reads a file's metadata and stores its content, and returns an entry without a name.

    A `folder_fd` of None makes `name` an ordinary path.
    """

    def __init__(
        self,
        writer: ChunkWriter,
        chunker: Chunker,
        files: FileCache,
        report: BackupReport,
        observer: Observer,
        reread: Reread,
    ) -> None:
        self._writer = writer
        self._chunker = chunker
        self._files = files
        self._report = report
        self._observer = observer
        self._reread = reread
        self._volumes: dict[int, int] = {}
        self._trusts_stamps: dict[int, bool] = {}  # by device

    def folder(self, where: int | bytes) -> Entry:
        """The entry, without content, of the folder with this descriptor or path."""
        return self._entry(os.stat(where), self._xattrs(where, b"a folder"))

    def mount_point(self, status: os.stat_result) -> Entry:
        """The entry of a mount point, as an empty folder.

        It is not opened, which could wake an automounter or wait for a dead server.
        """
        return self._entry(status, ())

    def special(self, folder_fd: int | None, name: bytes, status: os.stat_result) -> Entry:
        """The entry of a symlink, FIFO, socket or device. None of them is opened."""
        try:
            xattrs = self._xattrs(name if folder_fd is None else path_at(folder_fd, name), name)
        except OSError as error:
            if error.errno != errno.ENAMETOOLONG:
                raise
            xattrs = ()
            self._observer.notice(
                f"{printable(name)} lies too deep for this system to read its extended "
                "attributes, and is saved without any."
            )
        entry = self._entry(status, xattrs)
        if entry.type is Type.SYMLINK:
            return replace(entry, target=os.readlink(name, dir_fd=folder_fd))
        return replace(entry, device=(os.major(status.st_rdev), os.minor(status.st_rdev)))

    def file(
        self, folder_fd: int | None, name: bytes, status: os.stat_result, origin: bytes
    ) -> Entry:
        """The entry of a regular file, which is read unless the file cache shows it unchanged."""
        cached = self._files.look_up(origin)
        if (
            cached is not None
            and (self._trusts_stamps.get(status.st_dev) or self._may_trust(status.st_dev, origin))
            and cached.stamp == stamp_of(status)
            and self._files.reuse(origin, cached)
        ):
            self._report.unchanged_files += 1
            self._observer.advance(status.st_size)
            return self._entry(status, cached.xattrs, cached.content)
        fd = _open_for_reading(folder_fd, name)
        try:
            entry = self._read_until_stable(fd, origin)
        finally:
            os.close(fd)
        self._count_read(cached, entry.content)
        return entry

    def _count_read(self, known: CachedFile | None, content: tuple[Ref, ...]) -> None:
        if known is None:
            self._report.new_files += 1
        elif known.content == content:
            self._report.unchanged_files += 1
        else:
            self._report.changed_files += 1

    def batch(self, folder: bytes, names: list[bytes], larger_than: int | None) -> Batch:
        """Ask for files in a folder, whose origin ends in a slash."""
        return Batch(
            names,
            self._files.look_up_all(folder, names),
            self._writer.keys.id_keys[Kind.DATA],
            READ_FLAGS,
            keep_access_time_flag(),
            MIN_BYTES,
            larger_than,
            self._trusts_stamps,
            self._volumes,
        )

    def take_batch(self, folder: bytes, batch: Batch, answer: bytes) -> Iterator[SmallFile | None]:
        """Store what was read, and yield it. None stands for a name that is yet to be captured."""
        found = decode(answer, list[SmallFile | None])
        chunks = [(one.read.content[0], one.data) for one in found if one and one.read and one.size]
        packs, report, done = iter(self._writer.save_small(chunks)), self._report, 0
        read = []
        for name, known, small in zip(batch.names, batch.known, found, strict=True):
            if small and small.read:
                read.append((name, small.read, next(packs) if small.size else None))
                self._count_read(known, small.read.content)
                report.read_bytes += small.size
            elif small and known and self._files.reuse(folder + name, known):
                report.unchanged_files += 1
            else:
                yield None
                continue
            done += small.size
            yield small
        self._files.remember_all(folder, read)
        self._observer.advance(done)

    def _may_trust(self, device: int, origin: bytes) -> bool:
        """Whether a file on this device that looks unchanged is. Decided at its first file."""
        if device not in self._trusts_stamps:
            is_unsure = self._reread == "auto" and not has_true_ctime(device, origin)
            self._trusts_stamps[device] = self._reread != "always" and not is_unsure
            if is_unsure:
                self._observer.notice(
                    f"{printable(origin)} is on a file system that may hide a change, so all files "
                    "there are read again. `--reread never` goes by size and time."
                )
        return self._trusts_stamps[device]

    def stream(self, fd: int) -> Entry:
        content = self._save(self._chunker.cut_stream(fd))
        self._report.new_files += 1
        return replace(synthetic_entry(Type.FILE, 0o600, time.time_ns()), content=content)

    def _read_until_stable(self, fd: int, origin: bytes) -> Entry:
        """Read a file again while it changes under the read. After a few tries it is `unstable`."""
        status = os.fstat(fd)
        if not stat.S_ISREG(status.st_mode):
            raise FileReplaced
        for _ in range(_READ_ATTEMPTS):
            read_at_ns = time.time_ns()
            cached = CachedFile(stamp_of(status), self._read(fd, status), self._xattrs(fd, origin))
            status = os.fstat(fd)
            entry = self._entry(status, cached.xattrs, cached.content)
            if stamp_of(status) == cached.stamp:
                if entry.size == status.st_size:
                    if may_change_unseen(status, read_at_ns):
                        cached.stamp = b""  # It matches no file, so this one is read again.
                    self._files.remember(origin, cached)
                return entry
        return replace(entry, unstable=True)

    def _read(self, fd: int, status: os.stat_result) -> tuple[Ref, ...]:
        size = status.st_size
        # Most files are one chunk without holes, and one read that comes up short has all of it.
        if size and is_one_read(status, MIN_BYTES):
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

    def _xattrs(self, where: int | bytes, origin: bytes) -> tuple[Xattr, ...]:
        try:
            names = attributes.names(where)
        except OSError as error:
            if error.errno in (errno.ENOTSUP, errno.ENOSYS, errno.ENOENT):
                return ()
            raise
        if not names:
            return ()
        xattrs = []
        for name in sorted(names):
            try:
                value = attributes.read(where, name)
            except OSError as error:
                if error.errno in _XATTR_NOT_FOR_US:
                    continue  # Removed since the listing, or not for this user's eyes.
                raise
            if len(value) <= INLINE_XATTR_BYTES:
                xattrs.append(Xattr(name, value))
            elif len(value) > MAX_CHUNK_BYTES:  # Only macOS has any so large.
                self._observer.notice(
                    f"The extended attribute {printable(name)} of {printable(origin)} is not "
                    f"saved: it is larger than {format_size(MAX_CHUNK_BYTES)}."
                )
            else:
                xattrs.append(Xattr(name, Ref(self._writer.save(Kind.TREE, value), len(value))))
        return tuple(xattrs)

    def _entry(
        self, status: os.stat_result, xattrs: tuple[Xattr, ...], content: tuple[Ref, ...] = ()
    ) -> Entry:
        return entry_of(b"", status, xattrs, content, self._volumes)
