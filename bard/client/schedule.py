"""Adds and removes schedules, and runs what is due.

Each step is a `bard` command in a process of its own, so it behaves just as it would by hand.
"""

import fcntl
import json
import os
import re
import subprocess
import sys
import tempfile
import threading
import time
import urllib.request
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from http.client import HTTPException
from typing import Any, NamedTuple

from msgspec.structs import replace

from bard.errors import BardError
from bard.home.folder import Home
from bard.home.schedules import (
    Job,
    Run,
    Schedule,
    editing,
    jobs_of,
    read_runs,
    read_schedules,
    run_key,
)
from bard.storage.host import wall_ms
from bard.text import join_names, printable
from bard.units import plural

_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9._-]{0,63}")
_PRUNE_SPACING = 20  # times as long as the last one took, so that pruning takes 5% at most
_PING_S = 10.0
_MESSAGE_BYTES = 600
_LOCK_TRIES = 5  # `is_running` holds the lock for a moment


class Busy(BardError):
    """Another process is running this home's schedules."""


def add(home: Home, schedule: Schedule, replaces: bool) -> None:
    home.require_backups()
    if not _NAME.fullmatch(schedule.name):
        raise BardError(
            f"{schedule.name!r} cannot name a schedule. Use letters, digits, . _ and -, and put "
            "the name before the paths."
        )
    if schedule.ping is not None and not re.fullmatch(r"https?://[!-~]+", schedule.ping):
        raise BardError("--ping takes a URL that begins with https:// or http://.")
    with editing(home) as (schedules, runs):
        if schedule.name in schedules and not replaces:
            raise BardError(
                f"There is a schedule {schedule.name} already. Add --replace to change it."
            )
        schedules[schedule.name] = schedule
        runs.pop(run_key(schedule, "backup"), None)


def _require(name: str, schedules: dict[str, Schedule]) -> None:
    if name not in schedules:
        known = f"There are {join_names(sorted(schedules))}." if schedules else "There are none."
        raise BardError(f"There is no schedule {name!r}. {known}")


def remove(home: Home, name: str) -> None:
    home.require_backups()
    with editing(home) as (schedules, _):
        _require(name, schedules)
        del schedules[name]


class _Result(NamedTuple):
    code: int
    report: dict[str, Any]
    message: str  # the end of what it said


@contextmanager
def _only_runner(home: Home) -> Iterator[int]:
    """Hold the lock that keeps runs from overlapping. Yields its descriptor."""
    with home.runs_lock_file.open("a") as lock:
        for _ in range(_LOCK_TRIES):
            with suppress(BlockingIOError):
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                break
            time.sleep(0.05)
        else:
            raise Busy("Another run is under way, and does what is due.")
        yield lock.fileno()


def run_due(home: Home, forced: str | None = None) -> Iterator[tuple[Job, Run]]:
    """Run each job that is due once, and yield how it went. `forced` backs up even if not due."""
    home.require_backups()
    if forced is not None:
        _require(forced, read_schedules(home.schedules_file))
    pings, done = [], set[str]()
    with _only_runner(home) as lock:
        runner = _Runner(home, lock)
        while job := _next_job(home, done, forced):
            done.add(job.key)
            yield job, runner.run(job)
            if job.schedule.ping and job.kind != "check" and _went_well(home, job):
                pings.append(_start_ping(job.schedule.ping))
    deadline = time.monotonic() + _PING_S
    for thread in pings:
        thread.join(max(0, deadline - time.monotonic()))


def _next_job(home: Home, done: set[str], forced: str | None) -> Job | None:
    """Read the files again each time, since a schedule may be removed while another runs."""
    now_ms, runs = wall_ms(), read_runs(home.runs_file)
    schedules = read_schedules(home.schedules_file).values()
    jobs = [
        job for one in schedules if forced in (None, one.name) for job in jobs_of(one, runs, now_ms)
    ]
    due = [
        job
        for job in jobs
        if job.key not in done and (job.due_ms <= now_ms or (forced and job.kind == "backup"))
    ]
    return min(due, key=lambda job: job.kind == "check", default=None)


def _went_well(home: Home, job: Job) -> bool:
    """Whether this job ends a run in which the backup was complete and nothing failed."""
    runs = read_runs(home.runs_file)
    last, own = runs.get(run_key(job.schedule, "backup")), runs.get(job.key)
    is_last = job.kind == ("retention" if job.schedule.keep else "backup")
    return is_last and all(one is not None and one.outcome == "ok" for one in (last, own))


