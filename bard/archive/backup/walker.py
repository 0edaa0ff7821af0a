"""The walk of a backup's sources.

Runs of files go to worker processes, and the walk goes on meanwhile. All that it finds reaches the
tree in order, through a backlog.
"""

import errno
import os
import stat
from collections.abc import Collection, Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from heapq import merge
from itertools import groupby
from pathlib import Path
from typing import NamedTuple

from bard.archive.backlog import Backlog
from bard.archive.backup.capture import FileCapture, FileReplaced
from bard.archive.backup.entries import synthetic_entry
from bard.archive.backup.excludes import Excludes, IsExcluded
from bard.archive.backup.mounts import device_mounted_at
from bard.archive.backup.small_files import MOST_NAMES, Batch
from bard.archive.backup.sources import PlacedSource
from bard.archive.backup.tree_builder import TreeBuilder
from bard.archive.folders import FOLDER_FLAGS, FolderCursor, sorted_names, subfolders
from bard.archive.processes import WorkerProcesses
from bard.archive.records import Entry, Type, encode
from bard.archive.report import Observer
from bard.archive.tree import join, split
from bard.system.files import pass_through_flag
from bard.text import printable

_ATTEMPTS = 3
_LEAST_NAMES = 8  # that are worth a batch


class _Opened(NamedTuple):
    """A folder that is ready to be walked."""

    entry: Entry
    fd: int
    names: Iterator[bytes]
    is_passage: bool = False  # it is left out, but for the way to the named paths in it


@dataclass
class _Level:
    """A folder that is being walked."""

    cursor: FolderCursor
    opened: _Opened
    is_excluded: IsExcluded | None
    folders: set[bytes] | None = None

    def subfolders(self) -> set[bytes]:
        if self.folders is None:
            self.folders = subfolders(self.cursor.fd)
        return self.folders

    def is_folder(self, name: bytes) -> bool:
        return name in self.subfolders()


