"""A restore, in three passes.

1. Walk the snapshot: make folders and special files, and note the chunks that the target lacks.
2. Fetch each pack once, and write its chunks wherever they belong.
3. Make hard links, then give the folders their modes and times, innermost first.

A path that fails is reported, and the rest goes on.
"""

import errno
import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing, contextmanager
from itertools import count
from pathlib import Path

from bard.archive.archive import Archive
from bard.archive.chunker import data_ranges
from bard.archive.metadata import MetadataSetter
from bard.archive.pack import Pack
from bard.archive.pages import leaves
from bard.archive.reader import ChunkReader
from bard.archive.records import MAX_CHUNK_BYTES, Entry, Kind, Ref, Snapshot, Type
from bard.archive.report import Observer, RestoreReport
from bard.archive.restore_plan import Piece, RestorePlan
from bard.archive.target import Overwrite, Target
from bard.archive.tree import Found, Problem, Tree
from bard.archive.workers import is_damage
from bard.errors import BardError, Malformed
from bard.text import printable

_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EROFS)
_FAILURES = (OSError, ValueError, OverflowError, BardError)
_CANNOT_LINK = (errno.EPERM, errno.EMLINK, errno.EXDEV, errno.ENOTSUP)


def restore(
    archive: Archive,
    snapshot: Snapshot,
    target: Path,
    include: Sequence[str | bytes] = (),
    observer: Observer | None = None,
    overwrite: Overwrite = "always",
) -> RestoreReport:
    """Write a snapshot, or the paths in `include`, below `target`."""
    reader = archive.reader()
    walk = Tree(snapshot, reader.read).walk([os.fsencode(path) for path in include])
    report = RestoreReport()
    metadata = MetadataSetter(reader.read, report.not_set)
    with closing(Target(target, metadata, overwrite)) as folder:
        _Restore(archive, reader, folder, report, observer or Observer()).run(walk)
    return report


