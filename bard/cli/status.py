"""The command `status`."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import click

from bard.cli.backup_context import DURATION_MS
from bard.cli.context import NEEDS_ATTENTION, current_home, json_option, open_node, print_json
from bard.cli.roster_views import describe_window
from bard.cli.schedule_views import schedule_table, source_table
from bard.text import join_names, printable
from bard.units import format_duration, format_size, plural

if TYPE_CHECKING:
    from bard.home.status import BackupStatus, MemberStatus, Status, Versions


@click.command()
@click.option(
    "--max-backup-age",
    "max_age_ms",
    type=DURATION_MS,
    help="Warn unless each source has a complete backup newer than this, as in 2d. "
    "Default: max_backup_age in bard.toml, else 14d.",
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
    from bard.home.settings import read_settings
    from bard.home.status import Status, from_json

    with open_node() as node:
        max_age_ms = max_age_ms or read_settings(current_home().settings_file).max_backup_age_ms
        document = node.status(max_age_ms=max_age_ms)
    if max_age_ms and "verdict" not in document and "attention" in document:
        document["attention"].append("The node is too old to judge a backup's age. Restart it.")
    report = from_json(document, Status)
    if as_json:
        print_json(document)
    else:
        click.echo("\n".join(map(printable, _lines(report))))
    if report.attention:
        click.get_current_context().exit(NEEDS_ATTENTION)


def _safety(backups: "BackupStatus") -> str:
    tolerates = backups.tolerates
    if tolerates is None:
        return "none yet; make one with `bard backup PATH`"
    amount = f"{format_size(backups.bytes)} in {plural(backups.objects, 'object')}"
    if tolerates < 0:
        return f"{amount}; some cannot be read"
    if tolerates == 0:
        return f"{amount}; readable, but they cannot lose another member"
    return f"{amount}; they can lose any {plural(tolerates, 'more member')}"


def _rules(version: "Versions", members: list["MemberStatus"]) -> str:
    seated = (one for one in members if one.state != "evicted")
    older = [one.name for one in seated if one.version < version.node]
    if version.group >= version.node or not older:
        return f"version {version.group}"
    return f"version {version.group}; {version.node} waits for {join_names(older)} to upgrade"


def _lines(report: "Status") -> Iterator[str]:
    members, quota = report.members, report.quota
    device = f"{report.device}, a device of " if report.device else ""
    yield f"{device}{report.member}, in a group of {len(members)} with f = {report.f}"
    if report.withstands:
        yield f"The group withstands {report.withstands}."
    yield ""
    if report.verdict:
        yield f"Verdict  {report.verdict}"
    yield f"Backups  {_safety(report.backups)}"
    if last := report.backups.last_good:
        yield f"Latest   {last.id[:8]}, {format_duration(last.age_ms)} ago"
    held = f", {format_size(quota.held_back)} of it held back in the trash" * bool(quota.held_back)
    held += f", {format_size(quota.patches)} of it in patches" * bool(quota.patches)
    yield f"Quota    {format_size(quota.used)} of {format_size(quota.limit)} used{held}"
    if report.undo.window_ms:
        yield f"Undo     {describe_window(report.undo)}"
    yield f"Log      height {report.height:,}{', stalled' if report.log.stalled else ''}"
    if version := report.version:  # a node of version 1 reports none
        yield f"Rules    {_rules(version, members)}"
    yield ""
    for table in (source_table(report.backups.sources), schedule_table(report.schedules)):
        yield from (f"  {line}" for line in table)
        yield from [""] * bool(table)
    width = max(len(member.name) for member in members)
    for member in members:
        note = member.note or ("you" if member.name == report.member else "")
        yield f"  {member.name:<{width}}  {member.state:<10}  {note}".rstrip()
    for proof in report.evidence:
        yield f"Proof against {proof.accused}: {proof.kind}"
    yield ""
    yield from report.attention or ["Nothing needs your attention."]
