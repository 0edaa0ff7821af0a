"""A backup from start to end: packs, then their index, then the snapshot.

The snapshot is the only commit point. A run that dies earlier leaves packs that the next one uses.
"""

import os
import time
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from pathlib import Path

from bard.archive.archive import Archive
from bard.archive.backup.capture import FileCapture, Reread
from bard.archive.backup.excludes import Excludes
from bard.archive.backup.file_cache import FileCache
from bard.archive.backup.small_files import read_batch
from bard.archive.backup.sources import PlacedSource, place_sources
from bard.archive.backup.stream import Stream, open_stream
from bard.archive.backup.tree_builder import TreeBuilder
from bard.archive.backup.walker import Walker
from bard.archive.chunker import Chunker
from bard.archive.commit import commit
from bard.archive.processes import WorkerProcesses
from bard.archive.records import NS_PER_SECOND, Snapshot, Source
from bard.archive.report import BackupReport, Observer
from bard.archive.store import Listed, ObjectStore
from bard.archive.tags import split_tags
from bard.archive.tree import stored_path
from bard.archive.writer import ChunkWriter
from bard.errors import BardError
from bard.system import xattrs
from bard.text import printable

_MAX_RECORDED_SOURCES = 1000  # a list of paths can be longer than a snapshot object holds


@dataclass(frozen=True)
class BackupOptions:
    excludes: Sequence[str] = ()
    tags: Sequence[str] = ()
    dry_run: bool = False
    force: bool = False  # save a source even if it has become empty, and read every file
    exclude_caches: bool = False
    exclude_if_present: Sequence[str] = ()
    exclude_larger_than: int | None = None
    one_file_system: bool = False
    host: str | None = None
    stream: Stream | None = None  # saved in place of any paths
    reread: Reread = "auto"


class _DryStore:
    """Reads as the real store does, and drops every change."""

    def __init__(self, store: ObjectStore) -> None:
        self._store = store

    def put(self, name: str, data: bytes | bytearray | memoryview, headroom: bool = False) -> None:
        return

    def get(self, name: str) -> bytes:
        return self._store.get(name)

    def list(self, prefix: str) -> list[Listed]:
        return self._store.list(prefix)

    def delete(self, name: str) -> None:
        return


def backup(
    archive: Archive,
    paths: Sequence[str | bytes | Path],
    options: BackupOptions | None = None,
    observer: Observer | None = None,
) -> BackupReport:
    """Save `paths` as a new snapshot. What cannot be read becomes a gap in it."""
    options, observer = options or BackupOptions(), observer or Observer()
    started = divmod(time.time_ns(), NS_PER_SECOND)
    host = os.fsencode(options.host or os.uname().nodename)
    typed = [] if options.stream else [os.fsencode(path) for path in paths]
    excludes = Excludes(
        options.excludes,
        caches=options.exclude_caches,
        markers=options.exclude_if_present,
        larger_than=options.exclude_larger_than,
        devices=_devices(typed) if options.one_file_system else None,
    )
    placed = [] if options.stream else place_sources(typed)
    if placed:
        _require_one_source(placed)
    empty = {source for source in placed if _is_empty_folder(source.typed)}
    if not options.force:
        _refuse_emptied_sources(archive, empty, host)

    if placed and not xattrs.are_reachable():
        observer.notice("Extended attributes are not saved: this Python cannot read them.")
    archive.index.refresh()
    store = _DryStore(archive.store) if options.dry_run else archive.store
    writer = ChunkWriter(store, archive.keys, archive.index, archive.workers)
    writer.adopt_unindexed_packs()
    report = BackupReport()
    files = FileCache(archive.cache, writer)
    reread = "always" if options.force else options.reread
    chunker = Chunker(archive.keys.chunker_seed)
    capture = FileCapture(writer, chunker, files, report, observer, reread)
    tree, processes = TreeBuilder(writer, report, observer), WorkerProcesses(read_batch)
    walker = Walker(tree, capture, excludes, archive.own_folders, processes, observer)
    with ExitStack() as stack:
        stack.callback(processes.close)
        if placed and observer.wants_estimate:
            from bard.archive.backup.estimate import estimating

            own = archive.own_folders
            stack.enter_context(estimating(placed, excludes, own, observer.estimate))
        saved = [Source(s.path, s.origin, s in empty) for s in placed if walker.add_source(s)]
    if options.stream:
        saved = [_save_stream(walker, options.stream, report, options.force)]
    if not saved:
        raise BardError("Backup not saved: none of the paths could be backed up.")
    root, gaps = tree.finish()
    writer.flush()
    files.finish()
    for warning in excludes.warnings():
        observer.notice(warning)
    report.stored_bytes = writer.stored_bytes
    if options.dry_run:
        return report

    snapshot_id, sequence = archive.snapshots.next_identity()
    report.snapshot = Snapshot(
        id=snapshot_id,
        sequence=sequence,
        time=started,
        host=host,
        sources=tuple(saved[:_MAX_RECORDED_SOURCES]),
        tags=split_tags(options.tags),
        root=root,
        gaps=gaps,
        totals=report.totals,
    )
    report.stored_bytes += commit(archive, report.snapshot, writer.needed_packs)
    return report


def _save_stream(walker: Walker, stream: Stream, report: BackupReport, force: bool) -> Source:
    """Save a stream as the snapshot's only file. An empty one is refused unless forced."""
    if not (path := stored_path(stream.name)):
        raise BardError("--stdin-filename needs the name of a file, as in db.sql.")
    with open_stream(stream) as fd:
        walker.add_stream(path, fd)
    if not report.totals.size and not force:
        raise BardError(
            "Backup not saved: the input was empty. Check what feeds it, or add --force if this "
            "is right."
        )
    return Source(path, b"stdin:" + path, False)


def _require_one_source(sources: list[PlacedSource]) -> None:
    """Raise unless at least one of the sources can be found."""
    reasons = []
    for source in sources:
        try:
            os.lstat(source.typed)
        except FileNotFoundError:
            reasons.append(f"{printable(source.typed)} does not exist")
        except OSError as error:
            reasons.append(f"{printable(source.typed)} cannot be read ({error.strerror})")
        else:
            return
    raise BardError(f"Nothing to back up: {', '.join(reasons[:10])}; check the path.")


def _devices(paths: list[bytes]) -> set[int]:
    """The file systems that the paths lie on, so that `/` and `/home` together save both."""
    devices = set()
    for path in paths:
        with suppress(OSError):
            devices.add(os.lstat(path).st_dev)
    return devices


def _is_empty_folder(path: bytes) -> bool:
    try:
        with os.scandir(path) as listing:
            return next(listing, None) is None
    except OSError:
        return False


def _refuse_emptied_sources(archive: Archive, empty: set[PlacedSource], host: bytes) -> None:
    """Raise if a source that is empty now held files in this host's last snapshot of it.

    An unmounted drive looks like an empty folder, and must not become the latest snapshot.
    """
    undecided = {source.origin: source for source in empty}
    if not undecided:
        return
    for _, snapshot in archive.snapshots.each(newest_first=True):
        if isinstance(snapshot, BardError) or snapshot.host != host:
            continue
        for before in snapshot.sources:
            source = undecided.pop(before.origin, None)
            if source is not None and not before.empty:
                raise BardError(
                    f"Backup not saved: {printable(source.typed)} is empty, but held files in "
                    f"snapshot {snapshot.id[:8]}. Mount its drive, or add --force if this is right."
                )
        if not undecided:
            return
