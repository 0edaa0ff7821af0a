"""The commands `recover` and `kit`."""

from pathlib import Path
from typing import Any

import click

from bard.cli.context import (
    NEEDS_ATTENTION,
    address_options,
    chosen_peers,
    command_for_home,
    current_home,
    json_option,
    peer_option,
    print_json,
    say,
)
from bard.cli.passphrase import (
    FILE,
    ask_passphrase,
    given_passphrase,
    is_interactive,
    passphrase_option,
    prompt_twice,
)
from bard.errors import BardError
from bard.units import plural

_REPLACE_COPIES = "Replace the copies that you keep elsewhere."


def _identities_left(count: int) -> str:
    return "1 identity is left" if count == 1 else f"{count} identities are left"


@click.command()
@click.option("--kit", "path", type=FILE, required=True, metavar="FILE", help="The recovery kit.")
@peer_option
@passphrase_option
@click.option("--address", metavar="HOST:PORT", help="Where the others dial you, if that is new.")
@address_options
@click.option(
    "--set",
    "assignments",
    multiple=True,
    metavar="KEY=VALUE",
    help="A setting of the new home: parity or repair_after. Repeatable.",
)
@click.option(
    "--identity",
    type=int,
    metavar="NUMBER",
    help="Skip ahead to this identity, if an earlier recover made a home that may still start.",
)
@json_option
def recover(
    path: Path,
    address: str | None,
    listen: str | None,
    api: str | None,
    assignments: tuple[str, ...],
    identity: int | None,
    as_json: bool,
) -> None:
    """Make a new home from a recovery kit.

    When its node runs, it takes the member's seat and shuts the old home out. That uses up one
    of the kit's identities. To only get files back, use `bard restore` with --kit.

    \b
    Examples:
      bard recover --kit attic.kit
      bard recover --kit attic.kit --peer office.example.net:7401
    """
    from bard.client.membership import recovery
    from bard.client.membership.new_home import HomeOptions
    from bard.client.repository import start_command
    from bard.wire.kit import read_kit

    home, options = current_home(), HomeOptions(address, listen, api, assignments)
    recovery.require_no_home(home)
    done = recovery.recover(home, read_kit(path, ask_passphrase), chosen_peers(), options, identity)
    name, left = done.member.name, done.identities_left
    if as_json:
        print_json({"member": name, "identity": done.identity, "identities_left": left})
    else:
        click.echo(f"{home.path} is the new home of {name}. {_identities_left(left)} after this.")
    say(f"Start its node, which takes the seat back:\n  {start_command(home)}")
    if done.address != done.member.address:
        command = command_for_home("group", "set", f"address={done.address}")
        say(f"Then tell the group where you are now:\n  {command}")
    if done.member.standing != "seated":
        state = "is evicted" if done.member.standing == "evicted" else "has left the group"
        say(
            f"{name} {state}. To back up again, start the node, then ask the group's authority "
            "to readmit it."
        )


@click.group()
def kit() -> None:
    """Check a recovery kit, or bring it up to date.

    \b
    Example:
      bard kit check attic.kit
    """


@kit.command()
@click.argument("path", type=FILE, metavar="FILE")
@click.option("--offline", is_flag=True, help="Check only the text and the passphrase.")
@peer_option
@passphrase_option
@json_option
def check(path: Path, offline: bool, as_json: bool) -> None:
    """Check that a kit opens, and that the group knows it.

    The exit code is 3 when its addresses are out of date.

    \b
    Example:
      bard kit check attic.kit
    """
    from bard.client.membership import kit_file
    from bard.wire.armor import short_id

    opened, words = kit_file.unlock(path, ask_passphrase)
    report: dict[str, Any] = {
        "member": opened.name,
        "group": opened.group.hex(),
        "has_passphrase": words is not None,
        "contacts": kit_file.addresses(opened),
    }
    lines = [
        f"The kit of {opened.name}, in group {short_id(opened.group)}, is intact. "
        f"It has {'a' if words else 'no'} passphrase."
    ]
    if not offline:
        peers = chosen_peers() or kit_file.peers_from(current_home(), opened)
        standing, left, _, is_current = kit_file.look_up(opened, peers)
        report |= {"standing": standing, "identities_left": left, "current": is_current}
        lines.append(f"The group knows it ({standing}). {_identities_left(left)}.")
        if not is_current:
            lines.append(f"Members or addresses have changed. Run `bard kit refresh {path}`.")
    if as_json:
        print_json(report)
    else:
        click.echo("\n".join(lines))
    if not report.get("current", True):
        click.get_current_context().exit(NEEDS_ATTENTION)


@kit.command()
@click.argument("path", type=FILE, metavar="FILE")
@peer_option
@passphrase_option
def refresh(path: Path) -> None:
    """Write the members' present addresses into a kit.

    \b
    Example:
      bard kit refresh attic.kit --peer office.example.net:7401
    """
    from bard.client.membership import kit_file

    opened, words = kit_file.unlock(path, ask_passphrase)
    home = current_home()
    fresh = kit_file.look_up(opened, chosen_peers() or kit_file.peers_from(home, opened)).fresh
    kit_file.rewrite(path, fresh, words)
    kit_file.note_refreshed(home, fresh)
    say(f"{path} now lists {plural(len(fresh.contacts), 'other member')}. {_REPLACE_COPIES}")


@kit.command()
@click.argument("path", type=FILE, metavar="FILE")
@passphrase_option
@click.option(
    "--new-passphrase-file",
    type=FILE,
    metavar="FILE",
    help="Its first line is the new passphrase. Default: $BARD_NEW_PASSPHRASE, else a prompt.",
)
@click.option("--remove", is_flag=True, help="Leave the kit without a passphrase.")
def passphrase(path: Path, new_passphrase_file: Path | None, remove: bool) -> None:
    """Set, change or remove a kit's passphrase.

    \b
    Example:
      bard kit passphrase attic.kit
    """
    from bard.client.membership import kit_file

    if remove and new_passphrase_file:
        raise click.UsageError("Give either --remove or --new-passphrase-file.")
    opened, _ = kit_file.unlock(path, ask_passphrase)
    words = None if remove else given_passphrase(new_passphrase_file, "BARD_NEW_PASSPHRASE")
    if words is None and not remove:
        if not is_interactive():
            raise BardError(
                "There is no new passphrase. Give it in BARD_NEW_PASSPHRASE or with "
                "--new-passphrase-file, or use --remove."
            )
        words = prompt_twice("The new passphrase")
    kit_file.rewrite(path, opened, words)
    say(
        f"{path} now has {'the new' if words else 'no'} passphrase. "
        f"Older copies still open as before. {_REPLACE_COPIES}"
    )
