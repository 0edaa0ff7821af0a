"""The command `compose`, and what its containers run."""

import os
import sys

import click

from bard.cli.context import current_home
from bard.errors import BardError

_nodes = click.option(
    "--nodes", type=int, default=5, metavar="N", help="Members, 3 to 30. Default: 5."
)
_settings = click.option(
    "--set",
    "assignments",
    multiple=True,
    metavar="KEY=VALUE",
    help="A setting of the group, as for `bard cluster up`. Repeatable.",
)


@click.group(invoke_without_command=True, subcommand_metavar="[COMMAND]")
@_nodes
@_settings
@click.option(
    "--first-port",
    type=click.IntRange(1, 65_535),
    default=7501,
    metavar="PORT",
    help="Where node1's API is published, on loopback. The others follow. Default: 7501.",
)
def compose(nodes: int, assignments: tuple[str, ...], first_port: int) -> None:
    """Print a Docker Compose file for a group of any size.

    \b
    Example:
      bard compose --nodes 8 --set audit_period=20s > eight.yml
      docker compose -f eight.yml -p eight up -d
    """
    if click.get_current_context().invoked_subcommand is not None:
        return
    from bard.lab.compose_file import compose_text

    try:
        click.echo(compose_text(nodes, assignments, first_port), nl=False)
    except BardError as error:
        raise click.UsageError(str(error)) from None


@compose.command()
def client() -> None:
    """Pack a home with which the host's bard uses a container's node.

    It is a tar file with one folder, and holds the member's key.

    \b
    Example:
      docker compose exec -T node1 bard compose client | tar x
      bard --home node1 backup ~/photos
    """
    from bard.client.container import client_home

    if sys.stdout.isatty():
        raise click.UsageError("This writes a tar file. Use `exec -T`, and pipe it to `tar x`.")
    click.echo(client_home(current_home()), nl=False)


@compose.command(hidden=True)
@_nodes
@_settings
def setup(nodes: int, assignments: tuple[str, ...]) -> None:
    """Make the group in a compose file's volumes, unless it exists.

    $BARD_SET holds more settings, separated by spaces, which beat --set.

    \b
    Example:
      bard compose setup --nodes 5
    """
    from bard.home.settings import SettingChoices
    from bard.lab.containers import HOMES, VAULT, set_up

    choices = SettingChoices([*assignments, *os.environ.get("BARD_SET", "").split()])
    click.echo("\n".join(set_up(VAULT, HOMES, nodes, choices)))
