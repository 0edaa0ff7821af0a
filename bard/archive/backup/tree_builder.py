"""A snapshot's tree, stored from the leaves up as its entries come in order."""

from functools import partial

from msgspec.structs import replace

from bard.archive.backup.small_files import SmallFile
from bard.archive.pages import PageWriter
from bard.archive.records import Entry, Gap, Kind, Ref, Type
from bard.archive.report import BackupReport, Observer
from bard.archive.writer import ChunkWriter
from bard.text import printable


class TreeBuilder:
    """Takes folders, entries and gaps in the order of the walk, and counts them."""

    def __init__(self, writer: ChunkWriter, report: BackupReport, observer: Observer) -> None:
        self._report = report
        self._observer = observer
        self._save_page = partial(writer.save, Kind.TREE)
        self._gaps = PageWriter(self._save_page)
        self._root = PageWriter(self._save_page)
        self._open: list[tuple[Entry, PageWriter]] = []

    def open_names(self) -> list[bytes]:
        """The names of the unfinished folders, outermost first."""
        return [entry.name for entry, _ in self._open]

    def begin_folder(self, entry: Entry, name: bytes) -> None:
        self._open.append((replace(entry, name=name), PageWriter(self._save_page)))

    def end_folder(self) -> None:
        entry, pages = self._open.pop()
        self._report.totals.folders += 1
        self._pages().add(replace(entry, content=pages.finish()), entry.name)

    def add(self, entry: Entry, name: bytes, path: bytes) -> None:
        totals = self._report.totals
        totals.folders += entry.type is Type.FOLDER
        totals.files += entry.type is not Type.FOLDER
        totals.size += entry.size
        if entry.unstable:
            totals.unstable += 1
            self._observer.notice(
                f"{printable(path)} kept changing while it was read; its copy may be inconsistent."
            )
        self._pages().add(replace(entry, name=name), name)

    def add_small(self, small: SmallFile, name: bytes) -> None:
        totals = self._report.totals
        totals.files += 1
        totals.size += small.size
        self._pages().add_encoded(small.entry, name)

    def add_gap(self, path: bytes, error: OSError) -> None:
        reason = f"{error.strerror or error}."
        self._gaps.add(Gap(path, reason))
        self._report.gaps += 1
        self._observer.problem(path, reason)

    def finish(self) -> tuple[tuple[Ref, ...], tuple[Ref, ...]]:
        """Store the unfinished folders, and return the refs of the root folder and of the gaps."""
        while self._open:
            self.end_folder()
        return self._root.finish(), self._gaps.finish()

    def _pages(self) -> PageWriter:
        return self._open[-1][1] if self._open else self._root
