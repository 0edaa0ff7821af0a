"""The command `node run`."""

import os

import click

from bard.cli.context import current_home
from bard.cli.faults import fault_name


@click.group()
def node() -> None:
    """Run this member's node.

    \b
    Example:
      bard node run
    """


@node.command()
@click.option(
    "--fault",
    type=fault_name,
    metavar="FAULT",
    help="Misbehave on purpose; see `bard faults`. Default: $BARD_FAULT, else fault in bard.toml.",
)
def run(fault: str | None) -> None:
    """Run the node in the foreground, until Ctrl-C or SIGTERM.

    It logs to standard error and to bard.log in its home.

    \b
    Examples:
      bard --home group/node1 node run
      bard --home group/node3 node run --fault corrupt
    """
    # aiohttp reads every public CA certificate as it is imported. A node trusts its roster alone.
    environment = dict(os.environ)
    os.environ["SSL_CERT_FILE"] = os.devnull
    from bard.faults.choice import choose_parts
    from bard.node import daemon

    del os.environ["SSL_CERT_FILE"]  # notices and pings do need them
    os.environ.update(environment)

    home = current_home()
    home.read_identity()
    daemon.run(home, choose_parts(home, fault))
