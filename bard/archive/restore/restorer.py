"""A restore, in three passes.

1. Walk the snapshot: make folders and special files, and note the chunks that the target lacks.
2. Fetch each pack once, and write its chunks wherever they belong.
3. Make hard links, then give the folders their modes and times, innermost first.

A path that fails is reported, and the rest goes on.
"""

import errno
import os
import stat
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing, contextmanager
from itertools import count
from pathlib import Path

from bard.archive.archive import Archive
from bard.archive.chunker import data_ranges
from bard.archive.pack import Pack
from bard.archive.pack_parts import PackParts
from bard.archive.pages import leaves
from bard.archive.reader import ChunkReader
from bard.archive.records import FILE_TYPE_BITS, MAX_CHUNK_BYTES, Entry, Kind, Ref, Snapshot, Type
from bard.archive.report import Observer, RestoreReport
from bard.archive.restore.includes import walk_included
from bard.archive.restore.lookalikes import Lookalikes
from bard.archive.restore.metadata import MetadataSetter
from bard.archive.restore.plan import Piece, RestorePlan
from bard.archive.restore.runs import Runs
from bard.archive.restore.small_files import is_plain
from bard.archive.restore.target import Overwrite, Target
from bard.archive.tree import Found, Problem, Tree
from bard.archive.workers import is_damage
from bard.errors import BardError, Malformed
from bard.text import printable

_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EROFS)
_BAD_NAME = (  # APFS takes only UTF-8
    "The target's file system refuses this name. Restore it to another --target, or get its "
    "content with `bard dump`."
)
_FAILURES = (OSError, ValueError, OverflowError, BardError)
_CANNOT_LINK = (errno.EPERM, errno.EMLINK, errno.EXDEV, errno.ENOTSUP)


def restore(
    archive: Archive,
    snapshot: Snapshot,
    target: Path,
    include: Sequence[str | bytes] = (),
    observer: Observer | None = None,
    overwrite: Overwrite = "always",
    keeps_drafts: bool = False,
) -> RestoreReport:
    """Write a snapshot, or the paths and patterns in `include`, below `target`.

    With `keeps_drafts`, what was fetched of a file that fails stays there for the next run.
    """
    reader = archive.reader(whole=not include)
    walk = walk_included(Tree(snapshot, reader.read), [os.fsencode(path) for path in include])
    report = RestoreReport()
    metadata = MetadataSetter(reader.read, report.not_set)
    with closing(Target(target, metadata, overwrite)) as folder:
        _Restore(archive, reader, folder, report, observer or Observer(), keeps_drafts).run(walk)
    return report


