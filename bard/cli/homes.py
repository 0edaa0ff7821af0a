"""What the commands for homes and groups share."""

import shlex
from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING

import click

from bard.cli.context import F
from bard.text import aligned, printable
from bard.units import format_size

if TYPE_CHECKING:
    from bard.rsm.notary import RosterChain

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


def roster_lines(chain: "RosterChain") -> Iterator[str]:
    from bard.node.seat import summary, weakness
    from bard.wire.armor import short_id

    roster = chain.latest
    yield f"Group {short_id(chain.group)}: {len(roster.seated())} members, f = {roster.rules.f}"
    rows = [("Name", "Standing", "Address", "Lends", "Fingerprint")]
    for one in summary(chain)["members"]:
        address, lends = printable(one["address"]) or "-", format_size(one["contribution"])
        rows.append((one["name"], one["standing"], address, lends, one["fingerprint"]))
    yield from (f"  {line}" for line in aligned(rows))
    if warning := weakness(roster):
        yield warning


def say_roster(chain: "RosterChain") -> None:
    say("\n".join(roster_lines(chain)))
