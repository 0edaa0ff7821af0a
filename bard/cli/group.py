"""The commands below `group`."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import click

from bard.cli import rescue
from bard.cli.context import F, current_home, json_option, open_node, print_json, say
from bard.cli.joining import start
from bard.cli.passphrase import FILE, is_interactive
from bard.cli.roster_views import describe_window, roster_lines, say_roster
from bard.errors import BardError
from bard.text import join_names
from bard.units import format_duration, format_size

if TYPE_CHECKING:
    from bard.client.membership.roster_client import RosterClient
    from bard.storage.ledger.membership import Order, OrderedChange

_PROGRESS_S = 10.0


@click.group()
def group() -> None:
    """Found a group, and change who is in it.

    \b
    Examples:
      bard group start attic --kit attic.kit --address attic.example.net:7401
      bard group new *.card --authority authority.key > invitation.txt
      bard group admit garage.card --authority authority.key > invitation.txt
      bard group set contribution=500GiB
    """


group.add_command(start)
group.add_command(rescue.rescue)
group.add_command(rescue.authority)


@contextmanager
def _open_roster() -> Iterator["RosterClient"]:
    from bard.client.membership.roster_client import RosterClient

    with open_node() as node:
        yield RosterClient(node, current_home().read_identity().signer())


class _Signing(NamedTuple):
    """The options of a command that signs an order."""

    authority: Path | None
    offline: bool
    serial: int | None

    def order(self, change: "OrderedChange") -> None:
        """Sign an order, and submit it or, with --offline, print it."""
        from bard.client.membership import authority
        from bard.wire.founding import read_authority

        key_file = self.authority or authority.local_key_file(current_home())
        order = authority.sign(read_authority(key_file), change, self.serial)
        if self.offline:
            click.echo(authority.format_order(order), nl=False)
            say(f"Signed: {authority.describe(change)}. Give it to a member: `bard group submit`.")
        else:
            _submit(order)


def _signing_options(command: F) -> F:
    for option in (
        click.option(
            "--serial",
            type=click.IntRange(0, 2**50 - 1),
            metavar="NUMBER",
            help="The order's number, above all earlier ones. Default: the time in milliseconds.",
        ),
        click.option(
            "--offline", is_flag=True, help="Only print the signed order, for `group submit`."
        ),
        click.option(
            "--authority",
            envvar="BARD_AUTHORITY",
            type=FILE,
            metavar="FILE",
            help="The authority's key. Default: $BARD_AUTHORITY, or the one in this home.",
        ),
    ):
        command = option(command)
    return command


def _submit(order: "Order") -> None:
    from bard.client.membership.authority import describe
    from bard.client.membership.roster_client import f_zero_warning
    from bard.storage.ledger import membership as m
    from bard.wire.founding import format_invitation

    change = order.peek().change
    with _open_roster() as client:
        client.submit(order)
        say(f"Done: {describe(change)}.")
        if isinstance(change, m.Admit):
            click.echo(format_invitation(client.invitation(change.member.name)), nl=False)
            name = change.member.name
            is_seated = client.chain().latest.is_seated(name)
            then = "should start its node soon" if is_seated else "gets its seat when its node runs"
            say(f"Send the invitation to {name}, who {then}.")
        elif isinstance(change, m.Remove):
            say(
                f"The members now rebuild what {change.name} held. Remove nobody else until "
                "`bard status` is content on each of them."
            )
        if warning := f_zero_warning(client.chain().latest):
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
    from bard.client.membership import authority
    from bard.rsm.certificates import RosterChain
    from bard.wire.founding import format_invitation

    invitation = authority.found_group(authority.read_members(cards), assignments, key_file)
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
    """Admit a newcomer, and print its invitation.

    \b
    Example:
      bard group admit garage.card --authority authority.key > invitation.txt
    """
    from bard.client.membership.authority import read_member
    from bard.storage.ledger.membership import Admit

    _Signing(authority, offline, serial).order(Admit(read_member(card)))


@group.command()
@click.argument("name")
@_signing_options
def remove(name: str, authority: Path | None, offline: bool, serial: int | None) -> None:
    """Take a member's seat away at once. One that still runs had better `group leave`.

    \b
    Example:
      bard group remove garage --authority authority.key
    """
    from bard.storage.ledger.membership import Remove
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
    from bard.storage.ledger.membership import Readmit
    from bard.wire.founding import check_name

    check_name(name)
    _Signing(authority, offline, serial).order(Readmit(name))


@group.command()
@_signing_options
def upgrade(authority: Path | None, offline: bool, serial: int | None) -> None:
    """Switch to the newest rules without waiting for members who still run an older bard.

    The group switches by itself once everyone has upgraded. After this order, a member that has
    not counts as away until it does.

    \b
    Example:
      bard group upgrade --authority authority.key
    """
    from bard.storage.ledger.membership import Upgrade
    from bard.wire.versions import NEWEST

    _Signing(authority, offline, serial).order(Upgrade(NEWEST))


@group.command("set")
@click.argument("assignments", nargs=-1, required=True, metavar="KEY=VALUE...")
@_signing_options
def set_(
    assignments: tuple[str, ...], authority: Path | None, offline: bool, serial: int | None
) -> None:
    """Change your contribution, undo_window or address, or, as the authority, the group's f.

    A shorter undo_window takes effect only when the present one has passed.

    \b
    Examples:
      bard group set contribution=500GiB
      bard group set undo_window=14d
      bard group set address=attic.example.org:7401
      bard group set f=2 --authority authority.key
    """
    from bard.client.membership.roster_client import parse_changes
    from bard.storage.ledger.membership import SetF

    f, address, contribution, undo_window_ms = parse_changes(assignments)
    if f is not None:
        _Signing(authority, offline, serial).order(SetF(f))
        return
    if offline:
        raise click.UsageError("Only the authority's orders can be signed --offline.")
    with _open_roster() as client:
        if undo_window_ms is not None:
            client.set_undo_window(undo_window_ms)
            with open_node() as node:
                say(f"Undo window: {describe_window(node.read_status().undo)}.")
        if (address, contribution) != (None, None):
            client.update(address, contribution)
    if contribution is not None:
        say(f"{client.name} now lends {format_size(contribution)}.")
    if address is not None:
        action = f"dial {client.name} at {address}" if address else "wait to be dialed"
        say(
            f"The others now {action}. "
            "If the node has to listen elsewhere, change `listen` in bard.toml and restart it."
        )


@group.command()
@click.argument("order", type=FILE)
def submit(order: Path) -> None:
    """Carry out an order that the authority signed with --offline.

    \b
    Example:
      bard group submit garage.order > invitation.txt
    """
    from bard.client.membership.authority import read_order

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

    with _open_roster() as client:
        click.echo(format_invitation(client.invitation(name)), nl=False)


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
    with _open_roster() as client:
        client.check_may_leave()
        lease = format_duration(client.chain().latest.rules.lease_ms)
        warning = f"The backups of {client.name} will no longer be renewed, and end within {lease}."
        if yes or not is_interactive():
            say(warning)
        elif not click.confirm(f"{warning} Leave?", err=True):
            raise BardError("Nothing was changed.")
        due = 0.0
        for held in () if now else client.drain():
            if time.monotonic() >= due:
                due = time.monotonic() + _PROGRESS_S
                size = format_size(sum(held.values()))
                say(f"Waiting for {join_names(list(held))} to move {size} away.")
        client.leave()
    say(f"{client.name} has left the group. Its node can be stopped.")


@group.command()
@json_option
def show(as_json: bool) -> None:
    """Show the roster: who is in the group, and its settings.

    \b
    Example:
      bard group show
    """
    from bard.client.membership.roster_client import roster_json

    with _open_roster() as client:
        chain = client.chain()
    report = roster_json(chain)
    if as_json:
        print_json(report)
        return
    click.echo("\n".join([*roster_lines(chain), ""]))
    for key, value in report["rules"].items():
        click.echo(
            f"  {key.removesuffix('_ms'):<20} {_exact_duration(value) if '_ms' in key else value}"
        )


def _exact_duration(ms: int) -> str:
    """Format a duration without rounding, as --set takes it."""
    units = (("d", 86_400_000), ("h", 3_600_000), ("m", 60_000), ("s", 1000), ("ms", 1))
    return next(f"{ms // size}{unit}" for unit, size in units if ms % size == 0)