class _Restore:
    def __init__(
        self,
        archive: Archive,
        reader: ChunkReader,
        target: Target,
        report: RestoreReport,
        observer: Observer,
    ) -> None:
        self._archive = archive
        self._reader = reader
        self._target = target
        self._report = report
        self._observer = observer
        self._plan = RestorePlan()
        self._file_numbers = count()
        self._missing_bytes = 0

    def run(self, walk: Iterable[Found | Problem]) -> None:
        with closing(self._plan) as plan:
            self._survey(walk)
            self._fetch()
            self._make_links()
            for found in plan.folders_inside_out():
                with self._attempt(found):
                    self._target.finish_folder(found)
                    self._report.folders += 1

    def _survey(self, walk: Iterable[Found | Problem]) -> None:
        fresh = failed = None  # The outermost folders that we just made, or could not make.
        for found in walk:
            if isinstance(found, Problem):
                self._fail(*found)
            elif failed and found.path.startswith(failed):
                continue
            elif found.entry.type is Type.FOLDER:
                failed = found.path + b"/"
                with self._attempt(found):
                    is_spared = self._target.spares(found)
                    if is_spared and not self._target.has_folder(found):
                        self._report.skipped += 1
                        continue
                    if is_spared:  # It gets its missing entries, and keeps its own metadata.
                        failed = None
                        continue
                    is_new = self._target.make_folder(found)
                    if is_new and not (fresh and found.path.startswith(fresh)):
                        fresh = found.path + b"/"
                    self._plan.add_folder(found)
                    failed = None
            else:
                in_fresh_folder = bool(fresh and found.path.startswith(fresh))
                try:
                    if not in_fresh_folder and self._target.spares(found):
                        self._report.skipped += 1
                    elif not self._plan.defer_if_link(found):
                        self._begin(found, in_fresh_folder=in_fresh_folder)
                except _FAILURES as error:
                    self._confine(found, error)

    def _begin(self, found: Found, *, in_fresh_folder: bool = False) -> None:
        if found.entry.unstable:
            self._observer.notice(
                f"{printable(found.path)} was changing during its backup, and may be inconsistent."
            )
        if found.entry.type is not Type.FILE:
            self._target.make_special(found)
            self._count(found.entry)
        elif in_fresh_folder:
            self._plan_file(found, None)
        elif not self._keep_existing(found):
            with _closing_fd(self._target.open_earlier_draft(found)) as draft:
                self._plan_file(found, draft)

    def _keep_existing(self, found: Found) -> bool:
        with _closing_fd(self._target.open_existing(found)) as fd:
            if fd is None or not (
                self._target.looks_unchanged(fd, found.entry)
                or all(self._holds(fd, *at) for at in self._layout(found.entry))
            ):
                return False
            self._target.keep_existing(found, fd)
        self._count(found.entry)
        return True

    def _plan_file(self, found: Found, draft: int | None) -> None:
        if draft is not None and not all(
            self._holds(draft, offset, ref)
            for offset, ref in self._layout(found.entry)
            if not ref.id
        ):
            os.ftruncate(draft, 0)  # Nothing would overwrite what is in its holes.
        number, pieces = next(self._file_numbers), 0
        for offset, ref in self._layout(found.entry):
            if ref.id is not None and (draft is None or not self._holds(draft, offset, ref)):
                piece = Piece(number, offset, ref.size, ref.id)
                self._plan.add_piece(self._reader.locate(ref.id), piece)
                self._missing_bytes += ref.size
                pieces += 1
        if pieces:
            self._plan.add_file(number, found, pieces)
        else:
            self._write(found, (), None, 0)

    def _layout(self, entry: Entry) -> Iterator[tuple[int, Ref]]:
        offset = 0
        for ref in leaves(entry.content, self._reader.read):
            if ref.size == 0 or (ref.id is not None and ref.size > MAX_CHUNK_BYTES):
                raise Malformed("Its list of chunks holds an impossible size.")
            yield offset, ref
            offset += ref.size

    def _holds(self, fd: int, offset: int, ref: Ref) -> bool:
        """Whether a file on disk already has the bytes of `ref` at `offset`."""
        if ref.id is not None:
            return self._archive.keys.chunk_id(Kind.DATA, os.pread(fd, ref.size, offset)) == ref.id
        for start, end in data_ranges(fd, offset, offset + ref.size):
            for position in range(start, end, MAX_CHUNK_BYTES):
                block = os.pread(fd, min(MAX_CHUNK_BYTES, end - position), position)
                if block != bytes(len(block)):
                    return False
        return True

    def _fetch(self) -> None:
        self._observer.expect(self._missing_bytes)
        for name, pack in self._archive.workers.fetch_each(self._open_pack, self._plan.packs()):
            if isinstance(pack, BardError):
                self._reader.note_damage(name, pack)
            opened = pack if isinstance(pack, Pack) else None
            for number, found, missing, pieces in self._plan.files_in(name):
                try:
                    if missing := self._write(found, pieces, opened, missing):
                        self._plan.set_missing(number, missing)
                except _FAILURES as error:
                    self._confine(found, error)
                    self._plan.give_up(number)

    def _open_pack(self, name: str) -> Pack:
        pack = self._archive.index.fetch_pack(name)
        pack.decode_ahead()
        return pack

    def _write(self, found: Found, pieces: Iterable[Piece], pack: Pack | None, missing: int) -> int:
        """Add pieces to a draft, and publish it if they are the last. Returns how many remain."""
        fd = self._target.open_draft(found)
        try:
            for piece in pieces:
                chunk = memoryview(self._read(pack, piece))
                written = 0
                while written < piece.size:
                    written += os.pwrite(fd, chunk[written:], piece.offset + written)
                missing -= 1
                self._report.written_bytes += piece.size
                self._observer.advance(piece.size)
            if not missing:
                self._target.publish_draft(found, fd)
                self._count(found.entry)
        finally:
            os.close(fd)
        return missing

    def _read(self, pack: Pack | None, piece: Piece) -> bytes | memoryview:
        try:
            chunk = pack.read(piece.chunk_id) if pack else self._reader.read(piece.chunk_id)
        except Malformed:
            chunk = self._reader.read(piece.chunk_id)  # Another pack may have a sound copy.
        if len(chunk) != piece.size:
            raise Malformed("One of its chunks does not have the size that the snapshot states.")
        return chunk

    def _make_links(self) -> None:
        """A name that cannot be linked to its first gets a copy of its own."""
        self._plan.forget_pieces()
        for found, first in self._plan.links():
            with self._attempt(found):
                if self._plan.has_failed(first) or not self._link(found, first):
                    self._begin(found)
        self._fetch()

    def _link(self, found: Found, first: bytes) -> bool:
        try:
            self._target.make_link(found, first)
        except OSError as error:
            if error.errno not in _CANNOT_LINK:
                raise
            self._report.not_set["hard link (copied instead)"] += 1
            return False
        self._count(found.entry)
        return True

    def _count(self, entry: Entry) -> None:
        self._report.files += 1
        self._report.size += entry.size

    @contextmanager
    def _attempt(self, found: Found) -> Iterator[None]:
        try:
            yield
        except _FAILURES as error:
            self._confine(found, error)

    def _confine(self, found: Found, error: Exception) -> None:
        """Confine a failure to one path, unless it would hit every other path too."""
        if isinstance(error, OSError):
            if error.errno in _NO_ROOM:
                raise BardError(
                    f"Restore stopped at {printable(found.path)}: {error.strerror}. "
                    "Make room and run the same command again; what is there is kept."
                ) from None
            reason = f"{error.strerror or error}."
        elif isinstance(error, BardError):
            if not is_damage(error):
                raise error
            reason = str(error)
        else:
            reason = "Its stored entry holds an impossible value."
        self._target.discard_draft(found)
        self._fail(found.path, reason)

    def _fail(self, path: bytes, reason: str) -> None:
        self._plan.add_failure(path)
        self._report.failed += 1
        self._observer.problem(path, reason)


@contextmanager
def _closing_fd(fd: int | None) -> Iterator[int | None]:
    try:
        yield fd
    finally:
        if fd is not None:
            os.close(fd)
