"""The command `serve`: gateways through which other tools keep their data in the group."""

import signal
import sys
from contextlib import suppress
from pathlib import Path

import click

from bard.cli.context import kit_option, open_repository
from bard.text import printable


@click.group()
def serve() -> None:
    """Let another backup tool store its data in the group.

    \b
    Example:
      bard serve restic
    """


@serve.command()
@click.option(
    "--port", type=click.IntRange(0, 65535), default=0, metavar="P", help="Default: any free one."
)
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
    from bard.client.restic_files import PREFIX
    from bard.client.restic_gateway import Gateway

    def say(message: str) -> None:
        click.echo("\n".join(map(printable, message.split("\n"))), err=True)

    with (
        open_repository(kit) as repository,
        Gateway(repository.store, repository.secret, repository.cache_dir, port, say) as gateway,
        suppress(KeyboardInterrupt),
    ):
        repository.store.list(PREFIX + "_/config/")  # No URL if the node does not answer.
        signal.signal(signal.SIGTERM, signal.default_int_handler)
        click.echo(gateway.url)
        if sys.stdout.isatty():
            say("Give this URL to `restic -r` in another terminal. Ctrl-C stops the gateway.")
        gateway.serve_forever()
