"""The command `log`."""

from collections import Counter
from collections.abc import Iterator
from datetime import datetime
from typing import TYPE_CHECKING

import click

from bard.cli.context import json_option, open_node, print_json
from bard.text import printable

if TYPE_CHECKING:
    from bard.home.answers import LogEntry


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
        if as_json:
            print_json(node.log(from_height))
            return
        entries = node.read_log(from_height)
    if entries:
        click.echo("\n".join(map(printable, _lines(entries))))
    else:
        click.echo(f"The log has no entries{f' from {from_height} on' if from_height else ''} yet.")


def _local_time(time_ms: int) -> str:
    try:
        return datetime.fromtimestamp(time_ms // 1000).isoformat(" ") if time_ms else "-"
    except (OverflowError, OSError, ValueError):  # a sender can stamp anything
        return f"@{time_ms // 1000}"


def _lines(entries: list["LogEntry"]) -> Iterator[str]:
    width = max(len("Sender"), *(len(entry.sender) for entry in entries))
    yield f"{'Height':>8}  {'Hash':<8}  {'Time':<19}  {'Sender':<{width}}  Content"
    for entry in entries:
        kinds = Counter(command.kind for command in entry.commands)
        content = ", ".join(kind if n == 1 else f"{kind} x{n}" for kind, n in kinds.items())
        content = "(rescue)" if entry.rescue else "(timed out)" if entry.timed_out else content
        yield (
            f"{entry.height:>8}  {entry.hash[:8]}  {_local_time(entry.time_ms):<19}  "
            f"{entry.sender:<{width}}  {content or '-'}"
        )
