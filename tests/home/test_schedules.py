"""What is due, and when."""

import pytest

from bard.home.schedules import Run, Schedule, jobs_of

HOUR_MS = 3_600_000
NOW_MS = 1000 * HOUR_MS
HOURLY = Schedule(
    name="s",
    every_ms=HOUR_MS,
    added_ms=NOW_MS - 5 * HOUR_MS,
    folder="/",
    needs_folder=False,
    paths=["/a"],
    backup=[],
    keep=["--keep-last=2"],
    check_every_ms=24 * HOUR_MS,
    check_sample="2%",
)


def ran(ago_ms, outcome="ok", failures=0):
    return Run(NOW_MS - ago_ms - 1, outcome, "", failures, NOW_MS - ago_ms)


@pytest.mark.parametrize(
    ("backup", "retention", "due"),
    [
        (None, None, ["backup"]),
        (ran(9000), None, ["retention"]),
        (ran(9000), ran(1000), []),
        (ran(9000, "incomplete"), ran(HOUR_MS), ["retention"]),
        (ran(9 * HOUR_MS), ran(9 * HOUR_MS - 5), ["backup"]),  # the machine slept
        (ran(-9 * HOUR_MS), ran(-9 * HOUR_MS - 5), ["backup"]),  # its clock was set back
        (ran(1000, "running"), None, ["backup"]),  # it was killed
        (ran(9000, "failed", 1), ran(9 * HOUR_MS), []),
        (ran(11_000, "failed", 1), ran(9 * HOUR_MS), ["backup"]),
        (ran(11_000, "failed", 2), None, []),
        (ran(HOUR_MS, "failed", 500), None, ["backup"]),
        (ran(20_000), ran(11_000, "failed", 1), ["retention"]),
    ],
)
def test_what_is_due(backup, retention, due):
    runs = {key: run for key, run in {"s/backup": backup, "s/retention": retention}.items() if run}
    assert [job.kind for job in jobs_of(HOURLY, runs, NOW_MS) if job.due_ms <= NOW_MS] == due
