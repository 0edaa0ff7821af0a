"""The commands `status` and `log`."""

from collections import Counter
from collections.abc import Iterator
from datetime import datetime
from typing import Any

import click

from bard.cli.backup_age import add_backup_age
from bard.cli.backup_context import DURATION_MS
from bard.cli.context import NEEDS_ATTENTION, json_option, open_node, print_json
from bard.text import printable
from bard.units import format_duration, format_size, plural


@click.command()
@click.option(
    "--max-backup-age",
    "max_age_ms",
    type=DURATION_MS,
    help="The last complete backup must be newer. Default: max_backup_age in bard.toml.",
)
@json_option
def status(max_age_ms: int | None, as_json: bool) -> None:
    """Say how safe your backups are, and how the group is doing.

    The exit code is 3 when something needs attention.

    \b
    Examples:
      bard status
      bard status --max-backup-age 2d
    """
    with open_node() as node:
        report = node.status()
    add_backup_age(report, max_age_ms)
    if as_json:
        print_json(report)
    else:
        click.echo("\n".join(map(printable, status_lines(report))))
    if report["attention"]:
        click.get_current_context().exit(NEEDS_ATTENTION)


def _safety(backups: dict[str, Any]) -> str:
    tolerates = backups["tolerates"]
    if tolerates is None:
        return "none yet; make one with `bard backup PATH`"
    amount = f"{format_size(backups['bytes'])} in {plural(backups['objects'], 'object')}"
    if tolerates < 0:
        return f"{amount}; some cannot be read until more members are back"
    if tolerates == 0:
        return f"{amount}; readable, but they cannot lose another member"
    return f"{amount}; they can lose any {plural(tolerates, 'more member')}"


def status_lines(report: dict[str, Any]) -> Iterator[str]:
    members, quota = report["members"], report["quota"]
    yield f"{report['member']}, in a group of {len(members)} with f = {report['f']}"
    yield ""
    yield f"Backups  {_safety(report['backups'])}"
    if last := report["backups"].get("last_good"):
        yield f"Latest   {last['id'][:8]}, {format_duration(last['age_ms'])} ago"
    yield f"Quota    {format_size(quota['used'])} of {format_size(quota['limit'])} used"
    yield f"Log      height {report['height']:,}{', stalled' if report['log']['stalled'] else ''}"
    yield ""
    width = max(len(member["name"]) for member in members)
    for member in members:
        note = member["note"] or ("you" if member["name"] == report["member"] else "")
        yield f"  {member['name']:<{width}}  {member['state']:<10}  {note}".rstrip()
    for proof in report["evidence"]:
        yield f"Proof against {proof['accused']}: {proof['kind']}"
    yield ""
    yield from report["attention"] or ["Nothing needs your attention."]


@click.command()
@click.option(
    "--from",
    "from_height",
    type=click.IntRange(0, 2**50),
    default=0,
    metavar="HEIGHT",
    help="Leave out the entries below this height.",
)
@json_option
def log(from_height: int, as_json: bool) -> None:
    """Show the group's log, as far back as this node keeps it.

    \b
    Examples:
      bard log
      bard log --from 400 --json
    """
    with open_node() as node:
        entries = node.log(from_height)
    if as_json:
        print_json(entries)
    elif entries:
        click.echo("\n".join(map(printable, log_lines(entries))))
    else:
        click.echo(f"The log has no entries{f' from {from_height} on' if from_height else ''} yet.")


def _local_time(time_ms: int) -> str:
    try:
        return datetime.fromtimestamp(time_ms // 1000).isoformat(" ") if time_ms else "-"
    except (OverflowError, OSError, ValueError):  # a sender can stamp anything
        return f"@{time_ms // 1000}"


def log_lines(entries: list[dict[str, Any]]) -> Iterator[str]:
    width = max(len("Sender"), *(len(entry["sender"]) for entry in entries))
    yield f"{'Height':>8}  {'Hash':<8}  {'Time':<19}  {'Sender':<{width}}  Content"
    for entry in entries:
        kinds = Counter(command["kind"] for command in entry["commands"])
        content = ", ".join(kind if n == 1 else f"{kind} x{n}" for kind, n in kinds.items())
        yield (
            f"{entry['height']:>8}  {entry['hash'][:8]}  {_local_time(entry['time_ms']):<19}  "
            f"{entry['sender']:<{width}}  {'(timed out)' if entry['timed_out'] else content or '-'}"
        )
