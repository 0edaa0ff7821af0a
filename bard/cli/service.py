"""The commands `service install` and `service uninstall`."""

import click

from bard.cli.context import current_home
from bard.text import printable


@click.group()
def service() -> None:
    """Keep this member's node running, with systemd or launchd.

    \b
    Example:
      bard service install
    """


@service.command()
def install() -> None:
    """Start the node as a service of this user, now and after each restart.

    That is a systemd user unit, or on macOS a launchd agent. Each home has its own. Run it again
    after an upgrade, to restart the node.

    \b
    Examples:
      bard service install
      bard --home /srv/bard service install
    """
    from bard.client import service

    click.echo("\n".join(map(printable, service.install(current_home()))))


@service.command()
def uninstall() -> None:
    """Stop the node's service and remove it. The home and the backups stay.

    \b
    Example:
      bard service uninstall
    """
    from bard.client import service

    click.echo("\n".join(map(printable, service.uninstall(current_home()))))
