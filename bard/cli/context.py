"""What commands share: the member's home, its node, and JSON output."""

import json
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

import click

from bard.cli.passphrase import ask_passphrase, passphrase_option

if TYPE_CHECKING:
    from bard.client.home import Home
    from bard.client.node import NodeClient
    from bard.node.repository import Repository

F = TypeVar("F", bound=Callable[..., object])

NEEDS_ATTENTION = 3  # the exit code for "done in part"

json_option = click.option("--json", "as_json", is_flag=True, help="Print one JSON document.")


def print_json(value: object) -> None:
    click.echo(json.dumps(value, indent=2))


def current_home() -> "Home":
    from bard.client.home import Home, default_path

    chosen: Path | None = click.get_current_context().find_root().params.get("home")
    return Home(chosen or default_path())


@contextmanager
def open_node() -> Iterator["NodeClient"]:
    """A client of the node whose home the command line names."""
    from bard.node.repository import connect

    with closing(connect(current_home())) as client:
        yield client


def _note_peers(context: click.Context, _: click.Parameter, peers: tuple[str, ...]) -> None:
    context.meta["peers"] = peers


peer_option = click.option(
    "--peer",
    multiple=True,
    metavar="HOST:PORT",
    expose_value=False,
    callback=_note_peers,
    help="Where a member is now, if the addresses in the file are out of date. Repeatable.",
)


def chosen_peers() -> tuple[str, ...]:
    return tuple(click.get_current_context().meta.get("peers", ()))


def kit_option(command: F) -> F:
    """Adds --kit, passed as `kit`, for `open_repository`."""
    return click.option(
        "--kit",
        type=click.Path(dir_okay=False, path_type=Path),
        metavar="FILE",
        help="Read with this recovery kit, which needs no home and no node.",
    )(peer_option(passphrase_option(command)))


@contextmanager
def open_repository(kit: Path | None = None) -> Iterator["Repository"]:
    from bard.client.malloc import keep_large_buffers
    from bard.node.repository import open_home, open_kit

    if kit is None and chosen_peers():
        raise click.UsageError("--peer says where a kit's group is. Add --kit FILE.")
    keep_large_buffers()
    with (
        open_home(current_home()) if kit is None else open_kit(kit, chosen_peers(), ask_passphrase)
    ) as repository:
        yield repository
