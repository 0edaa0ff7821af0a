"""The command `serve`: gateways through which other tools keep their data in the group."""

import sys
from contextlib import suppress
from pathlib import Path

import click

from bard.cli.context import kit_option, open_repository, port_option
from bard.cli.context import say_printable as say


@click.group()
def serve() -> None:
    """Let another backup tool store its data in the group.

    \b
    Example:
      bard serve restic
    """


@serve.command()
@port_option
@kit_option
def restic(port: int, kit: Path | None) -> None:
    """Be a REST server for restic, until Ctrl-C.

    The first line of output is the URL for `restic -r`, with a password that is new each time.
    Only this machine can connect. With --kit, restic can read but not write.

    \b
    Example:
      bard serve restic > url &
      restic --repository-file url init
      restic --repository-file url backup photos
    """
    from bard.client.restic.files import PREFIX
    from bard.client.restic.gateway import Gateway
    from bard.client.restic.repositories import Repositories

    def announce(url: str) -> None:
        click.echo(url)
        if sys.stdout.isatty():
            say("Give this URL to `restic -r` in another terminal. Ctrl-C stops the gateway.")

    with open_repository(kit) as opened, suppress(KeyboardInterrupt):
        repositories = Repositories(opened.store, opened.secret, opened.cache_dir, say)
        opened.store.list(PREFIX + "_/config/")  # No URL if the node does not answer.
        Gateway(repositories, say).run(port, announce)
