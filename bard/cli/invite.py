"""The command `invite`."""

from pathlib import Path

import click

from bard.cli.context import current_home, open_node, say
from bard.cli.passphrase import FILE
from bard.errors import BardError
from bard.units import format_duration, parse_duration_ms

_LONGEST_MS = 366 * 86_400_000
_BARE_KIT = """
YOUR RECOVERY KIT KNOWS NO OTHER MEMBER YET. Once one has joined with --address, run
`bard kit refresh FILE` here and replace the kit's copies. Until then a restore with the kit
needs --peer HOST:PORT, and a member that opens a port for it."""


@click.command()
@click.option(
    "--expires",
    default="7d",
    show_default=True,
    metavar="DURATION",
    help="For how long the code can be used.",
)
@click.option(
    "--withdraw", metavar="CODE", help="Make this unused code worthless, or with `all` every one."
)
@click.option(
    "--authority",
    envvar="BARD_AUTHORITY",
    type=FILE,
    metavar="FILE",
    help="The authority's key. Default: $BARD_AUTHORITY, or the one in this home.",
)
def invite(expires: str, withdraw: str | None, authority: Path | None) -> None:
    """Print a code that admits one newcomer.

    Whoever has the code can use it, so send it privately. This node must be running.

    \b
    Examples:
      bard invite
      bard invite --expires 2h
      bard invite --withdraw all
    """
    from bard.client.membership.authority import local_key_file
    from bard.client.membership.inviting import make_code, withdraw_codes
    from bard.client.membership.roster_client import RosterClient
    from bard.units import plural
    from bard.wire.founding import read_authority

    lasts_ms, home = parse_duration_ms(expires), current_home()
    if not 0 < lasts_ms <= _LONGEST_MS:
        raise BardError(f"A code cannot last {expires}. Give up to a year, as in --expires 7d.")
    signer = home.read_identity().signer()
    key = read_authority(authority or local_key_file(home))
    with open_node() as node:
        client = RosterClient(node, signer)
        if withdraw is not None:
            say(f"Withdrew {plural(withdraw_codes(client, key, withdraw), 'code')}.")
            return
        click.echo(make_code(client, key, lasts_ms).format())
    say(
        f"This code admits one newcomer within {format_duration(lasts_ms)}. Send it privately. "
        "The newcomer runs:\n  bard join CODE --name NAME --kit NAME.kit"
    )
    if home.bare_kit_file.exists():
        say(_BARE_KIT)