class _Restore:
    """The state of one run of `restore`."""

    def __init__(
        self,
        archive: Archive,
        reader: ChunkReader,
        target: Target,
        report: RestoreReport,
        observer: Observer,
        keeps_drafts: bool,
    ) -> None:
        self._keeps_drafts = keeps_drafts
        self._archive = archive
        self._reader = reader
        self._target = target
        self._report = report
        self._observer = observer
        self._plan = RestorePlan()
        self._runs = Runs(archive.index, self._plan, target, report, observer, self._plan_alone)
        self._file_numbers = count()
        self._missing_bytes = 0
        self._lookalikes = Lookalikes()
        # The outermost folders, each with a slash, that this run and an interrupted one made.
        self._fresh = self._resumed = b"/"

    def run(self, walk: Iterable[Found | Problem]) -> None:
        with closing(self._plan) as plan, closing(self._lookalikes), closing(self._runs):
            self._plan_walk(walk)
            self._runs.end_run()
            self._fetch()
            self._make_links()
            for found, may_be_marked in plan.folders_inside_out():
                with self._attempt(found):
                    self._target.finish_folder(found)
                    self._report.folders += 1
                if may_be_marked:
                    self._target.unmark(found)

    def _plan_walk(self, walk: Iterable[Found | Problem]) -> None:
        """Pass 1: make folders and special files, and plan the chunks to fetch."""
        passed_over = b"/"  # The last folder that could not be made, or that is not to be.
        for found in walk:
            if isinstance(found, Problem):
                self._fail(*found)
            elif not found.path.startswith(passed_over):
                is_entered = False
                try:
                    is_entered = self._plan_entry(found)
                except _FAILURES as error:
                    self._fail_or_abort(found, error)
                if not is_entered and found.entry.type is Type.FOLDER:
                    passed_over = found.path + b"/"

    def _plan_entry(self, found: Found) -> bool:
        """Begin on one entry. Returns whether it is a folder whose entries are to follow."""
        for other in self._lookalikes.add(found):
            if self._target.folds(found, other):
                self._fail(
                    found.path,
                    f'The target cannot tell its name from "{printable(other)}". '
                    "Restore it to another --target, with --include.",
                )
                return False
        in_fresh_folder = found.path.startswith(self._fresh)
        if found.entry.type is Type.FOLDER:
            if not in_fresh_folder:
                return self._plan_folder(found)
            self._target.make_folder(found, None)
            self._plan.add_folder(found, False)
            return True
        if in_fresh_folder and is_plain(found.entry):
            self._runs.add(found)
        elif not in_fresh_folder and self._target.must_leave(found):
            self._spare(found)
        elif not self._plan.defer_if_link(found):
            self._begin(found, in_fresh_folder=in_fresh_folder)
        return False

    def _plan_alone(self, found: Found) -> None:
        with self._attempt(found):
            self._plan_file(found, None)

    def _write_alone(self, found: Found) -> None:
        """Write a file of one chunk, which has dropped out of its run."""
        (ref,) = found.entry.content
        with self._attempt(found):
            self._write(found, [Piece(0, 0, ref.size, ref.id or b"")], None, 1)

    def _plan_folder(self, found: Found) -> bool:
        """Make, take over or spare a folder whose name may be in use. Returns whether to enter."""
        target = self._target
        status = target.status(found)
        if status is not None and stat.S_ISDIR(status.st_mode):
            if not found.path.startswith(self._resumed):
                if target.is_marked(found, "new"):
                    self._resumed = found.path + b"/"
                elif target.must_leave(found) and not (
                    target.is_marked(found, "outdated") or target.has_metadata(found, status)
                ):
                    return True  # It gets its missing entries, and keeps its own metadata.
                else:
                    target.mark(found, "outdated")
        elif target.must_leave(found):
            self._report.skipped += 1
            return False
        else:
            if status is not None and stat.S_ISLNK(status.st_mode):
                self._observer.notice(
                    f"{printable(found.path)} is a symlink to {printable(target.link_text(found))} "
                    "in the target, and a folder in the snapshot. The link is about to be replaced "
                    "by a folder; what it points to is left alone."
                )
            target.mark(found, "new")
            self._fresh = found.path + b"/"
        try:
            target.make_folder(found, status)
        except _FAILURES:
            target.unmark(found)
            raise
        self._plan.add_folder(found, True)
        return True

    def _spare(self, found: Found) -> None:
        """Leave a file as it is. If an earlier run restored it, its other names link to it."""
        self._report.skipped += 1
        self._target.discard_draft(found)
        if found.entry.inode is not None and self._is_restored(found):
            self._plan.offer_as_first(found)

    def _is_restored(self, found: Found) -> bool:
        """Whether the target has this entry's type, mode, time and content under its name."""
        entry, status = found.entry, self._target.status(found)
        wanted = FILE_TYPE_BITS[entry.type], entry.mtime_ns
        if status is None or (stat.S_IFMT(status.st_mode), status.st_mtime_ns) != wanted:
            return False
        if entry.type is Type.SYMLINK:
            return self._target.link_text(found) == entry.target
        if (status.st_mode ^ entry.mode) & 0o777:
            return False
        if entry.type is not Type.FILE:
            return status.st_rdev == os.makedev(*entry.device)
        with _closing_fd(self._target.open_existing(found)) as fd:
            return fd is not None and all(self._holds(fd, *at) for at in self._layout(entry))

    def _begin(self, found: Found, *, in_fresh_folder: bool = False) -> None:
        """Make a special file, or keep a regular one that is right, or else plan its pieces."""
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
        """Keep the file in the target if it has the right content. Returns whether it was kept."""
        with _closing_fd(self._target.open_existing(found)) as fd:
            if fd is None or not (
                self._target.looks_unchanged(fd, found.entry)
                or all(self._holds(fd, *at) for at in self._layout(found.entry))
            ):
                return False
            if not self._target.keep_existing(found, fd):
                return False
        self._count(found.entry)
        return True

    def _plan_file(self, found: Found, draft: int | None) -> None:
        """Plan the pieces that the earlier `draft` lacks, or finish the file if there are none."""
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
        """Yield each chunk and hole of a file, with its offset."""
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
        """Pass 2: fetch each planned pack, and write its pieces."""
        self._observer.expect(self._missing_bytes + self._runs.planned_bytes)
        plan = self._plan
        packs = ((one, self._reader.parts_for(one, plan.chunks_in(one))) for one in plan.packs())
        fetched = self._archive.workers.fetch_each(self._open_pack, packs, in_order=False)
        for (name, _), pack in fetched:
            if isinstance(pack, BardError):
                self._reader.note_damage(name, pack)
            opened = None if isinstance(pack, BardError) else pack
            self._runs.write(name, opened.read if opened else None, self._write_alone)
            for number, found, missing, pieces in self._plan.files_in(name):
                try:
                    if missing := self._write(found, pieces, opened, missing):
                        self._plan.set_missing(number, missing)
                except _FAILURES as error:
                    self._fail_or_abort(found, error)
                    self._plan.give_up(number)
        self._runs.finish()

    def _open_pack(self, wanted: tuple[str, PackParts | None]) -> Pack | PackParts:
        name, parts = wanted
        if parts:
            return parts.fetch_wanted()
        pack = self._archive.index.fetch_pack_to_read(name)
        pack.decode_ahead()
        return pack

    def _write(
        self, found: Found, pieces: Iterable[Piece], pack: Pack | PackParts | None, missing: int
    ) -> int:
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

    def _read(self, pack: Pack | PackParts | None, piece: Piece) -> bytes | memoryview:
        try:
            chunk = pack.read(piece.chunk_id) if pack else self._reader.read(piece.chunk_id)
        except Malformed:
            chunk = self._reader.read(piece.chunk_id)  # Another pack may have a sound copy.
        if len(chunk) != piece.size:
            raise Malformed("One of its chunks does not have the size that the snapshot states.")
        return chunk

    def _make_links(self) -> None:
        """Pass 3: make the hard links. A name that cannot be linked gets a copy of its own."""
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
        """Run a block, and report its failure as that of this one path."""
        try:
            yield
        except _FAILURES as error:
            self._fail_or_abort(found, error)

    def _fail_or_abort(self, found: Found, error: Exception) -> None:
        """Confine a failure to one path, unless it would hit every other path too."""
        if isinstance(error, OSError):
            if error.errno in _NO_ROOM:
                raise BardError(
                    f"Restore stopped at {printable(found.path)}: {error.strerror}. "
                    "Make room and run the same command again; what is there is kept."
                ) from None
            reason = _BAD_NAME if error.errno == errno.EILSEQ else f"{error.strerror or error}."
        elif isinstance(error, BardError):
            if not is_damage(error):
                raise error
            reason = str(error)
        else:
            reason = "Its stored entry holds an impossible value."
        if not self._keeps_drafts:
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
