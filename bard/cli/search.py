"""The commands `find`, `diff` and `dump`."""

import os
import sys
from collections import Counter
from collections.abc import Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import click

from bard.cli.backup_context import (
    exit_if_in_doubt,
    fail_if_unreadable,
    filter_options,
    find_snapshots,
    json_list_lines,
    list_snapshots,
    open_backups,
    print_lines,
)
from bard.cli.context import json_option, kit_option
from bard.errors import BardError
from bard.text import printable

if TYPE_CHECKING:
    from bard.archive.search import Change
    from bard.client.snapshots import Filter

_MARKS = {"added": "+", "removed": "-", "modified": "M", "type": "T", "metadata": "U"}


@click.command()
@click.argument("patterns", nargs=-1, required=True, metavar="PATTERN...")
@click.option("--ignore-case", "-i", is_flag=True, help="Let a and A match.")
@click.option(
    "--snapshot",
    "-s",
    "wanted",
    multiple=True,
    metavar="ID",
    help="Look only in this snapshot, which may be `latest`. Repeatable.",
)
@filter_options("-H")
@kit_option
@json_option
def find(
    patterns: tuple[str, ...],
    ignore_case: bool,
    wanted: tuple[str, ...],
    only: "Filter",
    kit: Path | None,
    as_json: bool,
) -> None:
    """Find which snapshots hold a file.

    PATTERN is a name with * ? and [...], or with a slash the end of a path. Quote it, or the shell
    will expand it.

    \b
    Examples:
      bard find 'cat*.jpg'
      bard find --snapshot latest -i '2024/*.JPG'
    """
    from bard.archive.records import Snapshot
    from bard.archive.search import Finder
    from bard.archive.tree import Found, Problem, Tree
    from bard.cli import backup_views as views
    from bard.cli.backup_progress import MessagePrinter

    if not all(pattern.strip("/") for pattern in patterns):
        raise click.UsageError("A pattern is empty. Write a name, as in 'cat*.jpg'.")
    finder, damage, count = Finder(list(patterns), ignore_case), MessagePrinter("Not searched"), 0

    def matches() -> Iterator[tuple[Snapshot, Found]]:
        nonlocal count
        reader = archive.reader()
        for snapshot in chosen:
            for found in finder.search(Tree(snapshot, reader.read)):
                if isinstance(found, Problem):
                    damage.problem(*found)
                else:
                    count += 1
                    yield snapshot, found

    with open_backups(kit) as archive:
        if wanted:
            (chosen, is_in_doubt), unreadable = find_snapshots(archive, only, *wanted), 0
        else:
            (chosen, unreadable, _), is_in_doubt = list_snapshots(archive, only)
        if as_json:
            rows = ({"snapshot": one.id} | views.entry_json(found) for one, found in matches())
            print_lines(json_list_lines(rows))
        else:
            print_lines(
                f"{one.id[: views.SHORT_ID]}  {views.entry_line(found)}" for one, found in matches()
            )
    if damage.problems:
        raise BardError("Part of a snapshot could not be read; see `bard status`.")
    fail_if_unreadable(unreadable)
    if not count and not as_json:
        click.echo("Nothing matches. For part of a name, write it as in '*part*'.", err=True)
    exit_if_in_doubt(is_in_doubt)


@click.command()
@click.argument("old")
@click.argument("new")
@click.option("--metadata", is_flag=True, help="Also show changes of mode, owner, time or xattrs.")
@filter_options("-H")
@kit_option
@json_option
def diff(
    old: str, new: str, metadata: bool, only: "Filter", kit: Path | None, as_json: bool
) -> None:
    """Show what changed between two snapshots.

    OLD and NEW are each `latest` or the start of an id. A line starts with + for added, - for
    removed, M for new content, T for another type of file, or U for new metadata.

    \b
    Example:
      bard diff 4f2a latest
    """
    from bard.archive.search import compare
    from bard.archive.tree import Tree
    from bard.cli import backup_views as views

    with open_backups(kit) as archive:
        chosen, is_in_doubt = find_snapshots(archive, only, old, new)
        reader = archive.reader()
        every = compare(*(Tree(snapshot, reader.read) for snapshot in chosen))
        changes = (change for change in every if metadata or change.kind != "metadata")
        if as_json:
            print_lines(json_list_lines(map(views.change_json, changes)))
        else:
            print_lines(_diff_lines(changes))
    for snapshot in chosen:
        if snapshot.gaps:
            click.echo(views.gaps_warning(snapshot), err=True)
    exit_if_in_doubt(is_in_doubt)


def _diff_lines(changes: Iterable["Change"]) -> Iterator[str]:
    counts: Counter[str] = Counter()
    for change in changes:
        counts[change.kind] += 1
        entry = change.new or change.old
        slash = "/" if entry and entry.type == "dir" else ""
        yield f"{_MARKS[change.kind]} {printable(change.path)}{slash}"
    words = {"type": "of another type", "metadata": "with new metadata"}
    summary = (f"{counts[kind]:,} {words.get(kind, kind)}" for kind in _MARKS if counts[kind])
    yield f"{', '.join(summary) or 'No differences'}."


@click.command()
@click.argument("snapshot")
@click.argument("path")
@filter_options("-H")
@kit_option
def dump(snapshot: str, path: str, only: "Filter", kit: Path | None) -> None:
    """Write a file to standard output, or a folder as tar.

    SNAPSHOT is `latest` or the start of an id. PATH is as `bard ls` names it; / is everything.

    \b
    Examples:
      bard dump latest db.sql | psql shop
      bard dump 4f2a photos > photos.tar
    """
    from bard.archive.records import Type
    from bard.archive.restore.dump import file_pieces, tar_pieces
    from bard.archive.tree import Tree, stored_path
    from bard.cli import backup_views as views
    from bard.cli.backup_progress import MessagePrinter

    if not path:
        raise click.UsageError("PATH is empty. Name a file or a folder, or / for everything.")
    stored = stored_path(os.fsencode(path))
    with open_backups(kit) as archive:
        (chosen,), is_in_doubt = find_snapshots(archive, only, snapshot)
        reader = archive.reader(whole=not stored)
        load = reader.read
        tree = Tree(chosen, load)
        content = partial(file_pieces, load=load, read_ahead=reader.read_ahead)
        found = tree.look_up(stored) if stored else None
        if found is None or found.entry.type is Type.FOLDER:
            if sys.stdout.isatty():
                raise BardError("A folder comes out as tar. Send it to a file, as in > folder.tar.")
            pieces = tar_pieces(tree, stored, load, MessagePrinter(""), content)
            if chosen.gaps:
                click.echo(views.gaps_warning(chosen), err=True)
        elif found.entry.type is Type.FILE:
            pieces = content(found)
        else:
            raise BardError(
                f"{printable(stored)} is a {found.entry.type}, which has no content. "
                "`bard ls --long` describes it, and `bard restore` brings it back."
            )
        # Buffered whatever Python was told, since a raw write can stop short.
        with open(sys.stdout.fileno(), "wb", buffering=1 << 16, closefd=False) as output:
            output.writelines(pieces)
    exit_if_in_doubt(is_in_doubt)
