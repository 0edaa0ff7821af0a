"""What the commands that make a home share."""

import shlex
from functools import partial

import click

from bard.cli.context import F

say = partial(click.echo, err=True)


def own_command(*words: str) -> str:
    """A command for the home that this one works on."""
    home = click.get_current_context().find_root().params.get("home")
    return shlex.join(["bard", *(["--home", str(home)] if home else []), *words])


def place_options(command: F) -> F:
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
