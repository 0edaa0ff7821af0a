"""The commands `init` and `join`."""

from pathlib import Path

import click

from bard.cli.context import chosen_peers, current_home, peer_option
from bard.cli.homes import own_command, place_options, say, say_roster
from bard.cli.passphrase import FILE, choose_passphrase, is_interactive, passphrase_option
from bard.errors import BardError

_KEEP_THE_KIT = """
Your recovery kit is {path}, with {lock} passphrase.
KEEP A COPY AWAY FROM THIS MACHINE: print it, or put it in a password manager.
If this disk dies, the kit is the only way to your backups, and nobody can make another.
Whoever {access} can read them.
"""


@click.command()
@click.argument("name")
@click.option(
    "--address",
    metavar="HOST:PORT",
    help="Where the others can dial this machine. Leave it out if they cannot.",
)
@place_options
@click.option(
    "--set",
    "assignments",
    multiple=True,
    metavar="KEY=VALUE",
    help="contribution (the disk that you lend; default 10GiB), parity or repair_after.",
)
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
    from bard.node import joining
    from bard.node.homes import Wishes

    home = current_home()
    card = joining.init(home, name, Wishes(address, listen, api, assignments))
    click.echo(card, nl=False)
    say(f"{card.splitlines()[0]} Its keys are in {home.path}.")
    if not address:
        say("It has no address, so its node will dial the others and open no port.")
    command = own_command("join", "INVITATION", "--kit", f"{name}.kit")
    say(f"Send the card to the group's authority. When the invitation comes, run:\n  {command}")


@click.command()
@click.argument("invitation", type=FILE)
@click.option(
    "--kit",
    "path",
    type=FILE,
    required=True,
    metavar="FILE",
    help="Where to write the recovery kit: a new file outside the home.",
)
@peer_option
@passphrase_option
@click.option("--yes", is_flag=True, help="Do not ask whether the kit is kept elsewhere.")
def join(invitation: Path, path: Path, yes: bool) -> None:
    """Accept an invitation, and write the recovery kit.

    \b
    Example:
      bard join invitation.txt --kit /media/stick/attic.kit
    """
    from bard.node import joining
    from bard.wire.founding import read_invitation

    home = current_home()
    joining.check_kit_path(home, path)
    admission = joining.check_invitation(home, read_invitation(invitation), chosen_peers())
    say_roster(admission.chain)
    passphrase = choose_passphrase()
    joining.write_kit(path, admission.kit, passphrase)
    lock, access = ("a", "has both") if passphrase else ("no", "has it")
    say(_KEEP_THE_KIT.format(path=path, lock=lock, access=access))
    question = "Is a copy of the kit somewhere else now?"
    if is_interactive() and not yes and not click.confirm(question, err=True):
        raise BardError("Not joined yet. Copy the kit, then run the same command again.")
    joining.move_in(home, admission)
    click.echo(f"{admission.kit.name} has joined.")
    say(f"Start its node, and keep it running:\n  {own_command('node', 'run')}")
