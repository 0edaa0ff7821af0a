"""The command `node run`."""

import click

from bard.cli.context import current_home
from bard.errors import BardError


@click.group()
def node() -> None:
    """Run this member's node.

    \b
    Example:
      bard node run
    """


@node.command()
def run() -> None:
    """Run the node in the foreground, until Ctrl-C or SIGTERM.

    It logs to standard error and to bard.log in its home.

    \b
    Example:
      bard --home group/node1 node run
    """
    from bard.node import daemon
    from bard.node.settings import read_settings

    home = current_home()
    home.read_identity()
    if fault := read_settings(home.settings_file).fault:
        raise BardError(f"{home.settings_file}: there is no fault {fault!r}. Remove the line.")
    daemon.run(home)
