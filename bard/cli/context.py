"""What commands share: the member's home, its node, common options and output."""

import json
import shlex
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

import click

from bard.cli.passphrase import ask_passphrase, passphrase_option
from bard.errors import BardError
from bard.text import printable

if TYPE_CHECKING:
    from bard.client.node_client import NodeClient
    from bard.client.repository import Repository
    from bard.home.folder import Home

F = TypeVar("F", bound=Callable[..., object])

NEEDS_ATTENTION = 3  # the exit code for "done in part"

json_option = click.option("--json", "as_json", is_flag=True, help="Print one JSON document.")
port_option = click.option(
    "--port",
    type=click.IntRange(0, 65535),
    default=0,
    metavar="P",
    help="The loopback port to listen on. Default: any free one.",
)

say = partial(click.echo, err=True)  # standard output is kept for the result


def say_printable(message: str) -> None:
    """Say something that may quote a name or a peer."""
    say("\n".join(map(printable, message.split("\n"))))


def open_in_browser(url: str) -> None:
    import webbrowser

    if not webbrowser.open(url):
        say("No browser was found here. Paste the address into one.")


def print_json(value: object) -> None:
    click.echo(json.dumps(value, indent=2))


def current_home() -> "Home":
    from bard.home.folder import Home, default_path

    chosen: Path | None = click.get_current_context().find_root().params.get("home")
    return Home(chosen or default_path())


def command_for_home(*words: str) -> str:
    """Spell out another `bard` command, with the --home that this one was given."""
    home = click.get_current_context().find_root().params.get("home")
    return shlex.join(["bard", *(["--home", str(home)] if home else []), *words])


def address_options(command: F) -> F:
    """Adds --listen and --api."""
    command = click.option(
        "--api",
        metavar="HOST:PORT",
        help="Where commands reach the node. Default: a free loopback port.",
    )(command)
    return click.option(
        "--listen",
        metavar="HOST:PORT",
        help='Where the node accepts members, or "" for nowhere. Default: the port of its address.',
    )(command)


@contextmanager
def open_node() -> Iterator["NodeClient"]:
    """Open a client of the node whose home the command line names."""
    from bard.client.repository import connect

    with closing(connect(current_home())) as client:
        yield client


def _remember_peers(context: click.Context, _: click.Parameter, peers: tuple[str, ...]) -> None:
    context.meta["peers"] = peers


peer_option = click.option(
    "--peer",
    multiple=True,
    metavar="HOST:PORT",
    expose_value=False,
    callback=_remember_peers,
    help="Where a member is now, if the addresses in the file are out of date. Repeatable.",
)


def chosen_peers() -> tuple[str, ...]:
    return tuple(click.get_current_context().meta.get("peers", ()))


def _remember_time(context: click.Context, _: click.Parameter, text: str | None) -> None:
    if text is not None:
        from bard.client.moments import parse_moment_ms

        try:
            context.meta["as_of_ms"] = parse_moment_ms(text, time.time_ns() // 1_000_000)
        except BardError as error:
            raise click.BadParameter(str(error)) from None


def as_of_option(help_text: str, required: bool = False) -> Callable[[F], F]:
    """Adds --as-of, for `chosen_time_ms`."""
    return click.option(
        "--as-of",
        metavar="TIME",
        required=required,
        expose_value=False,
        callback=_remember_time,
        help=f"{help_text} TIME is RFC 3339, or 3d for that long ago.",
    )


def chosen_time_ms() -> int | None:
    time_ms: int | None = click.get_current_context().meta.get("as_of_ms")
    return time_ms


def kit_option(command: F) -> F:
    """Adds --kit, passed as `kit`, for `open_repository`."""
    with_time = as_of_option("With --kit: the backups as they stood then, deleted ones included.")
    return click.option(
        "--kit",
        type=click.Path(dir_okay=False, path_type=Path),
        metavar="FILE",
        help="Read with this recovery kit, which needs no home and no node.",
    )(with_time(peer_option(passphrase_option(command))))


@contextmanager
def open_repository(kit: Path | None = None) -> Iterator["Repository"]:
    """Open the member's store through its node, or with the kit if one is given."""
    from bard.client.repository import open_home, open_kit
    from bard.malloc import keep_large_buffers

    if kit is None and chosen_peers():
        raise click.UsageError("--peer says where a kit's group is. Add --kit FILE.")
    if kit is None and chosen_time_ms() is not None:
        raise click.UsageError("Only the recovery kit reads the past. Add --kit FILE to --as-of.")
    keep_large_buffers()
    with (
        open_home(current_home())
        if kit is None
        else open_kit(kit, chosen_peers(), ask_passphrase, chosen_time_ms(), say)
    ) as repository:
        yield repository
