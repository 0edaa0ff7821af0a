"""The command `doctor`."""

from pathlib import Path
from typing import Any

import click

from bard.cli.context import NEEDS_ATTENTION, current_home, json_option, open_node, print_json
from bard.cli.passphrase import FILE, ask_passphrase, passphrase_option
from bard.text import aligned, printable


@click.command()
@click.option("--kit", "path", type=FILE, metavar="FILE", help="Also check this recovery kit.")
@passphrase_option
@json_option
def doctor(path: Path | None, as_json: bool) -> None:
    """Check the network, clocks, disk, leases and kit, and say what to do.

    The exit code is 3 when something needs attention.

    \b
    Examples:
      bard doctor
      bard doctor --kit attic.kit
    """
    from bard.node import diagnosis
    from bard.node.seat import Seat
    from bard.wire.kit import read_kit

    kit = read_kit(path, ask_passphrase) if path else None
    with open_node() as node:
        checkup, status = node.checkup(), node.status()
        findings = list(diagnosis.diagnose(status, checkup))
        if kit and path:
            roster = Seat(node, current_home().read_identity().signer()).chain().latest
            findings += diagnosis.judge_kit(status, roster, kit, path, current_home().path)
    findings.append(diagnosis.judge_identities(status, kit is not None))
    members = [one | {"route": status["routes"].get(one["name"])} for one in checkup["members"]]
    if as_json:
        rows = [{"ok": not one.remedy} | one._asdict() for one in findings]
        print_json({"members": members, "findings": rows})
    else:
        lines = [*_table(members), ""]
        for one in findings:
            lines.append(f"{'!!' if one.remedy else 'ok'}  {one.topic:<8} {one.text}")
            lines += [f"{'':<13}{one.remedy}"] if one.remedy else []
        click.echo("\n".join(map(printable, lines)))
    if any(one.remedy for one in findings):
        click.get_current_context().exit(NEEDS_ATTENTION)


def _table(members: list[dict[str, Any]]) -> list[str]:
    words = {True: "yes", False: "no", None: "-"}
    rows = [("Member", "Link", "I dial it", "It dials me", "Round trip", "Linked to")]
    rows += [
        (
            one["name"],
            one["route"] or "none",
            words[one["i_can_dial"]],
            words[one.get("can_dial_me")],
            f"{one['round_trip_ms']} ms" if one["answers"] else "-",
            " ".join(one.get("linked", "-")),
        )
        for one in members
    ]
    return aligned(rows)
