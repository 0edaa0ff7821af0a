"""The `bard` command: finds the subcommand, and turns every failure into a sentence."""

import gc
import os
import sys
from pathlib import Path
from typing import NoReturn

import click

from bard.cli.lazy import LazyGroup
from bard.cli.streams import abandon_output, prepare_streams
from bard.errors import BardError
from bard.text import printable

FAILED = 1
INTERRUPTED = 130

_COMMANDS = {
    "backup": "bard.cli.backups",
    "snapshots": "bard.cli.backups",
    "ls": "bard.cli.backups",
    "restore": "bard.cli.restore",
    "find": "bard.cli.search",
    "diff": "bard.cli.search",
    "dump": "bard.cli.search",
    "mount": "bard.cli.view",
    "browse": "bard.cli.view",
    "forget": "bard.cli.retention",
    "prune": "bard.cli.retention",
    "schedule": "bard.cli.schedule",
    "notify": "bard.cli.notify",
    "undo": "bard.cli.trash",
    "trash": "bard.cli.trash",
    "serve": "bard.cli.serve",
    "check": "bard.cli.check",
    "repair": "bard.cli.check",
    "evidence": "bard.cli.evidence",
    "init": "bard.cli.joining",
    "invite": "bard.cli.invite",
    "join": "bard.cli.joining",
    "group": "bard.cli.group",
    "kit": "bard.cli.kit",
    "recover": "bard.cli.kit",
    "device": "bard.cli.device",
    "dashboard": "bard.cli.dashboard",
    "doctor": "bard.cli.doctor",
    "completion": "bard.cli.completion",
    "compose": "bard.cli.compose",
    "faults": "bard.cli.faults",
    "status": "bard.cli.status",
    "log": "bard.cli.log",
    "node": "bard.cli.node",
    "service": "bard.cli.service",
    "cluster": "bard.cli.cluster",
    "demo": "bard.cli.demo",
    "lab": "bard.cli.lab",
}


@click.group(
    cls=LazyGroup, modules=_COMMANDS, context_settings={"help_option_names": ["-h", "--help"]}
)
@click.option(
    "--home",
    envvar="BARD_HOME",
    type=click.Path(path_type=Path),
    metavar="DIR",
    help="This member's folder. Default: $BARD_HOME, else ~/.local/share/bard.",
)
@click.version_option(package_name="bard", prog_name="bard")
def bard(home: Path | None) -> None:
    """Cooperative backup that needs no trust.

    \b
    Examples:
      bard demo
      bard cluster up group
      bard --home group/node1 backup photos
    """


def _fail(message: str, code: int = FAILED) -> NoReturn:
    click.echo("\n".join(printable(line) for line in message.split("\n")), err=True)
    abandon_output()
    sys.exit(code)


def _explain(error: BaseException) -> str:
    while isinstance(error, BaseExceptionGroup):
        error = error.exceptions[0]
    if isinstance(error, BardError):
        return str(error)
    if isinstance(error, OSError) and error.strerror:
        where = f"Cannot use {error.filename}: " if error.filename else ""
        return f"{where}{error.strerror}. Put that right, then run the command again."
    return (
        f"bard hit a bug of its own ({type(error).__name__}: {error}). "
        "Run the command again with BARD_DEBUG=1, and report what it prints."
    )


def main() -> NoReturn:
    # At the default of 700, a tenth of a short command goes on searching its imports for cycles.
    gc.set_threshold(50_000)
    prepare_streams()
    try:
        code = bard.main(prog_name="bard", standalone_mode=False)
    except click.ClickException as error:
        error.show()
        sys.exit(error.exit_code)
    except (click.Abort, KeyboardInterrupt):
        _fail("Interrupted.", INTERRUPTED)
    except Exception as error:
        if os.environ.get("BARD_DEBUG"):
            raise
        _fail(_explain(error))
    gc.freeze()  # spares the collection at exit
    sys.exit(code if isinstance(code, int) else 0)
