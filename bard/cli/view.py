"""The commands `mount` and `browse`."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING

import click

from bard.cli.backup_context import DURATION_MS
from bard.cli.context import (
    chosen_time_ms,
    kit_option,
    open_in_browser,
    open_repository,
    port_option,
    say_printable,
)
from bard.text import printable

if TYPE_CHECKING:
    from bard.client.view.view import View

_timeout_option = click.option(
    "--timeout",
    "timeout_ms",
    type=DURATION_MS,
    default="1m",
    metavar="DURATION",
    help="How long a read may wait for the group before it fails. Default: 1m.",
)


@contextmanager
def _open_view(kit: Path | None, timeout_ms: int) -> Iterator["View"]:
    from bard.client.view.view import open_view

    with (
        open_repository(kit) as repository,
        open_view(repository, timeout_ms / 1000, say_printable) as view,
    ):
        yield view


@click.command()
@click.argument("folder", type=click.Path(path_type=Path, readable=False), metavar="DIR")
@_timeout_option
@kit_option
def mount(folder: Path, timeout_ms: int, kit: Path | None) -> None:
    """Show the snapshots as read-only folders, until Ctrl-C.

    DIR, which is empty or new, gets snapshots/ID for each, and the links latest and by-date/TIME.
    Files are fetched as they are read. It needs FUSE, and pip install 'bard[mount]'.

    \b
    Example:
      bard mount backups &
      cp backups/latest/photos/cat.jpg .
    """
    from bard.client.mount.session import check_folder, serve_mount
    from bard.system.fuse import load_library

    def announce() -> None:
        say_printable(f"The snapshots are in {printable(str(folder))}. Ctrl-C unmounts it.")

    load_library()
    check_folder(folder)
    with _open_view(kit, timeout_ms) as view:
        serve_mount(view, folder, announce, say_printable)


@click.command()
@click.option("--open", "opens", is_flag=True, help="Also open the page in a browser.")
@port_option
@_timeout_option
@kit_option
def browse(opens: bool, port: int, timeout_ms: int, kit: Path | None) -> None:
    """Look through the snapshots on a web page, until Ctrl-C.

    The first line of output is its URL, with a token that is new each time. Only this machine can
    connect. The page searches by name, previews, compares snapshots and downloads.

    \b
    Examples:
      bard browse --open
      bard browse --kit bard.kit --as-of 3d
    """
    from bard.client.browse.server import BrowseServer

    def announce(url: str) -> None:
        click.echo(url)
        if sys.stdout.isatty():
            say_printable("Whoever has this address can read your files. Ctrl-C closes the page.")
        if opens:
            open_in_browser(url)

    with _open_view(kit, timeout_ms) as view, suppress(KeyboardInterrupt):
        BrowseServer(view, chosen_time_ms(), say_printable).run(port, announce)
