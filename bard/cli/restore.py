"""The command `restore`."""

from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import click

from bard.cli.backup_context import exit_if_in_doubt, filter_options, find_snapshots, open_backups
from bard.cli.context import json_option, kit_option, open_repository, print_json, say
from bard.cli.streams import print_summary
from bard.errors import BardError
from bard.units import plural

if TYPE_CHECKING:
    from bard.archive.archive import Archive
    from bard.archive.records import Snapshot
    from bard.archive.report import RestoreReport
    from bard.archive.restore.target import Overwrite
    from bard.client.repository import Repository
    from bard.client.snapshots import Filter


class _Restored(NamedTuple):
    snapshot: "Snapshot"
    report: "RestoreReport"
    problems: list[dict[str, str]]
    is_in_doubt: bool


class _Attempts:
    """Runs the restore, once or until it is whole. Every run is of the same snapshot."""

    def __init__(
        self,
        wanted: str,
        only: "Filter",
        target: Path,
        include: tuple[str, ...],
        overwrite: "Overwrite",
    ) -> None:
        self._wanted = wanted
        self._only = only
        self._arguments = (target, include)
        self._overwrite = overwrite
        self._chosen: Snapshot | None = None
        self._written_bytes = 0

    def run(self, archive: "Archive", is_last: bool = True) -> _Restored:
        from bard.archive.restore import restorer
        from bard.cli.backup_progress import show_progress

        is_in_doubt = False
        if self._chosen is None:
            (chosen,), is_in_doubt = find_snapshots(archive, self._only, self._wanted)
            if is_in_doubt and not is_last:
                raise BardError("A newer snapshot may exist.")
            self._chosen = chosen
        with show_progress("Restoring", "Not restored") as messages:
            if not is_last:
                messages.problem = lambda path, reason: None  # type: ignore[method-assign]
            report = restorer.restore(
                archive, self._chosen, *self._arguments, messages, self._overwrite, not is_last
            )
        report.written_bytes = self._written_bytes = self._written_bytes + report.written_bytes
        return _Restored(self._chosen, report, messages.problems, is_in_doubt)

    def run_whole(self, repository: "Repository") -> _Restored | None:
        with repository.open_archive() as archive:
            restored = self.run(archive, is_last=False)
        return None if restored.report.failed else restored


@click.command()
@click.argument("snapshot")
@click.option("--target", "-t", required=True, metavar="DIR", help="The folder to restore into.")
@click.option(
    "--include",
    "-i",
    multiple=True,
    metavar="PATTERN",
    help="Restore only this path, as `bard ls` names it, or what matches this pattern. Repeatable.",
)
@click.option(
    "--overwrite",
    type=click.Choice(["always", "if-changed", "if-newer", "never"]),
    default="always",
    help="When to replace a file in DIR: always (the default) if its content differs, if-changed "
    "if its size or time does, if-newer if the snapshot's is newer, or never.",
)
@click.option(
    "--wait",
    is_flag=True,
    help="If members that hold part of it are away, fetch what is there and go on as they return.",
)
@filter_options("-H")
@kit_option
@json_option
def restore(
    snapshot: str,
    target: str,
    include: tuple[str, ...],
    overwrite: "Overwrite",
    wait: bool,
    only: "Filter",
    kit: Path | None,
    as_json: bool,
) -> None:
    """Write a snapshot's files into a folder.

    SNAPSHOT is `latest` or the start of an id. Files of the same name are replaced, and others are
    left alone. Run again after an interruption, it fetches only what is missing. The exit code is
    3 if `latest` was restored, but a newer one may be on members that have not been heard from.

    \b
    Examples:
      bard restore latest --target out
      bard restore 4f2a --target out --include photos/cat.jpg
      bard restore latest --host laptop --target out --include '*.jpg'
      bard restore latest --target out --kit node1.kit
    """
    from bard.cli import backup_views as views
    from bard.client.waiting_restore import WaitingRestore

    if not target or not all(include):
        raise click.UsageError("--target and --include each need a path that is not empty.")
    attempts = _Attempts(snapshot, only, Path(target), include, overwrite)
    waiting = WaitingRestore(partial(open_repository, kit), say)
    if (restored := waiting.run(attempts.run_whole) if wait else None) is None:
        with open_backups(kit) as archive:
            restored = attempts.run(archive)
    chosen, report, problems, is_in_doubt = restored
    for warning in views.restore_warnings(chosen, report):
        click.echo(warning, err=True)
    if as_json:
        print_json(views.restore_json(chosen, report) | {"problems": problems})
    else:
        print_summary(views.restore_summary(chosen, report, target))
    if report.failed:
        raise BardError(
            f"{plural(report.failed, 'path')} could not be restored. "
            "Once the cause is put right, the same command fetches only what is missing."
        )
    exit_if_in_doubt(is_in_doubt)
