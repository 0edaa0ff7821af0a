"""What the commands that work on snapshots share."""

import json
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import wraps
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from bard.cli.context import NEEDS_ATTENTION, open_repository
from bard.errors import BardError
from bard.text import printable
from bard.units import parse_duration_ms, plural

if TYPE_CHECKING:
    from bard.archive.archive import Archive
    from bard.archive.records import Snapshot
    from bard.client.snapshots import Filter, Selection
    from bard.doubt import Doubt

_LINES_PER_WRITE = 512


class _Amount(click.ParamType):  # type: ignore[type-arg]
    """An option's value with a unit, above zero."""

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


class Spelled(click.ParamType):  # type: ignore[type-arg]
    """An option's value, read by a function of `bard.client.spellings` once there is one."""

    def __init__(self, name: str, parser: str) -> None:
        self.name = name
        self._parser = parser

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        from bard.client import spellings

        try:
            return getattr(spellings, self._parser)(value)
        except BardError as error:
            self.fail(str(error), param, ctx)


def filter_options(*host_flags: str) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Adds --host, --path and --tag, passed together as the `Filter` named `only`."""

    def decorate(command: Callable[..., None]) -> Callable[..., None]:
        @click.option(
            "--host",
            *host_flags,
            multiple=True,
            metavar="NAME",
            help="Only snapshots of this machine. If repeated, of any of them.",
        )
        @click.option(
            "--path",
            "source",
            multiple=True,
            metavar="PATH",
            help="Only snapshots that were made of this path. If repeated, of all of them.",
        )
        @click.option(
            "--tag",
            multiple=True,
            metavar="TAG[,TAG]",
            help="Only snapshots with all of these tags. If repeated, with any such list.",
        )
        @wraps(command)
        def filtered(
            host: tuple[str, ...], source: tuple[str, ...], tag: tuple[str, ...], **others: Any
        ) -> None:
            from bard.client.snapshots import Filter

            if not all(host + source):
                raise click.UsageError("--host and --path each need a value that is not empty.")
            command(only=Filter(host, source, tag), **others)

        return filtered

    return decorate


@contextmanager
def open_backups(kit: Path | None = None) -> Iterator["Archive"]:
    with open_repository(kit) as repository, repository.open_archive() as archive:
        yield archive


def find_snapshots(
    archive: "Archive", only: "Filter", *wanted: str
) -> tuple[list["Snapshot"], bool]:
    """Fetch snapshots by id or as `latest`. Also return whether a later one may exist, and warn."""
    from bard.client.snapshots import resolve_snapshot

    if only and "latest" not in wanted:
        click.echo("--host, --path and --tag narrow `latest`, and are ignored for an id.", err=True)
    found = {one: resolve_snapshot(archive, one, only) for one in wanted}
    is_in_doubt = "latest" in found and _warn_of(found["latest"][1])
    return [archive.snapshots.fetch(found[one][0]) for one in wanted], is_in_doubt


def list_snapshots(archive: "Archive", only: "Filter") -> tuple["Selection", bool]:
    """Return the matching snapshots, and whether there may be more.

    It prints a warning if so, and one for each that is unreadable.
    """
    from bard.archive.snapshots import doubtful_ids
    from bard.client.snapshots import select_snapshots

    doubt = archive.snapshots.doubt()
    return select_snapshots(archive, only, warn_unreadable, doubtful_ids(doubt)), _warn_of(doubt)


def _warn_of(doubt: "Doubt") -> bool:
    from bard.archive.snapshots import describe_doubt

    if doubt:
        click.echo(describe_doubt(doubt), err=True)
    return bool(doubt)


def exit_if_in_doubt(is_in_doubt: bool) -> None:
    if is_in_doubt:
        click.get_current_context().exit(NEEDS_ATTENTION)


def warn_unreadable(snapshot_id: str, error: BardError) -> None:
    click.echo(f"Snapshot {snapshot_id[:8]}: {printable(str(error))}", err=True)


def fail_if_unreadable(snapshots: int) -> None:
    if snapshots:
        raise BardError(f"{plural(snapshots, 'snapshot')} could not be read; see `bard status`.")


def print_lines(lines: Iterable[str]) -> None:
    """Print in batches, since a snapshot can hold millions of lines."""
    remaining = iter(lines)
    while batch := list(islice(remaining, _LINES_PER_WRITE)):
        sys.stdout.write("\n".join(batch) + "\n")
    sys.stdout.flush()


def json_list_lines(values: Iterable[object]) -> Iterator[str]:
    """Yield the lines of a JSON array, one value a line, without holding them all."""
    line = "["
    for position, value in enumerate(values):
        yield line + ("," if position else "")
        line = f"  {json.dumps(value)}"
    yield line
    yield "]"
