"""The command `notify test`."""

import click

from bard.cli.context import current_home
from bard.errors import BardError


@click.group()
def notify() -> None:
    """Try the notices that the node sends when something goes wrong.

    \b
    Example:
      bard notify test
    """


@notify.command()
def test() -> None:
    """Send a test to each URL of `notify` in bard.toml.

    \b
    Example:
      bard notify test
    """
    from bard.home.notify import describe_url, send
    from bard.home.settings import read_settings

    home = current_home()
    title, failures = f"bard, {home.read_identity().name}: a test", []
    if not (urls := read_settings(home.settings_file).notify):
        raise BardError(
            f'{home.settings_file} names no URL. Add a line such as notify = "ntfys://my-topic".'
        )
    for url in urls:
        try:
            send(url, title, "Notices reach you here.", "info")
            click.echo(f"Sent to {describe_url(url)}")
        except BardError as error:
            failures.append(f"Not sent to {describe_url(url)} {error}")
    if failures:
        raise BardError("\n".join(failures))
