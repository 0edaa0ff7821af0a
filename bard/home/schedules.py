"""A home's schedules, the record of their runs, and what is due.

Times are by the wall clock, so a run that fell into a sleep or a shutdown is due at once.
"""

import fcntl
import json
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Literal, NamedTuple, TypeVar

import msgspec
from msgspec import Struct

from bard.errors import BardError, UnknownVersion
from bard.home.folder import Home, replace_private
from bard.text import read_text

VERSION = 1
_FIRST_RETRY_MS = 10_000
_LAST_RETRY_MS = 3_600_000

Kind = Literal["backup", "retention", "check"]
T = TypeVar("T")


class Schedule(Struct, frozen=True, kw_only=True):
    """One regular backup, as the arguments of the commands that make it."""

    name: str
    every_ms: int
    added_ms: int
    folder: str  # where it was added
    needs_folder: bool  # its arguments are relative to that
    paths: list[str]
    backup: list[str]
    keep: list[str]  # no retention if it is empty
    host: str | None = None
    check_every_ms: int  # 0 for never
    check_sample: str
    ping: str | None = None

    @property
    def tag(self) -> str:
        """What its snapshots are tagged with. Its retention touches no others."""
        return f"schedule:{self.name}"


class Run(Struct, frozen=True):
    """The latest run of one job."""

    began_ms: int
    outcome: Literal["running", "ok", "incomplete", "failed"]
    message: str = ""
    failures: int = 0  # in a row
    ended_ms: int = 0
    next_prune_ms: int = 0  # of a retention: no prune before then
    is_prune_owed: bool = False


class Job(NamedTuple):
    """One of the things that a schedule does."""

    schedule: Schedule
    kind: Kind
    last: Run | None
    due_ms: int

    @property
    def key(self) -> str:
        return run_key(self.schedule, self.kind)


def run_key(schedule: Schedule, kind: Kind) -> str:
    """A check covers every backup, so all schedules share its record."""
    return kind if kind == "check" else f"{schedule.name}/{kind}"


def _due_ms(last: Run, every_ms: int, now_ms: int) -> int:
    if last.outcome == "running" or max(last.began_ms, last.ended_ms) > now_ms + 60_000:
        return min(now_ms, last.began_ms)  # it was cut off, or the clock has been set back
    if last.outcome != "failed":
        return last.began_ms + every_ms
    pause_ms = min(_FIRST_RETRY_MS << min(last.failures - 1, 16), _LAST_RETRY_MS, every_ms)
    return last.ended_ms + pause_ms


def jobs_of(schedule: Schedule, runs: Mapping[str, Run], now_ms: int) -> Iterator[Job]:
    """Yield a schedule's jobs, in the order in which they run."""
    backup, every_ms = runs.get(run_key(schedule, "backup")), schedule.every_ms
    backup_ms = _due_ms(backup, every_ms, now_ms) if backup else min(now_ms, schedule.added_ms)
    yield Job(schedule, "backup", backup, backup_ms)
    if schedule.keep:
        # It follows each backup that was saved, so that failing backups never thin the old ones.
        last, due_ms = runs.get(run_key(schedule, "retention")), max(backup_ms, now_ms + 1)
        if backup and backup.outcome in ("ok", "incomplete"):
            if last is None or last.began_ms < backup.ended_ms:
                due_ms = min(now_ms, backup.ended_ms)
            elif last.outcome != "ok":
                due_ms = _due_ms(last, every_ms, now_ms)
        yield Job(schedule, "retention", last, due_ms)
    if every_ms := schedule.check_every_ms:
        last = runs.get("check")
        first_ms = min(now_ms, schedule.added_ms) + every_ms
        yield Job(schedule, "check", last, _due_ms(last, every_ms, now_ms) if last else first_ms)


def _read(path: Path, kind: type[dict[str, T]], remedy: str) -> dict[str, T]:
    if not os.path.lexists(path):
        return {}
    try:
        document = json.loads(read_text(path))
        if (version := document["version"]) != VERSION:
            raise UnknownVersion(f"file {path.name}", version)
        return msgspec.convert(document["entries"], kind)
    except (ValueError, TypeError, KeyError, msgspec.ValidationError) as error:
        raise BardError(f"{path} is damaged ({error}). {remedy}") from None


def _write(path: Path, entries: Mapping[str, Struct]) -> None:
    document = {"version": VERSION, "entries": msgspec.to_builtins(entries)}
    replace_private(path, json.dumps(document, indent=2).encode() + b"\n")


def read_schedules(path: Path) -> dict[str, Schedule]:
    return _read(path, dict[str, Schedule], "Delete it, and add the schedules again.")


def read_runs(path: Path) -> dict[str, Run]:
    """The record of runs. One that is damaged counts as empty, which only makes all due."""
    try:
        return _read(path, dict[str, Run], "")
    except BardError:
        return {}


@contextmanager
def editing(home: Home) -> Iterator[tuple[dict[str, Schedule], dict[str, Run]]]:
    """Lock, read and write back the schedules and their runs."""
    with home.schedules_file.with_suffix(".lock").open("a") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        schedules, runs = read_schedules(home.schedules_file), read_runs(home.runs_file)
        before = dict(schedules)
        yield schedules, runs
        wanted = {job.key for one in schedules.values() for job in jobs_of(one, runs, 0)}
        _write(home.runs_file, {key: run for key, run in runs.items() if key in wanted})
        if schedules != before:
            _write(home.schedules_file, schedules)


def is_running(home: Home) -> bool:
    """Whether some process is running this home's schedules."""
    try:
        with home.runs_lock_file.open("rb") as lock:
            fcntl.flock(lock, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except OSError as error:
        return isinstance(error, BlockingIOError)
    return False