class Walker:
    """Builds a snapshot's tree from its sources, and records what cannot be read as gaps."""

    def __init__(
        self,
        tree: TreeBuilder,
        capture: FileCapture,
        excludes: Excludes,
        own_folders: Collection[Path],
        processes: WorkerProcesses,
        observer: Observer,
    ) -> None:
        self._capture = capture
        self._excludes = excludes
        self._tree = tree
        self._processes = processes
        self._observer = observer
        self._backlog = Backlog(processes)
        # Of the source that is being walked: its named paths, and the names that lead to them.
        self._named: set[bytes] = set()
        self._ways: dict[bytes, set[bytes]] = {}
        self._own_folders = set()
        for folder in own_folders:
            with suppress(OSError):
                status = folder.stat()
                self._own_folders.add((status.st_dev, status.st_ino))

    def add_source(self, source: PlacedSource) -> bool:
        """Walk and store a source, and return whether it is in the snapshot.

        Sources must be added in tree order.
        """
        self._named, self._ways = {b"", *source.named}, {}
        for path in source.named:
            while path:
                path, _, name = path.rpartition(b"/")
                self._ways.setdefault(path, set()).add(name)
        try:
            found = self._capture_or_open(None, source.typed, source, b"")
        except OSError as error:
            self._record_gap(source.path or b".", error)
            return False
        if found is None:
            return False
        *above, name = split(source.path) or [b""]
        if isinstance(found, Entry):
            self._move_to(above, source)
            self._tree.add(found, name, source.path)
            self._record_dead_end(source, b"")
            if found.type is Type.SYMLINK:
                shown = printable(source.typed)
                self._observer.notice(f"{shown} is a symlink: the link is saved, not its target.")
            return True
        with closing(FolderCursor(found.fd)) as cursor:
            if name:
                self._move_to(above, source)
                self._tree.begin_folder(found.entry, name)
            self._walk(source, _Level(cursor, found, self._excludes.below(source)))
        return True

    def add_stream(self, path: bytes, fd: int) -> None:
        *above, name = split(path)
        entry = self._capture.stream(fd)
        for folder in above:
            self._tree.begin_folder(synthetic_entry(Type.FOLDER, 0o700, entry.mtime_ns), folder)
        self._tree.add(entry, name, path)

    def _move_to(self, names: list[bytes], source: PlacedSource) -> None:
        """Make `names`, the folders above a source, the unfinished ones."""
        while (begun := self._tree.open_names()) != names[: len(begun)]:
            self._tree.end_folder()
        for depth in range(len(begun), len(names)):
            on_disk = source.origin.rsplit(b"/", len(names) - depth)[0]
            try:
                entry = self._capture.folder(on_disk + b"/")
            except OSError:  # The typed path went through `..` after a symlink.
                entry = synthetic_entry(Type.FOLDER, 0o700, 0)
            self._tree.begin_folder(entry, names[depth])

    def _walk(self, source: PlacedSource, top: _Level) -> None:
        """Walk all that is below a folder, with a backlog that is finished on return."""
        with self._own_backlog():
            levels, cursor = [top], top.cursor
            while levels:
                level = levels[-1]
                if (name := self._take_files(source, level)) is None:
                    levels.pop()
                    if levels:
                        cursor.leave()
                        self._backlog.add(self._tree.end_folder)
                elif opened := self._take(source, level, name):
                    cursor.enter(name, opened.fd)
                    self._backlog.add(partial(self._tree.begin_folder, opened.entry, name))
                    test = level.is_excluded
                    if cursor.path in self._named:
                        test = self._excludes.below(source, cursor.path)
                    levels.append(_Level(cursor, opened, test))

    @contextmanager
    def _own_backlog(self) -> Iterator[None]:
        outer, self._backlog = self._backlog, Backlog(self._processes)
        try:
            yield
            self._backlog.finish()
        finally:
            self._backlog.close()
            self._backlog = outer

    def _take_files(self, source: PlacedSource, level: _Level) -> bytes | None:
        """Take names up to one that needs a closer look, which is returned. None at the end."""
        folder, is_excluded, run = level.cursor.path, level.is_excluded, list[bytes]()
        try:
            folders, ways = level.subfolders(), self._ways.get(folder, ())
        except OSError:
            return next(level.opened.names, None)
        for name in level.opened.names:
            if name in folders or name in ways:
                self._take_run(source, level, run)
                return name
            if not (is_excluded and is_excluded(join(folder, name), level.is_folder)):
                run.append(name)
                if len(run) == MOST_NAMES:
                    self._take_run(source, level, run)
                    run = []
        self._take_run(source, level, run)
        return None

    def _take_run(self, source: PlacedSource, level: _Level, names: list[bytes]) -> None:
        """Take names that were listed as no folders, and are not excluded."""
        if not names:
            return
        folder, is_excluded = level.cursor.path, level.is_excluded
        try:
            folder_fd = level.cursor.fd
        except OSError as error:
            for name in names:
                self._note_failure(source, join(folder, name), error)
            return
        if len(names) < _LEAST_NAMES:
            for name in names:
                self._take_listed(source, folder_fd, join(folder, name), is_excluded)
            return
        origin = join(source.origin, folder) + b"/" if folder else source.origin + b"/"
        batch = self._capture.batch(origin, names, self._excludes.larger_than)
        then = partial(self._take_batch, source, folder, origin, is_excluded, batch)
        self._processes.expect(len(names))
        self._backlog.add_job(folder_fd, encode(batch), then)

    def _take_batch(
        self,
        source: PlacedSource,
        folder: bytes,
        origin: bytes,
        is_excluded: IsExcluded | None,
        batch: Batch,
        folder_fd: int,
        answer: bytes,
    ) -> None:
        found = self._capture.take_batch(origin, batch, answer)
        with self._own_backlog():  # It is this batch's turn, so nothing in it has to wait.
            for name, small in zip(batch.names, found, strict=True):
                if small:
                    self._tree.add_small(small, name)
                else:
                    self._take_listed(source, folder_fd, join(folder, name), is_excluded)

    def _take_listed(
        self, source: PlacedSource, folder_fd: int, relative: bytes, is_excluded: IsExcluded | None
    ) -> None:
        """Take one name that was listed as no folder, even if it has become one."""
        name = relative.rpartition(b"/")[2]
        try:
            found = self._capture_or_open(folder_fd, name, source, relative)
        except OSError as error:
            self._note_failure(source, relative, error)
            return
        if isinstance(found, Entry):
            self._backlog.add(partial(self._tree.add, found, name, join(source.path, relative)))
        elif found is not None:
            with closing(FolderCursor(found.fd, relative)) as cursor:
                self._backlog.finish()
                self._tree.begin_folder(found.entry, name)
                self._walk(source, _Level(cursor, found, is_excluded))
                self._tree.end_folder()

    def _take(self, source: PlacedSource, level: _Level, name: bytes) -> _Opened | None:
        """Take any one name. A folder is returned, to be walked."""
        relative = join(level.cursor.path, name)
        is_named, is_way = relative in self._named, relative in self._ways
        try:
            is_left_out = not is_named and (
                (level.opened.is_passage and is_way)
                or bool(level.is_excluded and level.is_excluded(relative, level.is_folder))
            )
            if is_left_out and not is_way:
                return None
            found = self._capture_or_open(level.cursor.fd, name, source, relative, is_left_out)
        except OSError as error:
            self._note_failure(source, relative, error)
            return None
        if isinstance(found, _Opened):
            return found
        if found is not None:
            self._backlog.add(partial(self._tree.add, found, name, join(source.path, relative)))
        if is_way:
            self._record_dead_end(source, relative)
        return None

    def _note_failure(self, source: PlacedSource, relative: bytes, error: OSError) -> None:
        path, is_asked = (
            join(source.path, relative),
            relative in self._named or relative in self._ways,
        )
        if isinstance(error, FileNotFoundError) and not is_asked:
            self._observer.notice(f"{printable(path)} vanished during the backup.")
        else:
            self._record_gap(path, error)

    def _record_gap(self, path: bytes, error: OSError) -> None:
        self._backlog.add(partial(self._tree.add_gap, path, error))

    def _capture_or_open(
        self,
        folder_fd: int | None,
        name: bytes,
        source: PlacedSource,
        relative: bytes,
        is_left_out: bool = False,
    ) -> Entry | _Opened | None:
        """Capture a file or open a folder. None if it is to be left out."""
        for _ in range(_ATTEMPTS):
            try:
                status = os.lstat(name, dir_fd=folder_fd)
            except OSError:
                if not self._is_foreign_mount(source, relative):
                    raise
                shown = printable(join(source.path, relative))
                self._observer.notice(f"{shown} is another file system, and is left out.")
                return None
            try:
                if stat.S_ISDIR(status.st_mode):
                    return self._folder(folder_fd, name, status, source, relative, is_left_out)
                if is_left_out:
                    return None
                if not stat.S_ISREG(status.st_mode):
                    return self._capture.special(folder_fd, name, status)
                limit = self._excludes.larger_than
                if limit is not None and status.st_size > limit and relative not in self._named:
                    return None
                origin = join(source.origin, relative) if relative else source.origin
                return self._capture.file(folder_fd, name, status, origin)
            except FileReplaced:
                continue
        raise FileReplaced

    def _is_foreign_mount(self, source: PlacedSource, relative: bytes) -> bool:
        """Whether this is the mount point of a file system that is not to be entered."""
        devices = self._excludes.devices
        if devices is None or relative in self._named or relative in self._ways:
            return False
        device = device_mounted_at(os.path.join(source.origin, relative))
        return device is not None and device not in devices

    def _folder(
        self,
        folder_fd: int | None,
        name: bytes,
        status: os.stat_result,
        source: PlacedSource,
        relative: bytes,
        is_left_out: bool,
    ) -> Entry | _Opened | None:
        """Open a folder. One that is left out is opened only for the named paths in it."""
        shown = join(source.path, relative).rstrip(b"/") or b"."
        ways, devices = self._ways.get(relative, set()), self._excludes.devices
        if (status.st_dev, status.st_ino) in self._own_folders:
            self._observer.notice(f"{printable(shown)} is bard's own, and is left out.")
            if not ways:
                return None
            is_left_out = True
        elif devices is not None and status.st_dev not in devices:
            if not ways:
                self._observer.notice(
                    f"{printable(shown)} is another file system, and is saved empty."
                )
                return self._capture.mount_point(status)
            is_left_out = True
        try:
            return self._open_folder(folder_fd, name, ways, is_left_out)
        except PermissionError as error:
            if not ways:
                raise
            # A folder that cannot be listed may still be passed through.
            fd = os.open(name, FOLDER_FLAGS | pass_through_flag(), dir_fd=folder_fd)
            if not is_left_out:
                self._record_gap(shown, error)
            return _Opened(self._capture.mount_point(status), fd, iter(sorted(ways)), True)

    def _open_folder(
        self, folder_fd: int | None, name: bytes, ways: set[bytes], is_left_out: bool
    ) -> _Opened:
        try:
            fd = os.open(name, FOLDER_FLAGS, dir_fd=folder_fd)
        except OSError as error:
            if error.errno in (errno.ENOTDIR, errno.ELOOP):
                raise FileReplaced from None
            raise
        try:
            if is_left_out:
                return _Opened(self._capture.folder(fd), fd, iter(sorted(ways)), True)
            marker = self._excludes.marker_in(fd)
            names = iter([marker]) if marker else sorted_names(fd)
            if ways:  # They are tried even if they are not listed, so that a missing one is a gap.
                names = (name for name, _ in groupby(merge(names, sorted(ways))))
            return _Opened(self._capture.folder(fd), fd, names, bool(marker))
        except BaseException:
            os.close(fd)
            raise

    def _record_dead_end(self, source: PlacedSource, relative: bytes) -> None:
        """Record a gap for each path that was named below something that is no folder."""
        for name in sorted(self._ways.get(relative, ())):
            error = OSError(errno.ENOTDIR, os.strerror(errno.ENOTDIR))
            self._record_gap(join(source.path, join(relative, name)), error)
