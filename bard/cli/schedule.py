"""The commands below `schedule`."""

import copy
import os
import time
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import click

from bard.cli.backup_context import DURATION_MS, Spelled
from bard.cli.backups import backup
from bard.cli.context import NEEDS_ATTENTION, current_home, json_option, print_json, say
from bard.cli.retention import forget
from bard.cli.schedule_views import schedule_table
from bard.errors import BardError
from bard.text import printable
from bard.units import format_duration

_ONLY_BY_HAND = ("--stdin", "--dry-run", "--json")
_FILES = ("pattern_files", "files_from", "files_from_raw")


def _as_typed(option: click.Option, with_letters: bool) -> click.Option:
    """Copy another command's option, so that it takes its value as it is typed."""
    copied = copy.copy(option)
    copied.opts = [flag for flag in option.opts if with_letters or flag.startswith("--")]
    if isinstance(option.type, Spelled):
        copied.type, copied.metavar = click.STRING, option.metavar or option.type.name.upper()
    return copied


_BACKUP = [
    _as_typed(one, with_letters=True)
    for one in backup.params
    if isinstance(one, click.Option) and not set(one.opts).intersection(_ONLY_BY_HAND)
]
_KEEP = [
    _as_typed(one, with_letters=False)
    for one in forget.params
    if isinstance(one, click.Option) and one.opts[0].startswith("--keep-")
]


def _words(options: Sequence[click.Option], values: Mapping[str, Any]) -> Iterator[str]:
    """Spell out the options that were given."""
    context = click.get_current_context()
    for option in options:
        name = str(option.name)
        if context.get_parameter_source(name) is not click.core.ParameterSource.COMMANDLINE:
            continue
        for value in values[name] if option.multiple else [values[name]]:
            if name in _FILES:
                if str(value) == "-":
                    raise click.UsageError("A schedule has no standard input. Name a file.")
                value = os.path.abspath(value)
            yield option.opts[0] if option.is_flag else f"{option.opts[0]}={value}"


def _check(paths: Sequence[str], values: Mapping[str, Any]) -> None:
    """Refuse now what every run would refuse, while somebody is there to read it."""
    from bard.archive.backup.excludes import Excludes
    from bard.archive.backup.patterns import read_patterns
    from bard.archive.backup.sources import place_sources, read_path_list, read_raw_path_list

    patterns = [one for file in values["pattern_files"] for one in read_patterns(file)]
    Excludes([*patterns, *values["patterns"]], markers=values["exclude_if_present"])
    listed = [path for file in values["files_from"] for path in read_path_list(file)]
    listed += (path for file in values["files_from_raw"] for path in read_raw_path_list(file))
    if not paths and not listed:
        raise click.UsageError("Name what to back up, as in `bard schedule add photos ~/photos`.")
    if values["stdin_from_command"]:
        return
    if values["stdin_filename"] is not None:
        raise click.UsageError("--stdin-filename goes with --stdin-from-command.")
    place_sources([os.fsencode(path) for path in (*paths, *listed)])
    for path in paths:
        if not os.path.lexists(path):
            say(f"Warning: {printable(path)} does not exist. Runs fail or lack it until it does.")


def _refuse_upkeep(name: str, keep: Sequence[str], check_every: str) -> None:
    """Refuse the jobs that a device cannot do."""
    if keep:
        raise BardError(
            "A device cannot delete, so its schedule takes no --keep option. Leave them out, and "
            f"thin out in the node's home: bard forget --tag schedule:{name} {' '.join(keep)} "
            "--prune"
        )
    source = click.get_current_context().get_parameter_source("check_every")
    if source is click.core.ParameterSource.COMMANDLINE and check_every != "never":
        raise BardError(
            "A device cannot check the backups. Leave out --check-every: `bard check` in the "
            "node's home covers this device's too."
        )


@click.group()
def schedule() -> None:
    """Have backups run by themselves.

    \b
    Examples:
      bard schedule add photos ~/photos --every 1h --keep-daily 7 --keep-monthly 12
      bard schedule list
    """


