"""The commands `cluster up`, `down`, `stop` and `start`."""

import shlex
from pathlib import Path

import click

from bard.cli.context import json_option, print_json
from bard.cli.faults import fault_name
from bard.errors import BardError
from bard.text import printable
from bard.units import plural

_folder = click.argument("folder", metavar="DIR", type=click.Path(file_okay=False, path_type=Path))


def _member_and_fault(text: str) -> tuple[str, str]:
    name, equals, fault = text.partition("=")
    if not equals:
        raise click.BadParameter(f"{text!r} is not NAME=FAULT. Write both, as in node3=corrupt.")
    return name.strip(), fault_name(fault)


def _warn(faults: dict[str, str]) -> None:
    for name, fault in faults.items():
        if fault:
            click.echo(f"Warning: {name} misbehaves on purpose ({fault}) until it stops.", err=True)


@click.group()
def cluster() -> None:
    """Run a whole group on this machine.

    \b
    Example:
      bard cluster up group
    """


@cluster.command()
@_folder
@click.option("--nodes", type=int, metavar="N", help="Members of a new group, 3 to 30. Default: 5.")
@click.option(
    "--set",
    "assignments",
    multiple=True,
    metavar="KEY=VALUE",
    help="A setting of a new group. Repeatable.",
)
@click.option(
    "--fault",
    "faulty",
    type=_member_and_fault,
    multiple=True,
    metavar="NAME=FAULT",
    help="Make one node misbehave until it stops; see `bard faults`. Repeatable.",
)
@json_option
def up(
    folder: Path,
    nodes: int | None,
    assignments: tuple[str, ...],
    faulty: tuple[tuple[str, str], ...],
    as_json: bool,
) -> None:
    """Start the group in DIR, making it first if it is new.

    Returns when every node is ready. The members are node1, node2..., with homes DIR/node1... and
    recovery kits in DIR/kits.

    Settings: f, turn_timeout, heartbeat, max_response_time, recovery_grace, lease, audit_period,
    checkpoint_interval, contribution, parity, repair_after.

    \b
    Examples:
      bard cluster up group
      bard cluster up big --nodes 11 --set heartbeat=1s
      bard cluster up trial --fault node3=corrupt
    """
    from bard.home.settings import SettingChoices
    from bard.lab.cluster import Cluster

    try:
        choices = SettingChoices(assignments)
    except BardError as error:
        raise click.BadParameter(str(error), param_hint="--set") from None
    faults = dict(faulty)
    if len(faults) < len(set(faulty)):
        raise click.BadParameter("A node takes one fault. Name each once.", param_hint="--fault")
    group = Cluster.up(folder, nodes, choices, faults)
    _warn(faults)
    running, f = group.present(), group.roster.rules.f
    for lost in (node for node in group.nodes if node not in running):
        click.echo(f"{lost.name} was not started: its home is gone.", err=True)
    if 0 < f < sum(map(bool, faults.values())):
        click.echo(f"That is more faulty nodes than f = {f}, so no promise holds.", err=True)
    if f == 0:
        click.echo("With f = 0 this group withstands crashes, but no malicious member.", err=True)
    if as_json:
        members = [
            {"name": node.name, "home": str(node.home.path), "pid": node.home.running_pid()}
            for node in running
        ]
        print_json({"f": f, "members": members})
    elif running:
        home, place = (shlex.quote(printable(str(p))) for p in (folder / running[0].name, folder))
        click.echo(f"{plural(len(running), 'node')} running, with f = {f}.")
        click.echo(f"  Back up:  bard --home {home} backup PATH")
        click.echo(f"  Stop:     bard cluster down {place}")


@cluster.command()
@_folder
def down(folder: Path) -> None:
    """Stop every node. The data stays.

    \b
    Example:
      bard cluster down group
    """
    from bard.lab.cluster import Cluster

    group = Cluster(folder)
    running = [node for node in (*group.nodes, *group.newcomers) if node.is_running()]
    group.stop(running)
    click.echo(f"Stopped {plural(len(running), 'node')}. The data stays.")


@cluster.command()
@_folder
@click.argument("name")
def stop(folder: Path, name: str) -> None:
    """Stop one node.

    \b
    Example:
      bard cluster stop group node3
    """
    from bard.lab.cluster import Cluster

    group = Cluster(folder)
    group.stop([group[name]])
    click.echo(f"{name} is stopped.")


@cluster.command()
@_folder
@click.argument("name")
@click.option(
    "--fault",
    type=fault_name,
    metavar="FAULT",
    help="Make it misbehave until it stops; see `bard faults`.",
)
def start(folder: Path, name: str, fault: str | None) -> None:
    """Start one node, after a stop or a crash.

    \b
    Examples:
      bard cluster start group node3
      bard cluster start group node3 --fault discard
    """
    from bard.lab.cluster import Cluster

    group = Cluster(folder)
    faults = {} if fault is None else {name: fault}
    group.start([group[name]], faults)
    _warn(faults)
    click.echo(f"{name} is running.")
