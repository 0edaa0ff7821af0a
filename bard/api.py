"""bard's Python API. Import these names from `bard`; docs/python-api.md describes them."""

import os
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Literal, get_args

from bard.archive import backup as archiving
from bard.archive import records
from bard.archive import restore as restoring
from bard.archive.archive import Archive, open_archive
from bard.archive.report import Observer
from bard.archive.target import Overwrite
from bard.client.home import Home, default_path
from bard.errors import BardError
from bard.node import repository

StrPath = str | os.PathLike[str]

_MAX_MESSAGES = 1000


@dataclass(frozen=True)
class Snapshot:
    id: str
    sequence: int
    time: datetime  # in UTC; for display, since `sequence` gives the order
    host: str
    paths: tuple[str, ...]
    tags: tuple[str, ...]
    files: int
    size: int
    complete: bool


@dataclass(frozen=True)
class Problem:
    """A path that was not saved, or not restored."""

    path: str
    reason: str


@dataclass(frozen=True)
class BackupResult:
    snapshot: Snapshot
    new_files: int
    changed_files: int
    unchanged_files: int
    stored_bytes: int
    problems: tuple[Problem, ...]  # the first 1,000, like `notices`
    notices: tuple[str, ...]


@dataclass(frozen=True)
class RestoreResult:
    snapshot: Snapshot
    files: int
    size: int
    skipped: int
    not_set: dict[str, int]  # what could not be set, such as "owner", and on how many paths
    notices: tuple[str, ...]


class RestoreIncomplete(BardError):
    """Some paths could not be restored. The others were."""

    def __init__(self, failed: int, problems: Sequence[Problem], result: RestoreResult) -> None:
        first = problems[0]
        super().__init__(
            f"{failed} of the paths could not be restored. {first.path}: {first.reason}"
        )
        self.problems = tuple(problems)
        self.result = result


class _Collector(Observer):
    def __init__(self) -> None:
        self.problems: list[Problem] = []
        self.notices: list[str] = []

    def notice(self, message: str) -> None:
        if len(self.notices) < _MAX_MESSAGES:
            self.notices.append(message)

    def problem(self, path: bytes, reason: str) -> None:
        if len(self.problems) < _MAX_MESSAGES:
            self.problems.append(Problem(os.fsdecode(path), reason))


class Backups:
    """One member's backups, for use on the thread that opened them."""

    def __init__(self, archive: Archive) -> None:
        self._archive = archive

    def backup(
        self,
        *paths: StrPath,
        exclude: Sequence[str] = (),
        exclude_caches: bool = False,
        one_file_system: bool = False,
        tags: Sequence[str] = (),
        force: bool = False,
    ) -> BackupResult:
        """Save `paths` as a new snapshot. If some cannot be read, it is not `complete`."""
        heard = _Collector()
        options = archiving.BackupOptions(
            excludes=_many(exclude),
            tags=_many(tags),
            force=force,
            exclude_caches=exclude_caches,
            one_file_system=one_file_system,
        )
        report = archiving.backup(
            self._archive, [os.fspath(path) for path in paths], options, heard
        )
        assert report.snapshot is not None
        return BackupResult(
            _public(report.snapshot),
            report.new_files,
            report.changed_files,
            report.unchanged_files,
            report.stored_bytes,
            tuple(heard.problems),
            tuple(heard.notices),
        )

    def snapshots(self) -> list[Snapshot]:
        """Oldest first."""
        found = []
        for _, snapshot in self._archive.snapshots.each():
            if isinstance(snapshot, BardError):
                raise snapshot
            found.append(_public(snapshot))
        return found

    def restore(
        self,
        snapshot: Snapshot | str,
        target: StrPath,
        *,
        include: Sequence[str] = (),
        overwrite: Literal["always", "if-changed", "if-newer", "never"] = "always",
    ) -> RestoreResult:
        """`snapshot` may be "latest" or the start of an id. Raises `RestoreIncomplete` after
        restoring the rest, if some paths fail.
        """
        if overwrite not in get_args(Overwrite):
            raise ValueError(f"overwrite must be one of {', '.join(get_args(Overwrite))}.")
        archive, heard = self._archive, _Collector()
        chosen = archive.snapshots.find(snapshot if isinstance(snapshot, str) else snapshot.id)
        report = restoring.restore(archive, chosen, Path(target), _many(include), heard, overwrite)
        result = RestoreResult(
            _public(chosen),
            report.files,
            report.size,
            report.skipped,
            dict(report.not_set),
            tuple(heard.notices),
        )
        if report.failed:
            raise RestoreIncomplete(report.failed, heard.problems, result)
        return result


def open_home(home: StrPath | None = None) -> AbstractContextManager[Backups]:
    """Through the member's own node, which must be running. The default is the command line's."""
    path = Path(home or os.environ.get("BARD_HOME") or default_path())
    return _open(repository.open_home(Home(path)))


def open_kit(
    kit: StrPath, peers: Sequence[str] = (), passphrase: str | None = None
) -> AbstractContextManager[Backups]:
    """For reading only, with no home and no node. `peers` are further `HOST:PORT` addresses."""
    return _open(repository.open_kit(Path(kit), _many(peers), passphrase))


@contextmanager
def _open(opening: AbstractContextManager[repository.Repository]) -> Iterator[Backups]:
    with opening as opened, open_archive(opened.store, opened.secret, opened.cache_dir) as archive:
        archive.own_folders = [path for path in (opened.home, opened.cache_dir) if path]
        yield Backups(archive)


def _many(values: Sequence[str]) -> Sequence[str]:
    """A lone string is one value, and not a list of its characters."""
    return [values] if isinstance(values, str) else values


def _public(snapshot: records.Snapshot) -> Snapshot:
    return Snapshot(
        id=snapshot.id,
        sequence=snapshot.sequence,
        time=datetime.fromtimestamp(snapshot.time[0], UTC).replace(
            microsecond=snapshot.time[1] // 1000
        ),
        host=os.fsdecode(snapshot.host),
        paths=tuple(os.fsdecode(source.path) or "." for source in snapshot.sources),
        tags=snapshot.tags,
        files=snapshot.totals.files,
        size=snapshot.totals.size,
        complete=not snapshot.gaps,
    )
