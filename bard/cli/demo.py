"""The command `demo`."""

import signal
from pathlib import Path

import click


@click.command()
@click.argument("path", required=False, type=click.Path(exists=True, path_type=Path))
def demo(path: Path | None) -> None:
    """See it all work, on a temporary group.

    Starts five nodes, backs up PATH or some sample files, catches and evicts a cheat, kills a node,
    restores, compares the bytes and cleans up. PATH is only read.

    \b
    Examples:
      bard demo
      bard demo ~/photos
    """
    from bard.lab.demo import Demo

    for number in (signal.SIGTERM, signal.SIGHUP):  # clean up, as after Ctrl-C
        signal.signal(number, signal.default_int_handler)
    Demo(lambda text: click.secho(f"\n== {text}", bold=True), click.echo).run(path)
