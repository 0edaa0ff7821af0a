"""The commands `group rescue` and `group authority`."""

from pathlib import Path
from typing import TYPE_CHECKING

import click

from bard.cli.context import current_home, open_node, say
from bard.cli.passphrase import FILE, is_interactive
from bard.errors import BardError

if TYPE_CHECKING:
    from bard.wire.founding import Authority

_authority_option = click.option(
    "--authority",
    "key_file",
    envvar="BARD_AUTHORITY",
    type=FILE,
    metavar="FILE",
    help="The authority's key. Default: $BARD_AUTHORITY, or the one in this home.",
)


def _read_key(key_file: Path | None) -> "Authority":
    from bard.client.membership.authority import local_key_file
    from bard.wire.founding import read_authority

    return read_authority(key_file or local_key_file(current_home()))


@click.command()
@click.option(
    "--without",
    multiple=True,
    required=True,
    metavar="NAME",
    help="A member that is gone for good. Repeatable.",
)
@click.option("--yes", is_flag=True, help="Do not ask for confirmation.")
@_authority_option
def rescue(without: tuple[str, ...], yes: bool, key_file: Path | None) -> None:
    """Restart a log that has lost its quorum for good, without the members that are gone.

    Run it in the home of a member that stays. The nodes of all who stay must be running.

    \b
    Example:
      bard group rescue --without garage --authority authority.key
    """
    from bard.client.membership.rescue import plan_rescue
    from bard.client.membership.roster_client import f_zero_warning
    from bard.rsm.rescue import Rescue
    from bard.wire.codec import encode
    from bard.wire.founding import check_name

    for name in without:
        check_name(name)
    key = _read_key(key_file)
    with open_node() as node:
        say("Asking the members that stay where their logs stand. This can take a minute or two.")
        plan, effects = plan_rescue(node, key, without)
        say(effects)
        if not yes and not (is_interactive() and click.confirm("Rescue the group?", err=True)):
            raise BardError("Nothing was changed. To go ahead without being asked, add --yes.")
        node.rescue(encode(Rescue.issue(key.key, plan)))
    say("The group is rescued. Its members now rebuild what the others held; see `bard status`.")
    if warning := f_zero_warning(plan.roster):
        say(warning)


@click.group()
def authority() -> None:
    """Replace the authority's key: by that key, or by the members when it is lost.

    \b
    Examples:
      bard group authority replace new.key --authority authority.key
      bard group authority new new.key
    """


@authority.command()
@click.argument("new_file", type=FILE, metavar="FILE")
@_authority_option
def replace(new_file: Path, key_file: Path | None) -> None:
    """Write a new key to FILE, and make it the authority by order of the present one.

    \b
    Example:
      bard group authority replace new.key --authority authority.key
    """
    from bard.client.membership.authority import sign
    from bard.client.membership.rescue import check_authority, new_key
    from bard.client.membership.roster_client import RosterClient
    from bard.storage.ledger.membership import SetAuthority

    key = _read_key(key_file)
    with open_node() as node:
        client = RosterClient(node, current_home().read_identity().signer())
        chain = client.chain()
        check_authority(chain, key)
        client.submit(sign(key, SetAuthority(new_key(chain, new_file))))
    say(f"{new_file} is now the authority's key. Put it in place of the old one, which is void.")


@authority.command()
@click.argument("new_file", type=FILE, metavar="FILE")
def new(new_file: Path) -> None:
    """Write a key to FILE for the members to endorse, and print its public half.

    \b
    Example:
      bard group authority new new.key
    """
    from bard.client.membership.rescue import new_key
    from bard.client.membership.roster_client import fetch_rosters
    from bard.storage.ledger.appointment import endorsements_needed

    with open_node() as node:
        chain = fetch_rosters(node)
    click.echo(new_key(chain, new_file).hex())
    say(f"{endorsements_needed(chain.latest)} members must run `bard group authority endorse KEY`.")


@authority.command()
@click.argument("key")
def endorse(key: str) -> None:
    """Print your signed wish that KEY become the authority. Be sure of who holds it.

    \b
    Example:
      bard group authority endorse KEY > attic.endorsement
    """
    from bard.client.membership import rescue
    from bard.client.membership.roster_client import fetch_rosters

    with open_node() as node:
        chain = fetch_rosters(node)
    click.echo(rescue.endorse(chain, current_home().read_identity().signer(), key), nl=False)
    say("Send this to the key's holder, for `bard group authority appoint`.")


@authority.command()
@click.argument("endorsements", nargs=-1, required=True, type=FILE, metavar="ENDORSEMENT...")
def appoint(endorsements: tuple[Path, ...]) -> None:
    """Make the key that enough members have endorsed the authority.

    \b
    Example:
      bard group authority appoint *.endorsement
    """
    from bard.client.membership.rescue import read_appointment
    from bard.client.membership.roster_client import fetch_rosters
    from bard.wire.codec import encode

    with open_node() as node:
        command = read_appointment(fetch_rosters(node), endorsements)
        node.change_roster(encode(command))
    say(f"Done: {command.key.hex()} is the authority. The old key is void.")
