"""What the commands that work on snapshots share."""

import json
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from bard.cli.context import open_repository
from bard.errors import BardError
from bard.text import printable
from bard.units import parse_duration_ms, parse_size, plural

if TYPE_CHECKING:
    from bard.archive.archive import Archive
    from bard.archive.records import Snapshot

_LINES_PER_WRITE = 512


class _Amount(click.ParamType):  # type: ignore[type-arg]
    def __init__(self, name: str, parse: Callable[[str], int]) -> None:
        self.name = name
        self._parse = parse

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> int:
        try:
            amount = self._parse(str(value))
        except BardError as error:
            self.fail(str(error), param, ctx)
        return amount or self.fail(f"{value!r} is too small. Write more than zero.", param, ctx)


DURATION_MS = _Amount("duration", parse_duration_ms)
SIZE = _Amount("size", parse_size)

tag_filter = click.option(
    "--tag", "tags", multiple=True, metavar="TAG", help="Only snapshots with this tag. Repeatable."
)
host_filter = click.option("--host", metavar="NAME", help="Only snapshots of this machine.")


@contextmanager
def open_backups(kit: Path | None = None) -> Iterator["Archive"]:
    from bard.archive.archive import open_archive

    with (
        open_repository(kit) as repository,
        open_archive(repository.store, repository.secret, repository.cache_dir) as archive,
    ):
        archive.own_folders = [path for path in (repository.home, repository.cache_dir) if path]
        yield archive


def read_snapshots(
    archive: "Archive", tags: Iterable[str] = (), host: str | None = None
) -> tuple[list["Snapshot"], int]:
    """Those that pass the filters, and how many cannot be read. Each of those gets a message."""
    chosen, unreadable = [], 0
    wanted = set(map(printable, tags))
    for snapshot_id, snapshot in archive.snapshots.each():
        if isinstance(snapshot, BardError):
            unreadable += 1
            click.echo(f"Snapshot {snapshot_id[:8]}: {printable(str(snapshot))}", err=True)
        elif (not wanted or wanted & set(snapshot.tags)) and host in (
            None,
            printable(snapshot.host),
        ):
            chosen.append(snapshot)
    return chosen, unreadable


def fail_if_unreadable(snapshots: int) -> None:
    if snapshots:
        raise BardError(f"{plural(snapshots, 'snapshot')} could not be read; see `bard status`.")


def print_lines(lines: Iterable[str]) -> None:
    """A few at a time, since a snapshot can hold millions."""
    remaining = iter(lines)
    while batch := list(islice(remaining, _LINES_PER_WRITE)):
        sys.stdout.write("\n".join(batch) + "\n")
    sys.stdout.flush()


def json_list_lines(values: Iterable[object]) -> Iterator[str]:
    line = "["
    for position, value in enumerate(values):
        yield line + ("," if position else "")
        line = f"  {json.dumps(value)}"
    yield line
    yield "]"
