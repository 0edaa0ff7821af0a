"""The commands `backup`, `snapshots`, `ls` and `restore`.

Each imports the archive when it runs, so that `bard --help` need not.
"""

import os
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from bard.cli.backup_context import (
    SIZE,
    fail_if_unreadable,
    host_filter,
    json_list_lines,
    open_backups,
    print_lines,
    read_snapshots,
    tag_filter,
)
from bard.cli.context import NEEDS_ATTENTION, json_option, kit_option, print_json
from bard.errors import BardError
from bard.text import printable
from bard.units import plural

if TYPE_CHECKING:
    from bard.archive.target import Overwrite

_FILE = click.Path(path_type=Path, readable=False)


@click.command()
@click.argument("paths", nargs=-1, metavar="PATH...")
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
    type=_FILE,
    metavar="FILE",
    help="Read such patterns from FILE, one a line. Repeatable.",
)
@click.option("--exclude-caches", is_flag=True, help="Save folders with a CACHEDIR.TAG empty.")
@click.option(
    "--exclude-if-present",
    multiple=True,
    metavar="NAME",
    help="Save folders empty that hold a file of this name. Repeatable.",
)
@click.option("--exclude-larger-than", type=SIZE, help="Leave out larger files, as in 1GiB.")
@click.option("--one-file-system", "-x", is_flag=True, help="Do not enter other file systems.")
@click.option(
    "--files-from",
    multiple=True,
    type=_FILE,
    metavar="FILE",
    help="Read more paths from FILE, one a line; - is standard input. Repeatable.",
)
@click.option(
    "--files-from-raw",
    multiple=True,
    type=_FILE,
    metavar="FILE",
    help="The same for the output of find -print0.",
)
@click.option("--stdin", is_flag=True, help="Save standard input as one file.")
@click.option(
    "--stdin-from-command",
    is_flag=True,
    help="Run the words after -- and save the output, unless the command fails.",
)
@click.option("--stdin-filename", metavar="NAME", help="The name of that file. Default: stdin.")
@click.option("--host", metavar="NAME", help="Record this in place of the machine's name.")
@click.option("--tag", "tags", multiple=True, metavar="TAG", help="Label the snapshot. Repeatable.")
@click.option("--dry-run", "-n", is_flag=True, help="Say what would be stored, and store nothing.")
@click.option("--force", is_flag=True, help="Save a folder or an input even if it is now empty.")
@json_option
def backup(
    paths: tuple[str, ...],
    patterns: tuple[str, ...],
    pattern_files: tuple[Path, ...],
    files_from: tuple[Path, ...],
    files_from_raw: tuple[Path, ...],
    stdin: bool,
    stdin_from_command: bool,
    stdin_filename: str | None,
    as_json: bool,
    **options: Any,
) -> None:
    """Save files and folders as a new snapshot.

    Paths are stored as typed, less a leading /. If some cannot be read, the rest is saved and the
    exit code is 3.

    \b
    Examples:
      bard backup photos
      bard backup ~/work --exclude '*.o' --exclude node_modules/ --tag nightly
      bard backup --stdin-from-command --stdin-filename db.sql -- pg_dump shop
    """
    from bard.archive import backup as archiving
    from bard.archive.excludes import read_patterns
    from bard.archive.sources import read_path_list, read_raw_path_list
    from bard.archive.stream import Stream
    from bard.cli import backup_views as views
    from bard.cli.backup_progress import watching

    stream, lists = None, files_from + files_from_raw
    if stdin or stdin_from_command:
        if lists or (stdin and (paths or stdin_from_command)):
            raise click.UsageError("Back up either paths, or --stdin, or --stdin-from-command.")
        if stdin_from_command and not paths:
            raise click.UsageError("Name the command, as in --stdin-from-command -- pg_dump shop.")
        if stdin and sys.stdin.isatty():
            raise click.UsageError("--stdin needs a pipe, as in `date | bard backup --stdin`.")
        stream = Stream(os.fsencode("stdin" if stdin_filename is None else stdin_filename), paths)
    elif stdin_filename is not None:
        raise click.UsageError("--stdin-filename goes with --stdin or --stdin-from-command.")
    elif not paths and not lists:
        raise click.UsageError("Name what to back up, as in `bard backup photos`.")
    sources = list(paths)
    for files, read in ((files_from, read_path_list), (files_from_raw, read_raw_path_list)):
        for file in files:
            sources += read(Path("/dev/stdin") if str(file) == "-" else file)
    if lists and not sources:
        raise BardError(f"Nothing to back up: {lists[0]} lists no path; check what made it.")
    excludes = []
    for file in pattern_files:
        excludes += (found := read_patterns(file))
        if not found:
            click.echo(f"{printable(str(file))} holds no pattern, and excludes nothing.", err=True)
    excludes += patterns
    chosen = archiving.BackupOptions(excludes=excludes, stream=stream, **options)
    with open_backups() as archive, watching("Backing up", "Not saved") as messages:
        report = archiving.backup(archive, sources, chosen, messages)
    if as_json:
        print_json(views.backup_json(report) | {"problems": messages.problems})
    else:
        click.echo("\n".join(views.backup_summary(report)))
    if report.gaps:
        click.get_current_context().exit(NEEDS_ATTENTION)


