import io
import os
import queue
import sys

import pytest

from bard.archive.backup import estimate
from bard.archive.backup.archiver import BackupOptions, backup
from bard.archive.report import Observer
from bard.cli.backup_progress import show_progress
from bard.cli.progress_meter import Meter
from tests.archive.rig import Rig

MIB = 1 << 20


def test_the_rate_and_the_time_left_leave_out_the_time_spent_planning():
    meter = Meter(0)
    assert meter.describe(65) == "1:05 so far"
    meter.total, meter.done = 100 * MIB, 10 * MIB
    assert meter.describe(70) == "10.0 MiB of 100.0 MiB, 2.0 MiB/s, 0:45 left"


def test_a_stall_and_a_total_that_proved_too_low_promise_no_time():
    meter = Meter(0)
    meter.total, meter.done = 100 * MIB, 10 * MIB
    lines = [meter.describe(second) for second in range(1, 31)]
    assert lines[-1] == "10.0 MiB of 100.0 MiB, 0 B/s, 0:30 so far"
    meter.done = 110 * MIB
    assert meter.describe(31) == "110.0 MiB, 5.0 MiB/s, 0:31 so far"
    assert meter.fraction() is None


@pytest.mark.parametrize("is_terminal", [True, False])
def test_only_a_terminal_gets_a_bar_or_pays_for_an_estimate(monkeypatch, is_terminal):
    screen = io.StringIO()
    screen.isatty = lambda: is_terminal
    monkeypatch.setattr(sys, "stderr", screen)
    monkeypatch.setattr(os, "environ", {"TERM": "xterm", "COLUMNS": "80"})
    with show_progress("Restoring", "Not restored") as observer:
        observer.expect(4 * MIB)
        observer.advance(MIB)
        observer.problem(b"[red]a", "Gone.")
    assert "Not restored: [red]a: Gone." in screen.getvalue()
    assert ("1.0 MiB of 4.0 MiB" in screen.getvalue()) is is_terminal is observer.wants_estimate


class Waiting(Observer):
    """Holds a backup at its first file until the estimate has come."""

    wants_estimate = True

    def __init__(self):
        self.told, self.total, self.done = queue.Queue(), None, 0

    def estimate(self, size):
        self.told.put(size)

    def advance(self, size):
        self.total = self.told.get(timeout=240) if self.total is None else self.total
        self.done += size


def test_a_backups_estimate_counts_just_what_it_goes_through(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(estimate, "DELAY_S", 0)
    rig, observer = Rig(), Waiting()
    sizes = {"a": 1, "deep/er/b": 20, "c.tmp": 300, "out/d": 400, "big": 5000, "marked/e": 600}
    for name, size in (sizes | {"marked/.skip": 0}).items():
        rig.write(name, bytes(size))
    os.symlink("deep", "src/link")
    (tmp_path / "single").write_bytes(bytes(100))
    options = BackupOptions(
        excludes=["*.tmp", "out/"], exclude_if_present=[".skip"], exclude_larger_than=1000
    )
    with rig.open() as archive:
        backup(archive, ["src", "single"], options, observer)
    assert observer.total == observer.done == 121
