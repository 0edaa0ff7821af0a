"""The command `lab`."""

import click

from bard.cli.lazy import LazyGroup

_COMMANDS = {
    "simulate": "bard.cli.lab_simulate",
    "incentives": "bard.cli.lab_incentives",
    "run": "bard.cli.lab_run",
}


@click.group(cls=LazyGroup, modules=_COMMANDS)
def lab() -> None:
    """Experiments: bard in virtual time, and the protocols of related papers.

    \b
    Example:
      bard lab simulate --seeds 10
    """
