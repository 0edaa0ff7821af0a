"""The commands `undo` and `trash`."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from bard.cli.context import (
    NEEDS_ATTENTION,
    F,
    as_of_option,
    chosen_peers,
    chosen_time_ms,
    current_home,
    json_option,
    peer_option,
    print_json,
    say,
)
from bard.cli.passphrase import FILE, ask_passphrase, is_interactive, passphrase_option
from bard.cli.roster_views import describe_window
from bard.errors import BardError
from bard.text import aligned, join_names
from bard.units import format_duration, format_size, plural

if TYPE_CHECKING:
    from bard.client.trash import Contents, KitTrash, Outcome
    from bard.storage.owner.undo import Plan


def _kit_options(command: F, required: bool = True) -> F:
    return click.option(
        "--kit", "path", type=FILE, required=required, metavar="FILE", help="The recovery kit."
    )(peer_option(passphrase_option(json_option(command))))


def _optional_kit(command: F) -> F:
    return _kit_options(command, required=False)


@contextmanager
def _open_trash(path: Path) -> Iterator["KitTrash"]:
    from bard.client.trash import KitTrash
    from bard.wire.kit import read_kit

    with closing(KitTrash(read_kit(path, ask_passphrase), chosen_peers(), chosen_time_ms())) as kit:
        yield kit


def _finish(outcome: "Outcome", has_changed: bool) -> None:
    if has_changed and not outcome.is_node_told:
        say("The member's node was not reached. It notices when it starts, or at its next audit.")
    if outcome.unreached:
        say(f"Not heard from {join_names(outcome.unreached)}. Run this again when all are back.")
        click.get_current_context().exit(NEEDS_ATTENTION)


@click.command()
@as_of_option("Bring back what was there then.", required=True)
@click.option(
    "--discard-newer", is_flag=True, help="Also put all that was added since in the trash."
)
@click.option("--dry-run", "-n", is_flag=True, help="Say what would change; change nothing.")
@_kit_options
def undo(path: Path, discard_newer: bool, dry_run: bool, as_json: bool) -> None:
    """Bring back what was deleted or overwritten since a time.

    It needs only the kit, and no room in the quota. Newer backups stay. The exit code is 3 if a
    member was not heard from, or if junk is left.

    \b
    Examples:
      bard undo --kit attic.kit --as-of 2h
      bard undo --kit attic.kit --as-of 2026-05-01T09:30:00Z --discard-newer
    """
    from bard.client.trash import Outcome, snapshot_ids

    with _open_trash(path) as kit:
        plan = kit.plan_undo(discard_newer)
        if warning := kit.store.warning():
            say(warning)
        outcome = Outcome([], True) if dry_run else kit.carry_out(plan, current_home())
    back, gone = snapshot_ids(plan.brought_back), snapshot_ids(plan.discarded)
    if as_json:
        print_json(
            {
                "dry_run": dry_run,
                "snapshots": back,
                "objects": len(plan.brought_back),
                "discarded_snapshots": gone,
                "discarded_objects": len(plan.discarded),
                "purged_shards": len(plan.purge),
                "overfull": plan.overfull,
                "unchecked": plan.unchecked,
                "unreached": outcome.unreached,
            }
        )
    else:
        _print_plan(plan, back, gone, dry_run)
    if plan.overfull:
        say(f"More junk is on {join_names(plan.overfull)} than one run removes. Run this again.")
    if plan.unchecked:
        say(
            f"{plural(len(plan.unchecked), 'object')} changed since, and cannot be read to tell "
            "a repair from junk. Run this again when more members are back."
        )
    _finish(outcome, bool(plan.revive or plan.discard or plan.purge))
    if plan.unchecked or plan.overfull:
        click.get_current_context().exit(NEEDS_ATTENTION)


def _print_plan(plan: "Plan", back: list[str], gone: list[str], dry_run: bool) -> None:
    if plan.brought_back or plan.discarded:
        done = "Dry run: would bring" if dry_run else "Brought"
        click.echo(f"{done} back {_count(plan.brought_back, back)}.")
    else:
        click.echo("Nothing to undo: the trash holds nothing that was there at that time.")
    if plan.discarded:
        done = "Would put" if dry_run else "Put"
        click.echo(f"{done} in the trash {_count(plan.discarded, gone)}.")
    if plan.purge:
        done = "Would remove" if dry_run else "Removed"
        click.echo(f"{done} {plural(len(plan.purge), 'shard')} of junk.")


def _count(names: list[str], ids: list[str]) -> str:
    among = f", with {plural(len(ids), 'snapshot')}" if ids else ""
    return plural(len(names), "object") + among


@click.group(invoke_without_command=True)
@_optional_kit
@click.pass_context
def trash(context: click.Context, /, path: Path | None, as_json: bool) -> None:
    """Show what is held back for undo, or free it early.

    \b
    Examples:
      bard trash
      bard trash empty --kit attic.kit
    """
    if context.invoked_subcommand is None:
        _show(path, as_json)
    elif path or as_json:
        raise click.UsageError(f"Put the options after `{context.invoked_subcommand}`.")


@trash.command("list")
@_optional_kit
def list_(path: Path | None, as_json: bool) -> None:
    """Show what is held back for undo, and when it goes.

    \b
    Example:
      bard trash list
    """
    _show(path, as_json)


def _show(path: Path | None, as_json: bool) -> None:
    from bard.client.trash import read_from_node

    if path is None:
        contents = read_from_node(current_home())
    else:
        with _open_trash(path) as kit:
            contents = kit.read()
    if as_json:
        print_json(_as_json(contents))
    else:
        click.echo("\n".join(_lines(contents)))


def _as_json(contents: "Contents") -> dict[str, Any]:
    from bard.client.snapshots import iso_time

    return {
        "held_back": contents.size,
        "objects": len(contents.objects),
        "frees_in_ms": max((one.frees_in_ms for one in contents.objects), default=0),
        "undo_window_ms": contents.window.window_ms,
        "snapshots": [
            {
                "id": snapshot_id,
                "deleted": iso_time((one.deleted_ms // 1000, one.deleted_ms % 1000 * 1_000_000)),
                "frees_in_ms": one.frees_in_ms,
            }
            for snapshot_id, one in contents.snapshots().items()
        ],
    }


def _local_time(time_ms: int) -> str:
    try:
        return f"{datetime.fromtimestamp(time_ms / 1000):%Y-%m-%d %H:%M:%S}"
    except (ValueError, OverflowError, OSError):
        return "?"


def _lines(contents: "Contents") -> Iterator[str]:
    if snapshots := contents.snapshots():
        rows = [
            (snapshot_id[:8], _local_time(one.deleted_ms), format_duration(one.frees_in_ms))
            for snapshot_id, one in snapshots.items()
        ]
        yield from (*aligned([("Snapshot", "Deleted", "Goes in"), *rows]), "")
    if not contents.objects:
        yield f"The trash is empty, and {describe_window(contents.window)}."
        if not contents.window.window_ms:
            yield "`bard group set undo_window=14d` gives you two weeks to undo one."
        return
    last = format_duration(max(one.frees_in_ms for one in contents.objects) + 1000)
    yield (
        f"Held back: {format_size(contents.size)} of your quota, in "
        f"{plural(len(contents.objects), 'object')}. The last of it goes in {last}."
    )
    yield "`bard undo --kit FILE --as-of TIME` brings it back."
    yield "`bard trash empty --kit FILE` frees it now."


@trash.command()
@click.option("--yes", is_flag=True, help="Do not ask for confirmation.")
@_kit_options
def empty(path: Path, yes: bool, as_json: bool) -> None:
    """Delete what is held back, at once and for good.

    After a break-in, undo first: the trash may hold the only good copy.

    \b
    Example:
      bard trash empty --kit attic.kit
    """

    def confirm(contents: "Contents") -> None:
        what = f"{format_size(contents.size)}, with {plural(len(contents.snapshots()), 'snapshot')}"
        question = f"The trash holds {what}. Delete that for good?"
        if is_interactive() and not yes and not click.confirm(question, err=True):
            raise BardError("Nothing was changed.")

    with _open_trash(path) as kit:
        contents, outcome = kit.empty(current_home(), confirm)
    if as_json:
        freed = {"freed": contents.size, "snapshots": list(contents.snapshots())}
        print_json(freed | {"unreached": outcome.unreached})
    else:
        click.echo(
            f"Freed {format_size(contents.size)}." if contents.objects else "The trash is empty."
        )
    _finish(outcome, bool(contents.objects))
