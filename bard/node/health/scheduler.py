"""Starts `bard schedule run` whenever something is due."""

import asyncio
import logging

from bard.home import schedule_status, schedules
from bard.home.folder import Home
from bard.home.status import ScheduleStatus
from bard.home.watched_file import WatchedFile
from bard.node.health.children import run_child
from bard.storage.host import wall_ms

_TICK_S = 1.0  # short, since a timer stands still while the machine sleeps
_PAUSE_S = 30.0  # after a run that could not even record its failure

log = logging.getLogger(__name__)


class Scheduler:
    def __init__(self, home: Home) -> None:
        self._home = home
        self.schedules = WatchedFile(
            home.schedules_file, schedules.read_schedules, dict[str, schedules.Schedule]()
        )
        self._runs = WatchedFile(home.runs_file, schedules.read_runs, dict[str, schedules.Run]())
        self._failure = ""

    @property
    def trouble(self) -> str:
        """Why no schedule can run, if none can."""
        return self.schedules.trouble or self._failure

    def report(self) -> tuple[ScheduleStatus, ...]:
        if not (known := self.schedules.get()):
            return ()
        is_running = schedules.is_running(self._home)
        return tuple(schedule_status.report(known, self._runs.get(), is_running, wall_ms()))

    def _is_due(self) -> bool:
        now_ms, known = wall_ms(), self.schedules.get().values()
        jobs = (job for one in known for job in schedules.jobs_of(one, self._runs.get(), now_ms))
        return any(job.due_ms <= now_ms for job in jobs)

    async def run(self) -> None:
        while True:
            await asyncio.sleep(_TICK_S)
            if not self._is_due():
                self._failure = ""
            elif not schedules.is_running(self._home):
                await self._run_once()

    async def _run_once(self) -> None:
        before, home = self._runs.get(), str(self._home.path.absolute())
        try:
            code, messages = await run_child("bard", "--home", home, "schedule", "run")
        except OSError as error:
            code, messages = 1, f"{error.strerror}."
        if code:
            log.warning("Schedules: %s", messages)
        is_recorded = self._runs.get() != before and code >= 0
        self._failure = "" if is_recorded or not code else f"The schedules cannot run. {messages}"
        if self._failure:
            await asyncio.sleep(_PAUSE_S)
