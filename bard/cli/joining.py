"""The commands that make a new member: `init`, `join` and `group start`."""

import os
from pathlib import Path
from typing import TYPE_CHECKING

import click

from bard.cli.context import (
    F,
    address_options,
    chosen_peers,
    command_for_home,
    current_home,
    peer_option,
    say,
)
from bard.cli.passphrase import FILE, choose_passphrase, is_interactive, passphrase_option
from bard.cli.roster_views import say_roster
from bard.errors import BardError

if TYPE_CHECKING:
    from bard.client.membership.new_home import HomeOptions

_KEEP_THE_KIT = """
Your recovery kit is {path}, with {lock} passphrase.
KEEP A COPY AWAY FROM THIS MACHINE: print it, or put it in a password manager.
If this disk dies, the kit is the only way to your backups, and nobody can make another.
Whoever {access} can read them.
"""


def _member_options(command: F) -> F:
    command = click.option(
        "--set",
        "assignments",
        multiple=True,
        metavar="KEY=VALUE",
        help="A setting: contribution (the disk that you lend; default 10GiB), undo_window "
        "(for how long a deletion can be undone; default 14d), parity or repair_after. Repeatable.",
    )(command)
    return click.option(
        "--address",
        metavar="HOST:PORT",
        help="Where the others can dial this machine. Leave it out if they cannot.",
    )(address_options(command))


_kit_option = click.option(
    "--kit",
    "path",
    type=FILE,
    required=True,
    metavar="FILE",
    help="Where to write the recovery kit: a new file outside the home.",
)


def _say_keep_the_kit(path: Path, passphrase: str | None) -> None:
    lock, access = ("a", "has both") if passphrase else ("no", "has it")
    say(_KEEP_THE_KIT.format(path=path, lock=lock, access=access))


def _say_start_the_node() -> None:
    say(
        f"Start its node, and keep it running:\n  {command_for_home('node', 'run')}\n"
        f"or have the system do that:\n  {command_for_home('service', 'install')}"
    )


@click.command()
@click.argument("name")
@_kit_option
@_member_options
@passphrase_option
def start(
    name: str,
    path: Path,
    address: str | None,
    listen: str | None,
    api: str | None,
    assignments: tuple[str, ...],
) -> None:
    """Start a group alone, as its first member and its authority.

    Here --set takes the group's settings too, such as lease. Then `bard invite` brings friends.

    \b
    Example:
      bard group start attic --kit attic.kit --address attic.example.net:7401
    """
    from bard.client.membership.by_code import Applicant, start_group
    from bard.client.membership.inviting import NO_OPEN_PORT
    from bard.client.membership.new_home import HomeOptions

    home, options = current_home(), HomeOptions(address, listen, api, assignments)
    Applicant(home, name, options, path, None).check()
    passphrase = choose_passphrase()
    say_roster(start_group(Applicant(home, name, options, path, passphrase)))
    _say_keep_the_kit(path, passphrase)
    click.echo(f"{name} has started a group.")
    _say_start_the_node()
    say(
        f"Then make a code for a friend:\n  {command_for_home('invite')}"
        if address
        else NO_OPEN_PORT
    )


@click.command()
@click.argument("name")
@_member_options
def init(
    name: str,
    address: str | None,
    listen: str | None,
    api: str | None,
    assignments: tuple[str, ...],
) -> None:
    """Make a new member's keys, and print its card.

    The card holds no secret. Send it to the group's authority, who answers with an invitation.

    \b
    Example:
      bard init attic --address attic.example.net:7401 --set contribution=200GiB > attic.card
    """
    from bard.client.membership import joining
    from bard.client.membership.new_home import HomeOptions

    home = current_home()
    card = joining.init(home, name, HomeOptions(address, listen, api, assignments))
    click.echo(card, nl=False)
    say(f"{card.splitlines()[0]} Its keys are in {home.path}.")
    if not address:
        say("It has no address, so its node will dial the others and open no port.")
    command = command_for_home("join", "INVITATION", "--kit", f"{name}.kit")
    say(f"Send the card to the group's authority. When the invitation comes, run:\n  {command}")


@click.command()
@click.argument("invitation", nargs=-1, required=True, metavar="CODE|FILE")
@_kit_option
@click.option("--name", metavar="NAME", help="With a code: what the group is to call you.")
@_member_options
@peer_option
@passphrase_option
@click.option("--yes", is_flag=True, help="Do not ask whether the kit is kept elsewhere.")
def join(
    invitation: tuple[str, ...],
    path: Path,
    name: str | None,
    address: str | None,
    listen: str | None,
    api: str | None,
    assignments: tuple[str, ...],
    yes: bool,
) -> None:
    """Join a group with a code, or with the invitation that answers your card.

    Either way it writes the recovery kit. The options about the member go with a code; a card got
    them from `bard init`.

    \b
    Examples:
      bard join bard-invite-sqa4iia... --name garage --kit /media/stick/garage.kit
      bard join invitation.txt --kit /media/stick/attic.kit
    """
    from bard.client.membership.new_home import HomeOptions
    from bard.wire.armor import read_armored
    from bard.wire.one_line import is_code

    text, options = " ".join(invitation), HomeOptions(address, listen, api, assignments)
    is_file = os.path.isfile(text)
    if name is not None:
        _join_by_code(read_armored(Path(text)) if is_file else text, name, options, path)
    elif is_code(text) and not is_file:
        raise click.UsageError("Say what the group is to call you, with --name NAME.")
    elif options != HomeOptions() or len(invitation) > 1:
        raise click.UsageError("Give one invitation file and --kit, or a code with --name.")
    else:
        _join_by_card(Path(text), path, yes)
    _say_start_the_node()


def _join_by_code(text: str, name: str, options: "HomeOptions", path: Path) -> None:
    from bard.client.membership.by_code import Applicant, join_group
    from bard.wire.invite_code import InviteCode

    code, home = InviteCode.parse(text), current_home()
    Applicant(home, name, options, path, None).check()
    passphrase = choose_passphrase()
    say_roster(join_group(Applicant(home, name, options, path, passphrase), code, chosen_peers()))
    _say_keep_the_kit(path, passphrase)
    click.echo(f"{name} has joined.")


def _join_by_card(invitation: Path, path: Path, yes: bool) -> None:
    from bard.client.membership import joining
    from bard.wire.founding import read_invitation

    home = current_home()
    joining.check_kit_path(home, path)
    checked = joining.check_invitation(home, read_invitation(invitation), chosen_peers())
    say_roster(checked.chain)
    passphrase = choose_passphrase()
    joining.write_kit(path, checked.kit, passphrase)
    _say_keep_the_kit(path, passphrase)
    question = "Is a copy of the kit somewhere else now?"
    if is_interactive() and not yes and not click.confirm(question, err=True):
        raise BardError("Not joined yet. Copy the kit, then run the same command again.")
    joining.finish_joining(home, checked, path)
    click.echo(f"{checked.kit.name} has joined.")