def _start_ping(url: str) -> threading.Thread:
    """Tell an outside monitor. If that fails, the monitor's own alarm is the report."""

    def ping() -> None:
        with suppress(OSError, ValueError, HTTPException):
            urllib.request.urlopen(url, timeout=_PING_S).close()

    thread = threading.Thread(target=ping, daemon=True)
    thread.start()
    return thread


class _Runner:
    """Runs single jobs, and records each before and after."""

    def __init__(self, home: Home, lock: int) -> None:
        self._home = home
        self._lock = lock

    def run(self, job: Job) -> Run:
        run = replace(job.last or Run(0, "ok"), began_ms=wall_ms(), outcome="running")
        self._record(job, run)
        steps = {"backup": self._back_up, "retention": self._thin_out, "check": self._check}
        try:
            run = replace(steps[job.kind](job.schedule, run), failures=0)
        except BardError as error:
            run = replace(run, outcome="failed", message=str(error), failures=run.failures + 1)
        self._record(job, run := replace(run, ended_ms=wall_ms()))
        return run

    def _record(self, job: Job, run: Run) -> None:
        with editing(self._home) as (_, runs):
            runs[job.key] = run

    def _bard(self, command: str, *arguments: str, folder: str = "/") -> _Result:
        """Run a command, which keeps the lock even if we are killed. Raises if it fails."""
        home = str(self._home.path.absolute())
        words = [sys.executable, "-P", "-m", "bard", "--home", home, command, "--json", *arguments]
        try:
            with tempfile.TemporaryFile() as messages:
                done = subprocess.run(
                    words,
                    cwd=folder,
                    stdin=subprocess.DEVNULL,
                    stdout=subprocess.PIPE,
                    stderr=messages,
                    pass_fds=[self._lock],
                )
                messages.seek(max(0, messages.seek(0, os.SEEK_END) - _MESSAGE_BYTES))
                message = printable(b" ".join(messages.read().split()))
        except OSError as error:
            raise BardError(f"Cannot run it in {printable(folder)}: {error.strerror}.") from None
        report = {}
        with suppress(ValueError):
            report = json.loads(done.stdout)
        if done.returncode not in (0, 3):
            problems = [one for one in report.get("problems", ()) if isinstance(one, str)]
            fate = f"`bard {command}` ended with {done.returncode}. Run it to see why."
            raise BardError(" ".join(problems[:2]) or message or fate)
        return _Result(done.returncode, report, message)

    def _back_up(self, schedule: Schedule, run: Run) -> Run:
        folder = schedule.folder if schedule.needs_folder or os.path.isdir(schedule.folder) else "/"
        arguments = (*schedule.backup, f"--tag={schedule.tag}", "--", *schedule.paths)
        code, report, message = self._bard("backup", *arguments, folder=folder)
        saved = f"Saved snapshot {report.get('id', '')[:8]}. {message}".strip()
        return replace(run, outcome="incomplete" if code else "ok", message=saved)

    def _thin_out(self, schedule: Schedule, run: Run) -> Run:
        only = (f"--tag={schedule.tag}", f"--host={schedule.host or os.uname().nodename}")
        _, report, message = self._bard("forget", *only, *schedule.keep)
        removed = len(report.get("removed", ()))
        said = f"Forgot {plural(removed, 'snapshot')}. {message}".strip()
        is_owed = run.is_prune_owed or removed > 0 or run.failures > 0
        run = replace(run, outcome="ok", message=said, is_prune_owed=is_owed)
        began_ms = wall_ms()
        if is_owed and not began_ms < run.next_prune_ms < began_ms + 7 * 86_400_000:
            self._bard("prune")
            pause_ms = min(_PRUNE_SPACING * (wall_ms() - began_ms), 86_400_000)
            run = replace(run, is_prune_owed=False, next_prune_ms=wall_ms() + pause_ms)
        return run

    def _check(self, schedule: Schedule, run: Run) -> Run:
        code, report, _ = self._bard("check", f"--read-data-subset={schedule.check_sample}")
        remark = " `bard check` has remarks." if code else ""
        checked = f"Checked {plural(report.get('objects', 0), 'object')}.{remark}"
        return replace(run, outcome="ok", message=checked)
