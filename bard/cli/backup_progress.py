"""What a backup or a restore shows on standard error while it runs."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

import click

from bard.archive.report import Observer
from bard.text import printable

if TYPE_CHECKING:
    from rich.progress import Progress

_MAX_KEPT_PROBLEMS = 1000


class Messages(Observer):
    """Prints every notice and problem, and keeps the first problems for `--json`."""

    def __init__(self, failure: str) -> None:
        self.problems: list[dict[str, str]] = []
        self._failure = failure

    def notice(self, message: str) -> None:
        click.echo(message, err=True)

    def problem(self, path: bytes, reason: str) -> None:
        self.notice(f"{self._failure}: {printable(path)}: {printable(reason)}")
        if len(self.problems) < _MAX_KEPT_PROBLEMS:
            self.problems.append({"path": printable(path), "reason": reason})


class _Bar(Messages):
    def __init__(self, failure: str, activity: str, progress: "Progress") -> None:
        super().__init__(failure)
        self._progress = progress
        self._task = progress.add_task(activity, total=None)

    def expect(self, size: int) -> None:
        self._progress.update(self._task, total=size)

    def advance(self, size: int) -> None:
        self._progress.advance(self._task, size)

    def notice(self, message: str) -> None:
        self._progress.console.out(message, highlight=False)


@contextmanager
def watching(activity: str, failure: str) -> Iterator[Messages]:
    """An observer with a bar on a terminal, and with messages only elsewhere."""
    if not sys.stderr.isatty():
        yield Messages(failure)
        return
    from rich import progress
    from rich.console import Console

    with progress.Progress(
        progress.TextColumn("{task.description}"),
        progress.BarColumn(),
        progress.FileSizeColumn(),
        progress.TransferSpeedColumn(),
        progress.TimeElapsedColumn(),
        progress.TaskProgressColumn(),
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=False,
        refresh_per_second=5,
    ) as bars:
        yield _Bar(failure, activity, bars)