@click.command()
@tag_filter
@host_filter
@kit_option
@json_option
def snapshots(tags: tuple[str, ...], host: str | None, kit: Path | None, as_json: bool) -> None:
    """List your snapshots, oldest first.

    \b
    Example:
      bard snapshots
    """
    from bard.cli import backup_views as views

    with open_backups(kit) as archive:
        chosen, unreadable = read_snapshots(archive, tags, host)
    if as_json:
        print_json([views.snapshot_json(snapshot) for snapshot in chosen])
    elif chosen:
        click.echo("\n".join(views.snapshot_table(chosen)))
    elif tags or host:
        click.echo("No snapshot matches; `bard snapshots` lists them all.")
    elif not unreadable:
        click.echo("There are no snapshots yet; make one with `bard backup PATH`.")
    fail_if_unreadable(unreadable)


@click.command()
@click.argument("snapshot")
@click.argument("paths", nargs=-1, metavar="[PATH]...")
@click.option("--long", "-l", is_flag=True, help="Show mode, owner, size and time.")
@kit_option
@json_option
def ls(snapshot: str, paths: tuple[str, ...], long: bool, kit: Path | None, as_json: bool) -> None:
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

    with open_backups(kit) as archive:
        tree = archive.tree(archive.snapshots.find(snapshot))
        entries = listed(tree.walk(wanted))
        if as_json:
            print_lines(json_list_lines(map(views.entry_json, entries)))
        else:
            print_lines(views.entry_line(one) if long else printable(one.path) for one in entries)
        gaps = Messages("Not in this snapshot")
        for gap in tree.gaps():
            if is_within(gap.path, wanted):
                gaps.problem(gap.path, gap.reason)
    if damage.problems:
        raise BardError("Part of this snapshot could not be read; see `bard status`.")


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
@click.option(
    "--overwrite",
    type=click.Choice(["always", "if-changed", "if-newer", "never"]),
    default="always",
    help="When to replace a file in DIR: if its content differs (the default), if its size or "
    "time does, if the snapshot's is newer, or never.",
)
@kit_option
@json_option
def restore(
    snapshot: str,
    target: str,
    include: tuple[str, ...],
    overwrite: "Overwrite",
    kit: Path | None,
    as_json: bool,
) -> None:
    """Write a snapshot's files into a folder.

    SNAPSHOT is `latest` or the start of an id. Files of the same name are replaced, and others are
    left alone. Run again after an interruption, it fetches only what is missing.

    \b
    Examples:
      bard restore latest --target out
      bard restore 4f2a --target out --include photos/cat.jpg
      bard restore latest --target out --kit node1.kit
    """
    from bard.archive import restore as restoring
    from bard.cli import backup_views as views
    from bard.cli.backup_progress import watching

    if not target or not all(include):
        raise click.UsageError("--target and --include each need a path that is not empty.")
    with open_backups(kit) as archive, watching("Restoring", "Not restored") as messages:
        chosen = archive.snapshots.find(snapshot)
        report = restoring.restore(archive, chosen, Path(target), include, messages, overwrite)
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
