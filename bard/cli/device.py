"""The commands below `device`."""

import click

from bard.cli.backup_context import DURATION_MS
from bard.cli.context import command_for_home, current_home, json_option, open_node, print_json, say
from bard.text import aligned
from bard.units import format_duration


@click.group()
def device() -> None:
    """Back up your other machines through this member's node.

    A device can add backups and read all of them, but delete none.

    \b
    Examples:
      bard device add laptop
      bard device join CODE
    """


@device.command()
@click.argument("name")
@click.option(
    "--expires",
    "expires_ms",
    type=DURATION_MS,
    default="1d",
    help="How long the code can be used for. Default: 1d.",
)
@json_option
def add(name: str, expires_ms: int, as_json: bool) -> None:
    """Print a code with which one other machine joins as NAME.

    Whoever uses the code first can read all of this member's backups.

    \b
    Example:
      bard device add laptop
    """
    from bard.client.device import enrolment

    code = enrolment.add(current_home(), name, expires_ms)
    if as_json:
        print_json({"name": name, "code": code})
    else:
        click.echo(code)
    say(
        f"Run `bard device join CODE` on {name} within {format_duration(expires_ms)}. The code "
        "works once, and whoever uses it can read all your backups."
    )


@device.command()
@click.argument("code", nargs=-1, required=True, metavar="CODE")
@click.option(
    "--peer",
    "peers",
    multiple=True,
    metavar="HOST:PORT",
    help="Another address of the node, such as that in your own network. Repeatable.",
)
@json_option
def join(code: tuple[str, ...], peers: tuple[str, ...], as_json: bool) -> None:
    """Make this machine's home, with a code from `bard device add`.

    \b
    Example:
      bard device join CODE
    """
    from bard.client.device import enrolment

    own = enrolment.join(current_home(), " ".join(code), peers)
    if as_json:
        print_json({"name": own.name, "member": own.member})
    else:
        next_step = command_for_home("backup", "PATH")
        click.echo(f"This machine is {own.name}, a device of {own.member}. Next: {next_step}")


@device.command("list")
@json_option
def list_(as_json: bool) -> None:
    """Show this member's devices, and the codes that are not used yet.

    \b
    Example:
      bard device list
    """
    from msgspec import to_builtins

    with open_node() as node:
        devices = node.devices()
    if as_json:
        print_json(to_builtins(devices))
    elif devices:
        rows = [(one.name, one.state, one.last_seen or "", one.expires or "") for one in devices]
        click.echo("\n".join(aligned([("Device", "State", "Last seen", "Code expires"), *rows])))
    else:
        click.echo("There are none. Add one: bard device add NAME")


@device.command()
@click.argument("name")
def remove(name: str) -> None:
    """Shut a device out at once, or withdraw its code. Its snapshots stay.

    \b
    Example:
      bard device remove laptop
    """
    from bard.client.device import enrolment

    enrolment.remove(current_home(), name)
    click.echo(f"{name} can no longer read or write. Its snapshots stay.")
