"""Reports on a home's schedules, for `status` and `schedule list` alike."""

from collections.abc import Iterator, Mapping, Sequence

from bard.home.schedules import Job, Run, Schedule, jobs_of
from bard.home.status import JobStatus, ScheduleStatus
from bard.text import printable
from bard.units import format_time

# One failure is often only a machine that has just woken, and the retry follows within seconds.
FAILURES_TO_REPORT = 2


def _job_status(job: Job, is_running: bool) -> JobStatus:
    last, outcome = job.last, job.last.outcome if job.last else None
    return JobStatus(
        kind=job.kind,
        last=format_time(last.began_ms) if last else None,
        outcome="interrupted" if outcome == "running" and not is_running else outcome,
        message=printable(last.message) if last else "",
        failures=last.failures if last else 0,
        next=format_time(job.due_ms),
    )


def report(
    schedules: Mapping[str, Schedule], runs: Mapping[str, Run], is_running: bool, now_ms: int
) -> Iterator[ScheduleStatus]:
    for name, schedule in sorted(schedules.items()):
        jobs = [_job_status(job, is_running) for job in jobs_of(schedule, runs, now_ms)]
        yield ScheduleStatus(
            name=name,
            paths=list(map(printable, schedule.paths)),
            every_ms=schedule.every_ms,
            last=jobs[0].last,
            outcome=jobs[0].outcome,
            next=jobs[0].next,
            jobs=jobs,
        )


def failures(schedules: Sequence[ScheduleStatus], least: int = 1) -> dict[str, str]:
    """A sentence for each job that has failed so often in a row, by a key for the job."""
    found = {}
    for schedule, job in ((one, job) for one in schedules for job in one.jobs):
        if job.failures >= least:
            what = (
                "The scheduled check"
                if job.kind == "check"
                else f"The {job.kind} of schedule {schedule.name}"
            )
            key = job.kind if job.kind == "check" else f"{schedule.name}/{job.kind}"
            found[key] = f"{what} has failed, and is tried again. {job.message}"
    return found
