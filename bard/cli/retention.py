"""The commands `forget` and `prune`."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import asdict
from typing import TYPE_CHECKING

import click

from bard.cli.backup_context import (
    Spelled,
    fail_if_unreadable,
    filter_options,
    open_backups,
    warn_unreadable,
)
from bard.cli.context import F, current_home, json_option, open_node, print_json
from bard.cli.streams import print_summary
from bard.errors import BardError
from bard.units import format_duration, format_size, plural

if TYPE_CHECKING:
    from bard.archive.archive import Archive
    from bard.archive.maintenance.prune import PruneReport
    from bard.archive.maintenance.retention import Span
    from bard.client.snapshots import Filter
    from bard.client.spellings import UnusedLimit

_PERIODS = {
    "hourly": ("hour", "-H"),
    "daily": ("day", "-d"),
    "weekly": ("week", "-w"),
    "monthly": ("month", "-m"),
    "yearly": ("year", "-y"),
}
_COUNT = Spelled("count", "parse_count")


def _period_options(command: F) -> F:
    for period, (unit, letter) in reversed(_PERIODS.items()):
        command = click.option(
            f"--keep-{period}",
            letter,
            period,
            type=_COUNT,
            metavar="N",
            help=f"Keep the last snapshot of each of the N latest {unit}s that have one.",
        )(command)
    return command


_dry_run = click.option("--dry-run", "-n", is_flag=True, help="Say what would go; remove nothing.")
_max_unused = click.option(
    "--max-unused",
    default="5%",
    type=Spelled("limit", "parse_unused_limit"),
    help="How much unneeded data a prune may leave, to save copying: a percentage, a size or "
    "unlimited. Default: 5%.",
)


@click.command()
@click.argument("wanted", nargs=-1, metavar="[SNAPSHOT]...")
@click.option(
    "--keep-last",
    "-l",
    type=_COUNT,
    metavar="N",
    help="Keep the N latest snapshots. Any N may be `unlimited`.",
)
@_period_options
@click.option(
    "--keep-within",
    type=Spelled("duration", "parse_span"),
    help="Keep all within this time of the latest, as in 30d or 1y6m. Here m is months, and min "
    "is minutes.",
)
@click.option(
    "--keep-tag",
    multiple=True,
    metavar="TAG[,TAG]",
    help="Keep those with all of these tags. Repeatable.",
)
@filter_options()
@click.option(
    "--group-by",
    "-g",
    default="host,paths",
    type=Spelled("list", "parse_grouping"),
    metavar="LIST",
    help="Apply the rules separately to snapshots that differ in these: any of host, paths and "
    "tags. Default: host,paths.",
)
@click.option(
    "--force",
    is_flag=True,
    help="Let the rules drop the snapshot before a hollow one, and trust this machine's clock "
    "against the group's.",
)
@click.option("--prune", "then_prune", is_flag=True, help="Then free the space, as `bard prune`.")
@_max_unused
@_dry_run
@json_option
def forget(
    wanted: tuple[str, ...],
    keep_last: int | None,
    keep_within: "Span | None",
    keep_tag: tuple[str, ...],
    only: "Filter",
    group_by: list[str],
    force: bool,
    then_prune: bool,
    max_unused: "UnusedLimit",
    dry_run: bool,
    as_json: bool,
    **periods: int | None,
) -> None:
    """Remove snapshots, by id or by rules for what to keep.

    A snapshot stays if any rule keeps it, and so do the last complete one and the one before a
    hollow one. Space comes back only with a prune.

    \b
    Examples:
      bard forget 4f2a
      bard forget --keep-daily 7 --keep-monthly 12 --dry-run
      bard forget --keep-last 3 --prune
    """
    from bard.archive.maintenance.retention import Policy
    from bard.cli import backup_views as views
    from bard.client import retention

    policy = Policy(
        last=keep_last or 0,
        periods={period: periods[period] or 0 for period in _PERIODS},
        within=keep_within,
        tags=keep_tag,
        group_by=group_by,
    )
    if wanted and (not policy.is_empty or (only and "latest" not in wanted)):
        raise click.UsageError("Give either snapshot ids or rules and filters, not both.")
    if not wanted and policy.is_empty:
        raise click.UsageError(
            "Name the snapshots to remove, or say what to keep, as in --keep-last 5."
        )
    current_home().refuse_device()
    with open_backups() as archive:
        forgotten = retention.forget(
            archive,
            wanted,
            policy,
            only=only,
            force=force,
            before_prune=then_prune,
            dry_run=dry_run,
            on_unreadable=warn_unreadable,
        )
        (names, verdicts, unreadable, notices), ids = forgotten, forgotten.ids
        for notice in notices:
            click.echo(notice, err=True)
        if not as_json:
            if verdicts:
                print_summary("\n".join(views.verdict_table(verdicts)))
            hint = " `bard prune` frees the space." * bool(ids and not (then_prune or dry_run))
            done = "Dry run: would forget" if dry_run else "Forgot"
            print_summary(f"{done} {plural(len(ids), 'snapshot')}.{hint}")
        pruned = _prune(archive, max_unused, dry_run, frozenset(names)) if then_prune else None
    if as_json:
        kept = [{"id": one.snapshot.id, "reasons": one.reasons} for one in verdicts if one.reasons]
        report = {"dry_run": dry_run, "removed": ids, "kept": kept}
        print_json(report | {"prune": pruned and asdict(pruned)})
    elif pruned:
        click.echo(" ".join(_prune_summary(pruned, _undo_window_ms())))
    fail_if_unreadable(unreadable)


@click.command()
@_max_unused
@_dry_run
@json_option
def prune(max_unused: "UnusedLimit", dry_run: bool, as_json: bool) -> None:
    """Free the space that no snapshot needs.

    It works on a full quota, and can be stopped at any time. A backup that runs meanwhile either
    ends whole or fails and says so. It refuses while a snapshot may be on members that have not
    been heard from.

    \b
    Examples:
      bard prune
      bard prune --max-unused 0% --dry-run
    """
    current_home().refuse_device()
    with open_backups() as archive:
        report = _prune(archive, max_unused, dry_run, frozenset())
    if as_json:
        print_json(asdict(report))
    else:
        click.echo(" ".join(_prune_summary(report, _undo_window_ms())))


def _prune(
    archive: "Archive", max_unused: "UnusedLimit", dry_run: bool, without: frozenset[str]
) -> "PruneReport":
    from bard.archive.maintenance import prune as pruning
    from bard.cli.backup_progress import show_progress

    with show_progress("Pruning", "Not pruned") as messages:
        return pruning.prune(
            archive,
            max_unused=max_unused.share,
            max_unused_bytes=max_unused.size,
            dry_run=dry_run,
            without=without,
            observer=messages,
        )


def _undo_window_ms() -> int:
    with suppress(BardError), open_node() as node:
        return node.read_status().undo.window_ms
    return 0


def _prune_summary(report: "PruneReport", undo_window_ms: int) -> Iterator[str]:
    if report.removed_packs:
        yield (
            f"{'Dry run: would free' if report.dry_run else 'Freed'} "
            f"{format_size(report.freed_bytes)}: {plural(report.removed_packs, 'pack')} removed, "
            f"{report.repacked_packs:,} of them repacked."
        )
        if undo_window_ms:
            yield (
                f"That is held back for {format_duration(undo_window_ms)}, and counts against "
                "your quota until then; see `bard trash`."
            )
    else:
        yield "Nothing to prune."
    if report.unused_bytes:
        yield f"{format_size(report.unused_bytes)} stays unused; --max-unused 0% frees that too."
