"""The Python API. Import these names from `bard`; see docs/reference/python-api.md."""

import os
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Literal, get_args

from bard.archive import records
from bard.archive.archive import Archive
from bard.archive.backup import archiver as archiving
from bard.archive.backup.capture import Reread
from bard.archive.report import Observer
from bard.archive.restore import restorer as restoring
from bard.archive.restore.target import Overwrite
from bard.archive.snapshots import describe_doubt, doubtful_ids
from bard.client import repository
from bard.client.backup import make_backup
from bard.client.snapshots import Filter, resolve_snapshot
from bard.errors import BardError
from bard.home.folder import Home, default_path

StrPath = str | os.PathLike[str]

_MAX_MESSAGES = 1000


@dataclass(frozen=True)
class Snapshot:
    """One backup. It is `complete` if every path could be read."""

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
    hollow: bool = False  # it lost most of what its predecessor had


@dataclass(frozen=True)
class RestoreResult:
    snapshot: Snapshot
    files: int
    size: int
    skipped: int
    not_set: dict[str, int]  # what could not be set, such as "owner", and on how many paths
    notices: tuple[str, ...]


@dataclass(frozen=True)
class Doubt:
    """There may be snapshots that are not listed."""

    unheard: tuple[str, ...]  # the members who must come back to settle it
    snapshot_ids: tuple[str, ...]  # of those that were found in part; there may be others
    message: str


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
    """Keeps the first notices and problems, for the result."""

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
        reread: Literal["auto", "always", "never"] = "auto",
    ) -> BackupResult:
        """Save `paths` as a new snapshot. If some cannot be read, it is not `complete`."""
        if reread not in get_args(Reread):
            raise ValueError(f"reread must be one of {', '.join(get_args(Reread))}.")
        collected = _Collector()
        options = archiving.BackupOptions(
            excludes=_as_sequence(exclude),
            tags=_as_sequence(tags),
            force=force,
            exclude_caches=exclude_caches,
            one_file_system=one_file_system,
            reread=reread,
        )
        report = make_backup(self._archive, [os.fspath(path) for path in paths], options, collected)
        assert report.snapshot is not None
        return BackupResult(
            _public(report.snapshot),
            report.new_files,
            report.changed_files,
            report.unchanged_files,
            report.stored_bytes,
            tuple(collected.problems),
            tuple(collected.notices),
            report.is_hollow,
        )

    def doubt(self) -> Doubt | None:
        """Say why `snapshots` may be incomplete, or return None.

        Ask before listing, since a doubt can clear in between.
        """
        if not (doubt := self._archive.snapshots.doubt()):
            return None
        return Doubt(doubt.unheard, tuple(doubtful_ids(doubt)), describe_doubt(doubt))

    def snapshots(self) -> list[Snapshot]:
        """List the snapshots, oldest first. `doubt` says whether there may be more."""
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
        hosts: Sequence[str] = (),
        paths: Sequence[str] = (),
        tags: Sequence[str] = (),
    ) -> RestoreResult:
        """Write a snapshot's files into the folder `target`.

        `snapshot` may be the start of an id, or "latest", which `hosts`, `paths` and `tags` narrow.
        If "latest" may not be the newest, the first notice says so. If some paths fail, it restores
        the rest and then raises `RestoreIncomplete`.
        """
        if overwrite not in get_args(Overwrite):
            raise ValueError(f"overwrite must be one of {', '.join(get_args(Overwrite))}.")
        archive, collected = self._archive, _Collector()
        wanted = snapshot if isinstance(snapshot, str) else snapshot.id
        only = Filter(*map(_as_sequence, (hosts, paths, tags)))
        name, doubt = resolve_snapshot(archive, wanted, only)
        if doubt:
            collected.notice(describe_doubt(doubt))
        chosen = archive.snapshots.fetch(name)
        report = restoring.restore(
            archive, chosen, Path(target), _as_sequence(include), collected, overwrite
        )
        result = RestoreResult(
            _public(chosen),
            report.files,
            report.size,
            report.skipped,
            dict(report.not_set),
            tuple(collected.notices),
        )
        if report.failed:
            raise RestoreIncomplete(report.failed, collected.problems, result)
        return result


def open_home(home: StrPath | None = None) -> AbstractContextManager[Backups]:
    """Open a member's backups through its own node, which must be running.

    The default home is the command line's: $BARD_HOME, else ~/.local/share/bard.
    """
    path = Path(home or os.environ.get("BARD_HOME") or default_path())
    return _open(repository.open_home(Home(path)))


def open_kit(
    kit: StrPath, peers: Sequence[str] = (), passphrase: str | None = None
) -> AbstractContextManager[Backups]:
    """Open a member's backups for reading, with its recovery kit and no home or node.

    `peers` are `HOST:PORT` addresses to try besides those in the kit.
    """
    return _open(repository.open_kit(Path(kit), _as_sequence(peers), passphrase))


@contextmanager
def _open(opening: AbstractContextManager[repository.Repository]) -> Iterator[Backups]:
    with opening as opened, opened.open_archive() as archive:
        yield Backups(archive)


def _as_sequence(values: Sequence[str]) -> Sequence[str]:
    """Wrap a lone string, so that it is not taken for a list of its characters."""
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
