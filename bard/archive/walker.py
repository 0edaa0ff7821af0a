"""The walk of a backup's sources, which stores their tree from the leaves up."""

import errno
import os
import stat
from collections.abc import Collection, Iterator
from contextlib import closing, suppress
from functools import partial
from pathlib import Path
from typing import NamedTuple

from msgspec.structs import replace

from bard.archive.capture import Capture, Swapped, made_up
from bard.archive.excludes import Excludes, IsExcluded
from bard.archive.folders import FOLDER_FLAGS, Cursor, sorted_names
from bard.archive.pages import PageWriter
from bard.archive.records import Entry, Gap, Kind, Ref, Type
from bard.archive.report import BackupReport, Observer
from bard.archive.sources import Placed
from bard.archive.tree import join, split
from bard.archive.writer import ChunkWriter
from bard.text import printable

_ATTEMPTS = 3


class _Opened(NamedTuple):
    """A folder that is ready to be walked."""

    entry: Entry
    fd: int
    names: Iterator[bytes]


class Walker:
    def __init__(
        self,
        writer: ChunkWriter,
        capture: Capture,
        excludes: Excludes,
        own_folders: Collection[Path],
        report: BackupReport,
        observer: Observer,
    ) -> None:
        self._capture = capture
        self._excludes = excludes
        self._report = report
        self._observer = observer
        self._save_page = partial(writer.save, Kind.TREE)
        self._gaps = PageWriter(self._save_page)
        self._root = PageWriter(self._save_page)
        self._open: list[tuple[Entry, PageWriter]] = []  # the unfinished folders, outermost first
        self._own_folders = set()
        for folder in own_folders:
            with suppress(OSError):
                status = folder.stat()
                self._own_folders.add((status.st_dev, status.st_ino))

    def add_source(self, source: Placed) -> bool:
        """Sources come in tree order. Returns whether this one is in the snapshot."""
        try:
            found = self._look(None, source.typed, source, b"", None)
        except OSError as error:
            self._record_gap(source.path or b".", error)
            return False
        if found is None:
            return False
        *above, name = split(source.path) or [b""]
        if isinstance(found, Entry):
            self._move_to(above, source)
            self._add(replace(found, name=name), source.path)
            if found.type is Type.SYMLINK:
                shown = printable(source.typed)
                self._observer.notice(f"{shown} is a symlink: the link is saved, not its target.")
            return True
        with closing(Cursor(found.fd)) as cursor:
            if name:
                self._move_to(above, source)
                self._begin_folder(found.entry, name)
            self._walk(source, cursor, found.names)
        return True

    def add_stream(self, path: bytes, fd: int) -> None:
        *above, name = split(path)
        entry = self._capture.stream(fd)
        for folder in above:
            self._begin_folder(made_up(Type.FOLDER, 0o700, entry.mtime_ns), folder)
        self._add(replace(entry, name=name), path)

    def finish(self) -> tuple[tuple[Ref, ...], tuple[Ref, ...]]:
        """The refs of the root folder and of the gaps."""
        while self._open:
            self._end_folder()
        return self._root.finish(), self._gaps.finish()

    def _move_to(self, names: list[bytes], source: Placed) -> None:
        """Make `names`, the folders above a source, the unfinished ones."""
        while [entry.name for entry, _ in self._open] != names[: len(self._open)]:
            self._end_folder()
        for depth in range(len(self._open), len(names)):
            on_disk = source.origin.rsplit(b"/", len(names) - depth)[0]
            try:
                entry = self._capture.folder(on_disk + b"/")
            except OSError:  # The typed path went through `..` after a symlink.
                entry = made_up(Type.FOLDER, 0o700, 0)
            self._begin_folder(entry, names[depth])

    def _walk(self, source: Placed, cursor: Cursor, names: Iterator[bytes]) -> None:
        is_excluded = self._excludes.below(source)
        listings = [names]
        while listings:
            name = next(listings[-1], None)
            if name is None:
                listings.pop()
                if listings:
                    cursor.leave()
                    self._end_folder()
                continue
            relative = join(cursor.path, name)
            path = join(source.path, relative)
            try:
                found = self._look(cursor.fd, name, source, relative, is_excluded)
            except FileNotFoundError:
                self._observer.notice(f"{printable(path)} vanished during the backup.")
            except OSError as error:
                self._record_gap(path, error)
            else:
                if isinstance(found, Entry):
                    self._add(replace(found, name=name), path)
                elif found is not None:
                    cursor.enter(name, found.fd)
                    self._begin_folder(found.entry, name)
                    listings.append(found.names)

    def _look(
        self,
        folder_fd: int | None,
        name: bytes,
        source: Placed,
        relative: bytes,
        is_excluded: IsExcluded | None,
    ) -> Entry | _Opened | None:
        """Capture a file or open a folder. None if it is to be left out."""
        for _ in range(_ATTEMPTS):
            status = os.lstat(name, dir_fd=folder_fd)
            if is_excluded and is_excluded(relative, status):
                return None
            try:
                if stat.S_ISREG(status.st_mode):
                    origin = join(source.origin, relative) if relative else source.origin
                    return self._capture.file(folder_fd, name, status, origin)
                if not stat.S_ISDIR(status.st_mode):
                    return self._capture.special(folder_fd, name, status)
                shown = join(source.path, relative).rstrip(b"/") or b"."
                if (status.st_dev, status.st_ino) in self._own_folders:
                    self._observer.notice(f"{printable(shown)} is bard's own, and is left out.")
                    return None
                devices = self._excludes.devices
                if devices is not None and status.st_dev not in devices:
                    self._observer.notice(
                        f"{printable(shown)} is another file system, and is saved empty."
                    )
                    return self._capture.mount_point(status)
                return self._open_folder(folder_fd, name)
            except Swapped:
                continue
        raise Swapped

    def _open_folder(self, folder_fd: int | None, name: bytes) -> _Opened:
        try:
            fd = os.open(name, FOLDER_FLAGS, dir_fd=folder_fd)
        except OSError as error:
            if error.errno in (errno.ENOTDIR, errno.ELOOP):
                raise Swapped from None
            raise
        try:
            marker = self._excludes.marker_in(fd)
            names = iter([marker]) if marker else sorted_names(fd)
            return _Opened(self._capture.folder(fd), fd, names)
        except BaseException:
            os.close(fd)
            raise

    def _begin_folder(self, entry: Entry, name: bytes) -> None:
        self._open.append((replace(entry, name=name), PageWriter(self._save_page)))

    def _end_folder(self) -> None:
        entry, pages = self._open.pop()
        self._report.totals.folders += 1
        self._append(replace(entry, content=pages.finish()))

    def _add(self, entry: Entry, path: bytes) -> None:
        totals = self._report.totals
        totals.folders += entry.type is Type.FOLDER
        totals.files += entry.type is not Type.FOLDER
        totals.size += entry.size
        if entry.unstable:
            totals.unstable += 1
            self._observer.notice(
                f"{printable(path)} kept changing while it was read; its copy may be inconsistent."
            )
        self._append(entry)

    def _append(self, entry: Entry) -> None:
        (self._open[-1][1] if self._open else self._root).add(entry, entry.name)

    def _record_gap(self, path: bytes, error: OSError) -> None:
        reason = f"{error.strerror or error}."
        self._gaps.add(Gap(path, reason))
        self._report.gaps += 1
        self._observer.problem(path, reason)
