"""The commands `backup`, `snapshots`, `ls` and `restore`.

Each imports the archive when it runs, so that `bard --help` need not.
"""

import json
import os
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

import click

from bard.cli.context import NEEDS_ATTENTION, json_option, open_repository, print_json
from bard.errors import BardError
from bard.text import printable
from bard.units import plural

if TYPE_CHECKING:
    from bard.archive.archive import Archive


@contextmanager
def _open_archive() -> Iterator[tuple["Archive", list[Path]]]:
    """The member's archive, and the folders that are bard's own."""
    from bard.archive.archive import open_archive

    with (
        open_repository() as repository,
        open_archive(repository.store, repository.secret, repository.cache_dir) as archive,
    ):
        yield archive, [path for path in (repository.home, repository.cache_dir) if path]


@click.command()
@click.argument("paths", nargs=-1, required=True, metavar="PATH...")
@click.option(
    "--exclude",
    "-e",
    "patterns",
    multiple=True,
    metavar="PATTERN",
    help="Leave out what matches, as in .gitignore. Repeatable.",
)
@click.option(
    "--exclude-file",
    "pattern_files",
    multiple=True,
    type=click.Path(path_type=Path, readable=False),
    metavar="FILE",
    help="Read such patterns from FILE, one a line. Repeatable.",
)
@click.option("--tag", "tags", multiple=True, metavar="TAG", help="Label the snapshot. Repeatable.")
@click.option("--dry-run", "-n", is_flag=True, help="Say what would be stored, and store nothing.")
@click.option("--force", is_flag=True, help="Save a folder even if it has become empty.")
@json_option
def backup(
    paths: tuple[str, ...],
    patterns: tuple[str, ...],
    pattern_files: tuple[Path, ...],
    tags: tuple[str, ...],
    dry_run: bool,
    force: bool,
    as_json: bool,
) -> None:
    """Save files and folders as a new snapshot.

    Paths are stored as typed, less a leading /. If some cannot be read, the rest is saved and the
    exit code is 3.

    \b
    Examples:
      bard backup photos
      bard backup ~/work --exclude '*.o' --exclude node_modules/ --tag nightly
    """
    from bard.archive import backup as archiving
    from bard.archive.excludes import read_patterns
    from bard.cli import backup_views as views
    from bard.cli.backup_progress import watching

    excludes = [line for path in pattern_files for line in read_patterns(path)] + list(patterns)
    with _open_archive() as (archive, own_folders), watching("Backing up", "Not saved") as messages:
        options = archiving.BackupOptions(excludes, tags, dry_run, force, own_folders)
        report = archiving.backup(archive, paths, options, messages)
    if as_json:
        print_json(views.backup_json(report) | {"problems": messages.problems})
    else:
        click.echo("\n".join(views.backup_summary(report)))
    if report.gaps:
        click.get_current_context().exit(NEEDS_ATTENTION)


@click.command()
@json_option
def snapshots(as_json: bool) -> None:
    """List your snapshots, oldest first.

    \b
    Example:
      bard snapshots
    """
    from bard.cli import backup_views as views

    readable, unreadable = [], 0
    with _open_archive() as (archive, _):
        for snapshot_id, snapshot in archive.snapshots.each():
            if isinstance(snapshot, BardError):
                unreadable += 1
                short_id = snapshot_id[: views.SHORT_ID]
                click.echo(f"Snapshot {short_id}: {printable(str(snapshot))}", err=True)
            else:
                readable.append(snapshot)
    if as_json:
        print_json([views.snapshot_json(snapshot) for snapshot in readable])
    elif readable:
        click.echo("\n".join(views.snapshot_table(readable)))
    elif not unreadable:
        click.echo("There are no snapshots yet; make one with `bard backup PATH`.")
    if unreadable:
        raise BardError(f"{plural(unreadable, 'snapshot')} could not be read; see `bard status`.")


@click.command()
@click.argument("snapshot")
@click.argument("paths", nargs=-1, metavar="[PATH]...")
@click.option("--long", "-l", is_flag=True, help="Show mode, owner, size and time.")
@json_option
def ls(snapshot: str, paths: tuple[str, ...], long: bool, as_json: bool) -> None:
    """List the files in a snapshot.

    SNAPSHOT is `latest` or the start of an id. With PATH, only what is at or below it.

    \b
    Examples:
      bard ls latest
      bard ls --long 4f2a photos/2024
    """
    from bard.archive.tree import Found, Problem, is_within, stored_path
    from bard.cli import backup_views as views
    from bard.cli.backup_progress import Messages

    wanted = [stored_path(os.fsencode(path)) for path in paths] or [b""]
    damage = Messages("Not listed")

    def listed(walk: Iterable[Found | Problem]) -> Iterator[Found]:
        for found in walk:
            if isinstance(found, Problem):
                damage.problem(*found)
            elif is_within(found.path, wanted):
                yield found

    with _open_archive() as (archive, _):
        tree = archive.tree(archive.snapshots.find(snapshot))
        entries = listed(tree.walk(wanted))
        if as_json:
            _print_json_list(map(views.entry_json, entries))
        else:
            lines = (
                views.entry_line(found) if long else printable(found.path) for found in entries
            )
            sys.stdout.writelines(f"{line}\n" for line in lines)
        sys.stdout.flush()
        gaps = Messages("Not in this snapshot")
        for gap in tree.gaps():
            if is_within(gap.path, wanted):
                gaps.problem(gap.path, gap.reason)
    if damage.problems:
        raise BardError("Part of this snapshot could not be read; see `bard status`.")


def _print_json_list(values: Iterable[object]) -> None:
    """One value at a time, since a snapshot can hold millions."""
    sys.stdout.write("[")
    for position, value in enumerate(values):
        sys.stdout.write(f"{',' if position else ''}\n  {json.dumps(value)}")
    sys.stdout.write("\n]\n")


@click.command()
@click.argument("snapshot")
@click.option("--target", "-t", required=True, metavar="DIR", help="The folder to restore into.")
@click.option(
    "--include",
    "-i",
    multiple=True,
    metavar="PATH",
    help="Restore only this file or folder, as `bard ls` names it. Repeatable.",
)
@json_option
def restore(snapshot: str, target: str, include: tuple[str, ...], as_json: bool) -> None:
    """Write a snapshot's files into a folder.

    SNAPSHOT is `latest` or the start of an id. Files of the same name are replaced, and others are
    left alone. Run again after an interruption, it fetches only what is missing.

    \b
    Examples:
      bard restore latest --target out
      bard restore 4f2a --target out --include photos/cat.jpg
    """
    from bard.archive import restore as restoring
    from bard.cli import backup_views as views
    from bard.cli.backup_progress import watching

    if not target or not all(include):
        raise click.UsageError("--target and --include each need a path that is not empty.")
    with _open_archive() as (archive, _), watching("Restoring", "Not restored") as messages:
        chosen = archive.snapshots.find(snapshot)
        report = restoring.restore(archive, chosen, Path(target), include, messages)
    for warning in views.restore_warnings(chosen, report):
        click.echo(warning, err=True)
    if as_json:
        print_json(views.restore_json(chosen, report) | {"problems": messages.problems})
    else:
        click.echo(views.restore_summary(chosen, report, target))
    if report.failed:
        raise BardError(
            f"{plural(report.failed, 'path')} could not be restored. "
            "Once the cause is put right, the same command fetches only what is missing."
        )