@schedule.command()
@click.argument("name")
@click.argument("paths", nargs=-1, metavar="PATH...")
@click.option("--every", type=DURATION_MS, required=True, help="How often, as in 1h or 1d.")
@click.option(
    "--check-every",
    default="7d",
    metavar="DURATION",
    help="How often to check all backups, or never. Default: 7d.",
)
@click.option(
    "--check-sample",
    default="2%",
    metavar="P%",
    help="How much of the data each check reads. Default: 2%.",
)
@click.option("--ping", metavar="URL", help="Fetch this after each run that went well.")
@click.option("--replace", "replaces", is_flag=True, help="Replace a schedule of this name.")
def add(
    name: str,
    paths: tuple[str, ...],
    every: int,
    check_every: str,
    check_sample: str,
    ping: str | None,
    replaces: bool,
    **values: Any,
) -> None:
    """Back up regularly, starting now, and thin out the old snapshots.

    It takes the options of `bard backup`, and the --keep options of `bard forget`. Those apply
    only to its own snapshots, which it tags schedule:NAME. Without one, all are kept.

    \b
    Examples:
      bard schedule add photos ~/photos --every 1h --keep-hourly 24 --keep-daily 30
      bard schedule add shop --every 1d --stdin-from-command -- pg_dump shop
    """
    from bard.client import schedule as scheduling
    from bard.home.schedules import Schedule

    context = click.get_current_context()
    options, keep = list(_words(_BACKUP, values)), list(_words(_KEEP, values))
    backup.make_context("add", [*options], context.parent)
    rules = forget.make_context("add", [*keep], context.parent).params
    if keep and not any(rules[str(one.name)] for one in _KEEP):
        raise click.UsageError("These rules keep nothing. Leave them out to keep everything.")
    Spelled("share", "parse_share").convert(check_sample, None, context)
    if current_home().is_device():
        _refuse_upkeep(name, keep, check_every)
        check_every = "never"
    _check(paths, values)
    is_relative = any(values[one] for one in _FILES[1:]) or not all(map(os.path.isabs, paths))
    added = Schedule(
        name=name,
        every_ms=every,
        added_ms=time.time_ns() // 1_000_000,
        folder=str(Path.cwd()),
        needs_folder=is_relative,
        paths=list(paths),
        backup=options,
        keep=keep,
        host=values["host"],
        check_every_ms=0
        if check_every == "never"
        else DURATION_MS.convert(check_every, None, context),
        check_sample=check_sample,
        ping=ping,
    )
    scheduling.add(home := current_home(), added, replaces)
    kept = "" if keep else " It keeps every snapshot."
    click.echo(f"{name} runs every {format_duration(every)}, starting now.{kept}")
    if home.is_device():
        say("A device has no node to run it. Have a timer call `bard schedule run`.")
    elif home.running_pid() is None:
        say("No node runs in this home. Start one, or have a timer call `bard schedule run`.")


add.params += [*_BACKUP, *_KEEP]


@schedule.command("list")
@json_option
def list_(as_json: bool) -> None:
    """Show each schedule, with its last and next runs.

    \b
    Example:
      bard schedule list
    """
    from msgspec import to_builtins

    from bard.home import schedule_status, schedules

    (home := current_home()).require_backups()
    known, runs = schedules.read_schedules(home.schedules_file), schedules.read_runs(home.runs_file)
    now_ms = time.time_ns() // 1_000_000
    report = list(schedule_status.report(known, runs, schedules.is_running(home), now_ms))
    if as_json:
        print_json(to_builtins(report))
    elif report:
        click.echo("\n".join([*schedule_table(report), *schedule_status.failures(report).values()]))
    else:
        click.echo("There are none. Add one: bard schedule add NAME PATH --every 1h")


@schedule.command()
@click.argument("name")
def remove(name: str) -> None:
    """Stop a schedule. Its snapshots stay.

    \b
    Example:
      bard schedule remove photos
    """
    from bard.client import schedule as scheduling

    scheduling.remove(current_home(), name)
    click.echo(f"{name} runs no more. Its snapshots stay.")


@schedule.command()
@click.argument("name", required=False)
@json_option
def run(name: str | None, as_json: bool) -> None:
    """Do what is due, as the running node does by itself.

    With NAME, that schedule backs up now, due or not. The exit code is 1 if a job fails, and 3 if
    a snapshot is incomplete.

    \b
    Examples:
      bard schedule run
      bard schedule run photos
    """
    from bard.client import schedule as scheduling

    results, failures, is_busy = [], [], False
    try:
        for job, done in scheduling.run_due(current_home(), name):
            row = {"schedule": job.schedule.name, "kind": job.kind, "outcome": done.outcome}
            results.append(row | {"message": done.message})
            line = printable(f"{job.schedule.name}, {job.kind}: {done.message}")
            if done.outcome == "failed":
                failures.append(line)
            elif not as_json:
                click.echo(line)
    except scheduling.Busy as error:
        if name is not None:
            raise BardError("Another run is under way. Try again when it is over.") from None
        is_busy = True
        say(str(error))
    if as_json:
        print_json(results)
    elif not results and not is_busy:
        click.echo("Nothing is due.")
    if failures:
        raise BardError("\n".join(failures))
    if any(one["outcome"] == "incomplete" for one in results):
        click.get_current_context().exit(NEEDS_ATTENTION)
