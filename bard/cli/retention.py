"""The commands `forget` and `prune`."""

import re
import time
from collections.abc import Iterator
from dataclasses import asdict, replace
from typing import TYPE_CHECKING

import click

from bard.cli.backup_context import (
    DURATION_MS,
    fail_if_unreadable,
    host_filter,
    open_backups,
    read_snapshots,
    tag_filter,
)
from bard.cli.context import F, json_option, print_json
from bard.errors import BardError
from bard.text import printable
from bard.units import format_size, plural

if TYPE_CHECKING:
    from bard.archive.archive import Archive
    from bard.archive.prune import PruneReport

_PERIODS = {
    "hourly": "hour",
    "daily": "day",
    "weekly": "week",
    "monthly": "month",
    "yearly": "year",
}
_GROUPINGS = ("host", "paths", "tags")


def _share(context: click.Context, option: click.Parameter, text: str) -> float:
    if not re.fullmatch(r"[0-9]{1,3}(\.[0-9]+)?%|0", text):
        raise click.BadParameter(f"{text!r} is not a percentage. Write it as in 5%.")
    return float(text.removesuffix("%")) / 100


def _aspects(context: click.Context, option: click.Parameter, text: str) -> list[str]:
    aspects = text.replace(",", " ").split()
    if not set(aspects) <= set(_GROUPINGS):
        raise click.BadParameter("Write any of host, paths and tags, or '' for one group.")
    return aspects


def _period_options(command: F) -> F:
    for period, unit in reversed(_PERIODS.items()):
        command = click.option(
            f"--keep-{period}",
            period,
            type=click.IntRange(1),
            metavar="N",
            help=f"Keep the last snapshot of each of the N latest {unit}s that have one.",
        )(command)
    return command


_dry_run = click.option("--dry-run", "-n", is_flag=True, help="Say what would go; remove nothing.")
_max_unused = click.option(
    "--max-unused",
    default="5%",
    callback=_share,
    metavar="P%",
    help="How much unneeded data a prune may leave, to save copying. Default: 5%.",
)


@click.command()
@click.argument("wanted", nargs=-1, metavar="[SNAPSHOT]...")
@click.option("--keep-last", type=click.IntRange(1), metavar="N", help="Keep the N latest.")
@_period_options
@click.option(
    "--keep-within", type=DURATION_MS, help="Keep all within this time of the latest, as in 30d."
)
@click.option(
    "--keep-tag", multiple=True, metavar="TAG", help="Keep all with this tag. Repeatable."
)
@tag_filter
@host_filter
@click.option(
    "--group-by",
    default="host,paths",
    callback=_aspects,
    metavar="LIST",
    help="Apply the rules apart to each host, paths or tags. Default: host,paths.",
)
@click.option("--prune", "then_prune", is_flag=True, help="Then free the space, as `bard prune`.")
@_max_unused
@_dry_run
@json_option
def forget(
    wanted: tuple[str, ...],
    keep_last: int | None,
    keep_within: int | None,
    keep_tag: tuple[str, ...],
    tags: tuple[str, ...],
    host: str | None,
    group_by: list[str],
    then_prune: bool,
    max_unused: float,
    dry_run: bool,
    as_json: bool,
    **periods: int | None,
) -> None:
    """Remove snapshots, by id or by rules for what to keep.

    A snapshot stays if any rule keeps it, and so does the last complete one. Space comes back only
    with a prune.

    \b
    Examples:
      bard forget 4f2a
      bard forget --keep-daily 7 --keep-monthly 12 --dry-run
      bard forget --keep-last 3 --prune
    """
    from bard.archive.retention import Policy, apply_policy
    from bard.cli import backup_views as views

    policy = Policy(
        last=keep_last or 0,
        periods={period: periods[period] or 0 for period in _PERIODS},
        within_s=keep_within and -(-keep_within // 1000),
        tags=[printable(tag) for tag in keep_tag],
        group_by=group_by,
    )
    if wanted and (tags or host or not policy.is_empty):
        raise click.UsageError("Give either snapshot ids or rules and filters, not both.")
    if not wanted and policy.is_empty:
        raise click.UsageError(
            "Name the snapshots to remove, or say what to keep, as in --keep-last 5."
        )
    with open_backups() as archive:
        chosen, unreadable = ([], 0) if wanted else read_snapshots(archive, tags, host)
        verdicts = apply_policy(chosen, policy, int(time.time()))
        if wanted:
            names = sorted({archive.snapshots.resolve(one) for one in wanted})
        else:
            names = [verdict.snapshot.name for verdict in verdicts if not verdict.reasons]
        unused = set(policy.tags).difference(*(snapshot.tags for snapshot in chosen))
        if names and unused and replace(policy, tags=()).is_empty:
            raise BardError(
                f'Nothing was forgotten: no snapshot has the tag "{min(unused)}". '
                "Check its spelling in `bard snapshots`."
            )
        for name in [] if dry_run else names:
            archive.snapshots.remove(name)
        ids = [name.rpartition("-")[2] for name in names]
        if not as_json:
            for line in views.verdict_table(verdicts) if verdicts else ():
                click.echo(line)
            hint = " `bard prune` frees the space." * bool(ids and not (then_prune or dry_run))
            done = "Dry run: would forget" if dry_run else "Forgot"
            click.echo(f"{done} {plural(len(ids), 'snapshot')}.{hint}")
        pruned = _prune(archive, max_unused, dry_run, frozenset(names)) if then_prune else None
    if as_json:
        kept = [{"id": one.snapshot.id, "reasons": one.reasons} for one in verdicts if one.reasons]
        report = {"dry_run": dry_run, "removed": ids, "kept": kept}
        print_json(report | {"prune": pruned and asdict(pruned)})
    elif pruned:
        click.echo(" ".join(_prune_summary(pruned)))
    fail_if_unreadable(unreadable)


@click.command()
@_max_unused
@_dry_run
@json_option
def prune(max_unused: float, dry_run: bool, as_json: bool) -> None:
    """Free the space that no snapshot needs.

    It works on a full quota, and can be stopped at any time. A backup that runs meanwhile either
    ends whole or fails and says so.

    \b
    Examples:
      bard prune
      bard prune --max-unused 0% --dry-run
    """
    with open_backups() as archive:
        report = _prune(archive, max_unused, dry_run, frozenset())
    if as_json:
        print_json(asdict(report))
    else:
        click.echo(" ".join(_prune_summary(report)))


def _prune(
    archive: "Archive", max_unused: float, dry_run: bool, without: frozenset[str]
) -> "PruneReport":
    from bard.archive import prune as pruning
    from bard.cli.backup_progress import watching

    with watching("Pruning", "Not pruned") as messages:
        return pruning.prune(
            archive, max_unused=max_unused, dry_run=dry_run, without=without, observer=messages
        )


def _prune_summary(report: "PruneReport") -> Iterator[str]:
    if report.removed_packs:
        yield (
            f"{'Dry run: would free' if report.dry_run else 'Freed'} "
            f"{format_size(report.freed_bytes)}: {plural(report.removed_packs, 'pack')} removed, "
            f"{report.repacked_packs:,} of them repacked."
        )
    else:
        yield "Nothing to prune."
    if report.unused_bytes:
        yield f"{format_size(report.unused_bytes)} stays unused; --max-unused 0% frees that too."
