"""The restore's short way for runs of small files in a new folder: planned and written together."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial

from bard.archive.backlog import Backlog
from bard.archive.index import ChunkIndex
from bard.archive.processes import WorkerProcesses
from bard.archive.records import Entry, decode, encode
from bard.archive.report import Observer, RestoreReport
from bard.archive.restore.plan import RestorePlan
from bard.archive.restore.small_files import MOST_BYTES, MOST_FILES, Written, write_batch
from bard.archive.restore.target import Target
from bard.archive.tree import Found, join
from bard.archive.workers import is_damage
from bard.errors import BardError

ReadChunk = Callable[[bytes], bytes | memoryview]


class Runs:
    """Takes plain files, and hands each that meets any trouble back to the general way."""

    def __init__(
        self,
        index: ChunkIndex,
        plan: RestorePlan,
        target: Target,
        report: RestoreReport,
        observer: Observer,
        plan_alone: Callable[[Found], None],
    ) -> None:
        self.planned_bytes = 0
        self._index = index
        self._plan = plan
        self._target = target
        self._report = report
        self._observer = observer
        self._plan_alone = plan_alone
        self._folder, self._entries, self._bytes = b"", list[Entry](), 0
        self._processes = WorkerProcesses(write_batch)
        self._backlog = Backlog(self._processes)

    def add(self, found: Found) -> None:
        """Plan a file that `is_plain`. It may be held back until `end_run`."""
        path, entry = found
        folder = path[: -len(entry.name) - 1]
        if folder != self._folder or len(self._entries) >= MOST_FILES or self._bytes >= MOST_BYTES:
            self.end_run()
            self._folder = folder
        self._entries.append(entry)
        self._bytes += entry.content[0].size

    def end_run(self) -> None:
        entries, self._entries, self._bytes = self._entries, [], 0
        if not entries:
            return
        ids = [entry.content[0].id or b"" for entry in entries]
        packs, by_pack = self._index.usable_packs(ids), dict[str, list[Entry]]()
        for chunk_id, entry in zip(ids, entries, strict=True):
            if pack := packs.get(chunk_id):
                by_pack.setdefault(pack, []).append(entry)
                self.planned_bytes += entry.content[0].size
            else:
                self._plan_alone(Found(join(self._folder, entry.name), entry))
        for pack, run in by_pack.items():
            self._plan.add_run(pack, self._folder, run)
            self._processes.expect(len(run))

    def write(self, pack: str, read: ReadChunk | None, alone: Callable[[Found], None]) -> None:
        """Start on the files in one pack. Without `read`, each is handed to `alone`."""
        for folder, entries in self._plan.runs_in(pack):
            folder_fd = None
            with suppress(OSError):
                folder_fd = self._target.folder_fd(folder)
            if read is None or folder_fd is None:
                for entry in entries:
                    alone(Found(join(folder, entry.name), entry))
                continue
            # Laid out as a `Batch`, but with views in place of copies.
            batch = encode((entries, [_content(read, entry) for entry in entries]))
            then = partial(self._take_answer, folder, entries, alone)
            self._backlog.add_job(folder_fd, batch, then)

    def finish(self) -> None:
        """Wait until all that was started is written."""
        self._backlog.finish()

    def close(self) -> None:
        self._processes.close()
        self._backlog.close()

    def _take_answer(
        self,
        folder: bytes,
        entries: list[Entry],
        alone: Callable[[Found], None],
        folder_fd: int,
        answer: bytes,
    ) -> None:
        written, report = decode(answer, Written), self._report
        left = [entries[position] for position in written.left]
        size = sum(entry.content[0].size for entry in entries) - sum(entry.size for entry in left)
        report.files += len(entries) - len(left)
        report.size += size
        report.written_bytes += size
        report.not_set.update(written.not_set)
        self._observer.advance(size)
        for entry in left:
            alone(Found(join(folder, entry.name), entry))


def _content(read: ReadChunk, entry: Entry) -> bytes | memoryview | None:
    try:
        return read(entry.content[0].id or b"")
    except BardError as error:
        if not is_damage(error):
            raise
        return None
