"""What a long command shows on standard error while it runs."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

import click

from bard.archive.report import Observer
from bard.cli.progress_meter import Meter
from bard.text import printable

if TYPE_CHECKING:
    from rich.console import Console, RenderableType

_MAX_KEPT_PROBLEMS = 1000
_BAR_WIDTH = 40
_FIGURES_WIDTH = 50  # enough for most, so that the bar keeps its length


class MessagePrinter(Observer):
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


class _ProgressBar(MessagePrinter):
    wants_estimate = True

    def __init__(self, failure: str, activity: str, console: "Console") -> None:
        super().__init__(failure)
        self._activity = activity
        self._console = console
        self._meter = Meter(time.monotonic())

    def expect(self, size: int) -> None:
        self._meter.total = self._meter.done + size

    def estimate(self, size: int) -> None:
        self._meter.total = size

    def advance(self, size: int) -> None:
        self._meter.done += size

    def notice(self, message: str) -> None:
        self._console.out(message, highlight=False)

    def draw(self) -> "RenderableType":
        """One line. On a narrow terminal the bar gives way to the figures."""
        from rich.progress_bar import ProgressBar
        from rich.table import Table

        figures, part = self._meter.describe(time.monotonic()), self._meter.fraction()
        room = self._console.width - len(self._activity) - max(len(figures), _FIGURES_WIDTH) - 3
        bar = ProgressBar(None if part is None else 1, part or 0, min(room, _BAR_WIDTH))
        line = Table.grid(padding=(0, 1))
        line.add_row(self._activity, *([bar] if room >= 5 else []), figures)
        return line


@contextmanager
def show_progress(activity: str, failure: str) -> Iterator[MessagePrinter]:
    """Yield an observer that prints messages, and on a terminal a bar.

    `activity` labels the bar, and `failure` begins the line about each path that fails.
    """
    if not sys.stderr.isatty():
        yield MessagePrinter(failure)
        return
    from rich.console import Console
    from rich.live import Live

    console = Console(stderr=True)
    bar = _ProgressBar(failure, activity, console)
    with Live(
        get_renderable=bar.draw,
        console=console,
        transient=True,
        redirect_stdout=False,
        refresh_per_second=5,
    ):
        yield bar
