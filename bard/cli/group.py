"""The commands below `group`."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import click

from bard.cli.context import F, current_home, json_option, open_node, print_json
from bard.cli.homes import roster_lines, say, say_roster
from bard.cli.passphrase import FILE, is_interactive
from bard.errors import BardError
from bard.text import join_names
from bard.units import format_duration, format_size

if TYPE_CHECKING:
    from bard.node.authority import Ruling
    from bard.node.seat import Seat
    from bard.storage.membership import Order

_PROGRESS_S = 10.0


@click.group()
def group() -> None:
    """Found a group, and change who is in it.

    \b
    Examples:
      bard group new *.card --authority authority.key > invitation.txt
      bard group admit garage.card --authority authority.key > invitation.txt
      bard group set contribution=500GiB
    """


@contextmanager
def _open_seat() -> Iterator["Seat"]:
    from bard.node.seat import Seat

    with open_node() as node:
        yield Seat(node, current_home().read_identity().signer())


class _Signing(NamedTuple):
    authority: Path | None
    offline: bool
    serial: int | None

    def key_file(self) -> Path:
        from bard.client.home import CHARTER

        if self.authority is not None:
            return self.authority
        folder = current_home().path.resolve().parent
        if (folder / CHARTER).is_file() and (folder / "authority.key").is_file():
            return folder / "authority.key"  # a local group's
        raise BardError(
            "Only the group's authority can order this. Name its key with --authority FILE."
        )

    def order(self, ruling: "Ruling") -> None:
        from bard.node import authority
        from bard.wire.founding import read_authority

        order = authority.sign(read_authority(self.key_file()), ruling, self.serial)
        if self.offline:
            click.echo(authority.format_order(order), nl=False)
            say(f"Signed: {authority.describe(ruling)}. Give it to a member: `bard group submit`.")
        else:
            _submit(order)


def _signing_options(command: F) -> F:
    for option in (
        click.option(
            "--serial",
            type=click.IntRange(0, 2**50 - 1),
            metavar="NUMBER",
            help="Above that of earlier orders. Default: the time in milliseconds.",
        ),
        click.option(
            "--offline", is_flag=True, help="Only print the signed order, for `group submit`."
        ),
        click.option(
            "--authority",
            envvar="BARD_AUTHORITY",
            type=FILE,
            metavar="FILE",
            help="The authority's key. Default: $BARD_AUTHORITY, or that of a local group.",
        ),
    ):
        command = option(command)
    return command


def _submit(order: "Order") -> None:
    from bard.node.authority import describe
    from bard.node.seat import weakness
    from bard.storage import membership as m
    from bard.wire.founding import format_invitation

    ruling = order.peek().change
    with _open_seat() as seat:
        seat.submit(order)
        say(f"Done: {describe(ruling)}.")
        if isinstance(ruling, m.Admit):
            click.echo(format_invitation(seat.invitation(ruling.member.name)), nl=False)
            say(f"Send the invitation to {ruling.member.name}, who should start its node soon.")
        elif isinstance(ruling, m.Remove):
            say(
                f"The members now rebuild what {ruling.name} held. Remove nobody else until "
                "`bard status` is content on each of them."
            )
        if warning := weakness(seat.chain().latest):
            say(warning)


@group.command()
@click.argument("cards", nargs=-1, required=True, type=FILE, metavar="CARD...")
@click.option(
    "--authority",
    "key_file",
    type=FILE,
    required=True,
    metavar="FILE",
    help="Where to write the authority's key: a new file.",
)
@click.option(
    "--set",
    "assignments",
    multiple=True,
    metavar="KEY=VALUE",
    help="One of the group's settings, such as f or lease. Repeatable.",
)
def new(cards: tuple[Path, ...], key_file: Path, assignments: tuple[str, ...]) -> None:
    """Found a group from its members' cards, and print their invitation.

    It needs no home and no network.

    \b
    Example:
      bard group new *.card --authority authority.key --set lease=180d > invitation.txt
    """
    from bard.node import authority
    from bard.rsm.notary import RosterChain
    from bard.wire.founding import format_invitation

    invitation = authority.found(authority.read_members(cards), assignments, key_file)
    assert invitation.charter is not None
    click.echo(format_invitation(invitation), nl=False)
    say_roster(RosterChain(invitation.charter))
    say(
        f"Send the invitation to every member. Keep {key_file} safe, and offline if you like: "
        "without it nobody can be admitted or removed."
    )


@group.command()
@click.argument("card", type=FILE)
@_signing_options
def admit(card: Path, authority: Path | None, offline: bool, serial: int | None) -> None:
    """Give a newcomer a seat, and print its invitation.

    \b
    Example:
      bard group admit garage.card --authority authority.key > invitation.txt
    """
    from bard.node.authority import read_members
    from bard.storage.membership import Admit

    members = read_members([card])
    if len(members) > 1:
        names = join_names([one.name for one in members])
        raise BardError(
            f"{card} holds the cards of {names}. Admit one at a time, from its own file."
        )
    _Signing(authority, offline, serial).order(Admit(members[0]))


@group.command()
@click.argument("name")
@_signing_options
def remove(name: str, authority: Path | None, offline: bool, serial: int | None) -> None:
    """Take a member's seat away at once. One that still runs had better `group leave`.

    \b
    Example:
      bard group remove garage --authority authority.key
    """
    from bard.storage.membership import Remove
    from bard.wire.founding import check_name

    check_name(name)
    _Signing(authority, offline, serial).order(Remove(name))


@group.command()
@click.argument("name")
@_signing_options
def readmit(name: str, authority: Path | None, offline: bool, serial: int | None) -> None:
    """Give the seat back to a member that was evicted or removed, or that left.

    \b
    Example:
      bard group readmit garage --authority authority.key
    """
    from bard.storage.membership import Readmit
    from bard.wire.founding import check_name

    check_name(name)
    _Signing(authority, offline, serial).order(Readmit(name))


@group.command("set")
@click.argument("assignments", nargs=-1, required=True, metavar="KEY=VALUE...")
@_signing_options
def set_(
    assignments: tuple[str, ...], authority: Path | None, offline: bool, serial: int | None
) -> None:
    """Change your own contribution or address, or, as the authority, the group's f.

    \b
    Examples:
      bard group set contribution=500GiB
      bard group set address=attic.example.org:7401
      bard group set f=2 --authority authority.key
    """
    from bard.node.seat import parse_changes
    from bard.storage.membership import SetF

    f, address, contribution = parse_changes(assignments)
    if f is not None:
        _Signing(authority, offline, serial).order(SetF(f))
        return
    if offline:
        raise click.UsageError("Only the authority's orders can be signed --offline.")
    with _open_seat() as seat:
        seat.update(address, contribution)
    if contribution is not None:
        say(f"{seat.name} now lends {format_size(contribution)}.")
    if address is not None:
        say(
            f"The others now {f'dial {seat.name} at {address}' if address else 'wait to be dialed'}"
            ". If the node has to listen elsewhere, change `listen` in bard.toml and restart it."
        )


@group.command()
@click.argument("order", type=FILE)
def submit(order: Path) -> None:
    """Carry out an order that the authority signed with --offline.

    \b
    Example:
      bard group submit garage.order > invitation.txt
    """
    from bard.node.authority import read_order

    _submit(read_order(order))


@group.command()
@click.argument("name")
def invite(name: str) -> None:
    """Print the invitation of a member that is admitted and has yet to join.

    \b
    Example:
      bard group invite garage > invitation.txt
    """
    from bard.wire.founding import format_invitation

    with _open_seat() as seat:
        click.echo(format_invitation(seat.invitation(name)), nl=False)


@group.command()
@click.option("--now", is_flag=True, help="Do not wait for the others to move their shards away.")
@click.option("--yes", is_flag=True, help="Do not ask for confirmation.")
def leave(now: bool, yes: bool) -> None:
    """Stop lending, wait until the others have moved their shards, and give up the seat.

    Your own backups can be restored until their leases end. It is safe to interrupt: run it
    again to go on, or stay with `bard group set contribution=SIZE`.

    \b
    Example:
      bard group leave
    """
    with _open_seat() as seat:
        seat.check_may_leave()
        lease = format_duration(seat.chain().latest.rules.lease_ms)
        warning = f"The backups of {seat.name} will no longer be renewed, and end within {lease}."
        if yes or not is_interactive():
            say(warning)
        elif not click.confirm(f"{warning} Leave?", err=True):
            raise BardError("Nothing was changed.")
        due = 0.0
        for held in () if now else seat.drain():
            if time.monotonic() >= due:
                due = time.monotonic() + _PROGRESS_S
                size = format_size(sum(held.values()))
                say(f"Waiting for {join_names(list(held))} to move {size} away.")
        seat.leave()
    say(f"{seat.name} has left the group. Its node can be stopped.")


@group.command()
@json_option
def show(as_json: bool) -> None:
    """Show the roster: who is in the group, and its settings.

    \b
    Example:
      bard group show
    """
    from bard.node.seat import summary

    with _open_seat() as seat:
        chain = seat.chain()
    report = summary(chain)
    if as_json:
        print_json(report)
        return
    click.echo("\n".join([*roster_lines(chain), ""]))
    for key, value in report["rules"].items():
        click.echo(f"  {key.removesuffix('_ms'):<20} {_exact(value) if '_ms' in key else value}")


def _exact(ms: int) -> str:
    """As --set takes it."""
    units = (("d", 86_400_000), ("h", 3_600_000), ("m", 60_000), ("s", 1000), ("ms", 1))
    return next(f"{ms // size}{unit}" for unit, size in units if ms % size == 0)
