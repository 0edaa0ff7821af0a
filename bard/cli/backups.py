"""The commands `backup`, `snapshots` and `ls`.

Each imports the archive when it runs, so that `bard --help` need not.
"""

import json
import os
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from bard.cli.backup_context import (
    Spelled,
    exit_if_in_doubt,
    fail_if_unreadable,
    filter_options,
    find_snapshots,
    json_list_lines,
    list_snapshots,
    open_backups,
    print_lines,
)
from bard.cli.context import NEEDS_ATTENTION, json_option, kit_option, print_json
from bard.cli.streams import print_summary
from bard.errors import BardError
from bard.text import printable

if TYPE_CHECKING:
    from bard.client.snapshots import Filter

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
    help="Read --exclude patterns from FILE, one a line. Repeatable.",
)
@click.option(
    "--exclude-caches",
    is_flag=True,
    help="Leave out the contents of folders that have a CACHEDIR.TAG.",
)
@click.option(
    "--exclude-if-present",
    multiple=True,
    metavar="NAME[:HEADER]",
    help="Leave out the contents of folders that hold a file of this name, which with HEADER must "
    "begin so. Repeatable.",
)
@click.option(
    "--exclude-larger-than",
    type=Spelled("size", "parse_file_size"),
    help="Leave out larger files, as in 1GiB or 1G.",
)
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
    help="Read more paths from FILE, as find -print0 writes them. Repeatable.",
)
@click.option("--stdin", is_flag=True, help="Save standard input as one file.")
@click.option(
    "--stdin-from-command",
    is_flag=True,
    help="Run the words after -- and save the output, unless the command fails.",
)
@click.option(
    "--stdin-filename",
    metavar="NAME",
    help="The name under which that input is saved. Default: stdin.",
)
@click.option("--host", "-H", metavar="NAME", help="Record this in place of the machine's name.")
@click.option(
    "--tag", "tags", multiple=True, metavar="TAG[,TAG]", help="Label the snapshot. Repeatable."
)
@click.option("--dry-run", "-n", is_flag=True, help="Say what would be stored, and store nothing.")
@click.option(
    "--reread",
    type=click.Choice(["auto", "always", "never"]),
    default="auto",
    help="When to read a file that looks unchanged: auto (the default) on file systems that may "
    "hide a change, such as FAT and FUSE, always, or never.",
)
@click.option(
    "--force",
    "-f",
    is_flag=True,
    help="Read every file again, and save a folder or an input even if it is now empty.",
)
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
    from bard.archive.backup import archiver as archiving
    from bard.archive.backup.patterns import read_patterns
    from bard.archive.backup.sources import read_path_list, read_raw_path_list
    from bard.archive.backup.stream import Stream
    from bard.cli import backup_views as views
    from bard.cli.backup_progress import show_progress
    from bard.client.backup import make_backup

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
    with open_backups() as archive, show_progress("Backing up", "Not saved") as messages:
        report = make_backup(archive, sources, chosen, messages)
    if as_json:
        result = views.backup_json(report) | {"problems": messages.problems}
        print_summary(json.dumps(result, indent=2))
    else:
        print_summary("\n".join(views.backup_summary(report)))
    if report.gaps:
        click.get_current_context().exit(NEEDS_ATTENTION)


@click.command()
@filter_options("-H")
@kit_option
@json_option
def snapshots(only: "Filter", kit: Path | None, as_json: bool) -> None:
    """List your snapshots, oldest first.

    The exit code is 3 if there may be more on members that have not been heard from.

    \b
    Example:
      bard snapshots
    """
    from bard.archive.maintenance.hollow import find_hollow
    from bard.cli import backup_views as views

    with open_backups(kit) as archive:
        (chosen, unreadable, everything), is_in_doubt = list_snapshots(archive, only)
    hollow = find_hollow(everything)
    if as_json:
        print_json([views.snapshot_json(one) | {"hollow": one.id in hollow} for one in chosen])
    elif chosen:
        click.echo("\n".join(views.snapshot_table(chosen, hollow)))
    elif only:
        click.echo("No snapshot matches; `bard snapshots` lists them all.")
    elif not unreadable and not is_in_doubt:
        click.echo("There are no snapshots yet; make one with `bard backup PATH`.")
    fail_if_unreadable(unreadable)
    exit_if_in_doubt(is_in_doubt)


@click.command()
@click.argument("snapshot")
@click.argument("paths", nargs=-1, metavar="[PATH]...")
@click.option("--long", "-l", is_flag=True, help="Show mode, owner, size and time.")
@filter_options("-H")
@kit_option
@json_option
def ls(
    snapshot: str,
    paths: tuple[str, ...],
    long: bool,
    only: "Filter",
    kit: Path | None,
    as_json: bool,
) -> None:
    """List the files in a snapshot.

    SNAPSHOT is `latest` or the start of an id. With PATH, only what is at or below it.

    \b
    Examples:
      bard ls latest
      bard ls --long 4f2a photos/2024
    """
    from bard.archive.tree import Found, Problem, is_within, stored_path
    from bard.cli import backup_views as views
    from bard.cli.backup_progress import MessagePrinter

    wanted = [stored_path(os.fsencode(path)) for path in paths] or [b""]
    damage = MessagePrinter("Not listed")

    def listed(walk: Iterable[Found | Problem]) -> Iterator[Found]:
        for found in walk:
            if isinstance(found, Problem):
                damage.problem(*found)
            elif is_within(found.path, wanted):
                yield found

    with open_backups(kit) as archive:
        (chosen,), is_in_doubt = find_snapshots(archive, only, snapshot)
        tree = archive.tree(chosen)
        entries = listed(tree.walk(wanted))
        if as_json:
            print_lines(json_list_lines(map(views.entry_json, entries)))
        else:
            print_lines(views.entry_line(one) if long else printable(one.path) for one in entries)
        gaps = MessagePrinter("Not in this snapshot")
        for gap in tree.gaps():
            if is_within(gap.path, wanted):
                gaps.problem(gap.path, gap.reason)
    if damage.problems:
        raise BardError("Part of this snapshot could not be read; see `bard status`.")
    exit_if_in_doubt(is_in_doubt)
