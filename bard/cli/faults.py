"""The command `faults`, and the type of an option that names one."""

import click

from bard.cli.context import json_option, print_json
from bard.errors import BardError


def fault_name(text: str) -> str:
    """Check a fault's name, as a click type. The empty name stands for no fault."""
    from bard.faults.table import find

    try:
        if name := text.strip():
            find(name)
    except BardError as error:
        raise click.BadParameter(str(error)) from None
    return name


@click.command()
@json_option
def faults(as_json: bool) -> None:
    """List the ways in which a node can be made to misbehave, and what the group does.

    \b
    Examples:
      bard faults
      bard cluster up group --fault node3=corrupt
    """
    from bard.faults.table import FAULTS

    rows = [(name, fault.node, fault.group) for name, fault in FAULTS.items()]
    if as_json:
        print_json([{"name": name, "node": node, "group": group} for name, node, group in rows])
        return
    rows.insert(0, ("Fault", "The node", "The group"))
    name_width, node_width = (max(len(row[column]) for row in rows) for column in (0, 1))
    for name, node, group in rows:
        click.echo(f"{name:<{name_width}}  {node:<{node_width}}  {group}")
