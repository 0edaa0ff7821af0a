"""The command `doctor`."""

from pathlib import Path
from typing import TYPE_CHECKING

import click

from bard.cli.context import NEEDS_ATTENTION, current_home, json_option, open_node, print_json
from bard.cli.passphrase import FILE, ask_passphrase, passphrase_option
from bard.text import aligned, printable

if TYPE_CHECKING:
    from bard.home.answers import MemberCheckup


@click.command()
@click.option("--kit", "path", type=FILE, metavar="FILE", help="Also check this recovery kit.")
@passphrase_option
@json_option
def doctor(path: Path | None, as_json: bool) -> None:
    """Check the network, clocks, disk, leases, undo window and kit, and say what to do.

    The exit code is 3 when something needs attention. Advice, marked --, leaves it at 0.

    \b
    Examples:
      bard doctor
      bard doctor --kit attic.kit
    """
    from msgspec import to_builtins

    from bard.client.doctor import examine
    from bard.wire.kit import read_kit

    kit_file = (read_kit(path, ask_passphrase), path) if path else None
    with open_node() as node:
        checked, routes, findings, verdict = examine(node, current_home().path, kit_file)
    if as_json:
        members = [to_builtins(one) | {"route": routes.get(one.name)} for one in checked]
        rows = [{"ok": not one.needs_attention} | one._asdict() for one in findings]
        print_json({"verdict": verdict, "members": members, "findings": rows})
    else:
        lines = [*_table(checked, routes), ""]
        for one in findings:
            mark = "!!" if one.needs_attention else "--" if one.remedy else "ok"
            lines.append(f"{mark}  {one.topic:<8} {one.text}")
            lines += [f"{'':<13}{one.remedy}"] if one.remedy else []
        click.echo("\n".join(map(printable, lines)))
    if any(one.needs_attention for one in findings):
        click.get_current_context().exit(NEEDS_ATTENTION)


def _table(members: list["MemberCheckup"], routes: dict[str, str]) -> list[str]:
    words = {True: "yes", False: "no", None: "-"}
    rows = [("Member", "Link", "I dial it", "It dials me", "Round trip", "Linked to")]
    rows += [
        (
            one.name,
            routes.get(one.name) or "none",
            words[one.i_can_dial],
            words[one.can_dial_me],
            f"{one.round_trip_ms} ms" if one.answers else "-",
            "-" if one.linked is None else " ".join(one.linked),
        )
        for one in members
    ]
    return aligned(rows)
