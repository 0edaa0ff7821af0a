"""The commands `check` and `repair`."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import click

from bard.cli.backup_context import Spelled, open_backups
from bard.cli.context import NEEDS_ATTENTION, json_option, open_node, print_json
from bard.text import join_names, printable
from bard.units import plural

if TYPE_CHECKING:
    from bard.client.check import BackupChecker, Findings

_DAMAGED = 1

_read_data = click.option(
    "--read-data", is_flag=True, help="Fetch every shard, parity too, and decode every chunk."
)


@contextmanager
def _open_checker(read_data: bool, share: float = 0) -> Iterator["BackupChecker"]:
    from bard.client.check import BackupChecker

    with open_node() as node, open_backups() as archive:
        yield BackupChecker(node, archive, read_data, share)


@click.command()
@_read_data
@click.option(
    "--read-data-subset",
    "share",
    type=Spelled("share", "parse_share"),
    metavar="P%",
    help="Do that for a random share of the objects, as in 5%.",
)
@json_option
def check(read_data: bool, share: float | None, as_json: bool) -> None:
    """Find out whether every shard is there, and every snapshot can be restored.

    Each holder must prove that it has each shard. The exit code is 3 when everything can be
    restored but something needs attention, and 1 when something cannot be restored.

    \b
    Examples:
      bard check
      bard check --read-data
    """
    from bard.cli.backup_progress import show_progress

    with _open_checker(read_data, share or 0) as checker:
        with show_progress("Checking shards", "Not checked") as observer:
            checker.check_shards(observer)
        with show_progress("Checking snapshots", "Not checked") as observer:
            checker.check_snapshots(observer)
    found = checker.findings
    lines = [f"Checked {plural(found.objects, 'object')}.", *_storer_lines(found), *found.problems]
    if found.objects and not found.is_damaged:
        lines.append("Every snapshot can be restored.")
    lines += _safety_lines(found)
    if found.problems and (read_data or share):
        lines.append("To mend damaged packs, run `bard repair --read-data` and back up again.")
    elif found.weak or found.unreadable:
        lines.append("Run `bard repair`.")
    needs_attention = bool(found.lost or found.unanswered or found.lied)
    _finish(found, {"problems": found.problems} if as_json else None, lines, needs_attention)


@click.command()
@_read_data
@json_option
def repair(read_data: bool, as_json: bool) -> None:
    """Bring every object back to full tolerance now, without waiting for absent members.

    The node does this by itself after a loss or an eviction, and after repair_after for a member
    that is away. The exit code is 3 when an object stays weak, and 1 when one cannot be read.

    \b
    Examples:
      bard repair
      bard repair --read-data
    """
    from bard.cli.backup_progress import show_progress

    with _open_checker(read_data) as checker:
        with show_progress("Repairing", "Not repaired") as observer:
            checker.repair_shards(observer)
        with show_progress("Looking for lost packs", "Not read") as observer:
            checker.retire_lost_packs(observer)
    found = checker.findings
    lines = [
        f"Checked {plural(found.objects, 'object')}, and repaired {found.repaired or 'none'}.",
        *_storer_lines(found),
        *_safety_lines(found),
    ]
    if found.retired:
        lines.append(
            f"Back up again: that stores anew what {plural(found.retired, 'lost pack')} held, "
            "as far as you still have the files."
        )
    elif found.weak:
        lines.append("`bard status` says who is away or has no room.")
    extra = {"repaired": found.repaired, "retired_packs": found.retired}
    _finish(found, extra if as_json else None, lines, bool(found.retired))


def _storer_lines(found: "Findings") -> Iterator[str]:
    for name, count in sorted(found.lost.items()):
        yield f"{name} had lost {plural(count, 'shard')}."
    if found.lied:
        yield f"False answers came from {join_names(sorted(found.lied))}. See `bard evidence`."
    if found.unanswered:
        yield f"No answer came from {join_names(sorted(found.unanswered))}."


def _safety_lines(found: "Findings") -> Iterator[str]:
    if found.unreadable:
        count = plural(len(found.unreadable), "object")
        yield f"{count} cannot be read: too few holders showed their shards."
    if found.weak:
        members = plural(found.parity, "more member")
        yield f"{plural(found.weak, 'object')} would not survive the loss of {members}."
    if found.tolerates is None:
        yield "There are no backups yet. Make one with `bard backup PATH`."
    elif found.tolerates >= found.parity:
        yield f"Your backups can lose any {plural(found.tolerates, 'more member')}."


def _finish(
    found: "Findings", json_extra: dict[str, Any] | None, lines: list[str], needs_attention: bool
) -> None:
    """Print the lines, or JSON if there is `json_extra`, and exit with the findings' code."""
    code = _DAMAGED if found.is_damaged else NEEDS_ATTENTION if found.weak or needs_attention else 0
    if json_extra is None:
        click.echo("\n".join(map(printable, lines)))
    else:
        print_json(
            {
                "ok": not code,
                "objects": found.objects,
                "tolerates": found.tolerates,
                "parity": found.parity,
                "weak": found.weak,
                "unreadable": found.unreadable,
                "lost": found.lost,
                "unanswered": sorted(found.unanswered),
                "lied": sorted(found.lied),
            }
            | json_extra
        )
    click.get_current_context().exit(code)
