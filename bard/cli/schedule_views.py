"""Sources and schedules as tables, for `status` and `schedule list`."""

import time
from collections.abc import Sequence
from datetime import datetime
from typing import TYPE_CHECKING

from bard.text import aligned
from bard.units import format_duration

if TYPE_CHECKING:
    from bard.home.status import ScheduleStatus, SourceStatus

_SHOWN_PATHS = 3


def _ms_until(moment: str) -> float:
    return 1000 * (datetime.fromisoformat(moment).timestamp() - time.time())


def _ago(moment: str | None) -> str:
    return f"{format_duration(max(0, -_ms_until(moment)))} ago" if moment else "never"


def _paths(paths: Sequence[str]) -> str:
    return " ".join(paths[:_SHOWN_PATHS]) + " ..." * (len(paths) > _SHOWN_PATHS)


def source_table(sources: Sequence["SourceStatus"]) -> list[str]:
    rows = [(one.host, _ago(one.last_complete), one.state, _paths(one.paths)) for one in sources]
    return aligned([("Host", "Last complete", "State", "Source"), *rows]) if rows else []


def schedule_table(schedules: Sequence["ScheduleStatus"]) -> list[str]:
    rows = []
    for schedule in schedules:
        for job in schedule.jobs:
            wait_ms = _ms_until(job.next)
            due = f"in {format_duration(wait_ms)}" if wait_ms >= 1000 else "now"
            paths = _paths(schedule.paths) if job.kind == "backup" else ""
            due = "-" if job.outcome == "running" else due
            rows.append((schedule.name, job.kind, _ago(job.last), job.outcome or "-", due, paths))
    return aligned([("Schedule", "Job", "Last", "Outcome", "Next", "Paths"), *rows]) if rows else []
