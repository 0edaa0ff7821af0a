"""The benchmark behind `scripts/bench-mount`."""

import json
import os
import shutil
import signal
import subprocess
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from statistics import median

import click

from bard.errors import BardError
from bard.lab.processes import BARD, NodeProcess, wait_until
from benchmarks import rig
from benchmarks.compare import copy_library

MOST_PEEK_MIB = 5
_PEEK_BYTES = 4096


@contextmanager
def mounted(command: Sequence[str | Path], folder: Path, inside: str) -> Iterator[Path]:
    """Run a tool's `mount` command, and yield the newest snapshot's folder."""
    folder.mkdir(exist_ok=True)
    quiet = subprocess.DEVNULL
    with subprocess.Popen([*command, "mount", folder], stdout=quiet, stderr=quiet) as process:
        try:
            wait_until(lambda: process.poll() is not None or os.path.ismount(folder), 120)
            if not os.path.ismount(folder):
                raise BardError(f"`{' '.join(map(str, command))} mount` failed. Try it by hand.")
            yield (folder / inside).resolve()
        finally:
            process.send_signal(signal.SIGINT)


def read_tree(command: Sequence[str | Path], inside: str, source: Path) -> float:
    """Time `tar` over a new mount, of which the kernel has cached nothing. Then compare it."""
    with mounted(command, source.with_name("mount"), inside) as snapshot:
        copy = snapshot / source.relative_to("/")
        # Through a pipe, since tar reads nothing if it writes to /dev/null.
        run = rig.measure("bash", "-c", 'set -o pipefail; tar -c -C "$0" . | cat', copy)
        rig.measure("diff", "-r", "--no-dereference", source, copy)
    return run.seconds


def race(node: NodeProcess, source: Path, rounds: int) -> dict[str, float]:
    """The median seconds of each tool. They take turns."""
    os.environ["RESTIC_PASSWORD"] = "bench"
    repository, cache = source.with_suffix(".restic"), source.with_name("cache")
    restic = ("restic", "--repo", repository, "--cache-dir", cache, "--quiet")
    rig.measure(*restic, "init")
    rig.measure(*restic, "backup", source)
    rig.bard(node, "backup", source)
    tools = {
        "bard": ((*BARD, "--home", node.home.path), "latest"),
        "restic": (restic, "snapshots/latest"),
    }
    seconds: dict[str, list[float]] = {name: [] for name in tools}
    for number in range(rounds):
        for name, (command, inside) in tools.items():
            click.echo(f"{source.name}, round {number + 1}: {name}", err=True)
            seconds[name].append(read_tree(command, inside, source))
    return {name: median(times) for name, times in seconds.items()}


def peek_mib(node: NodeProcess, folder: Path, size: int) -> float:
    """The node's traffic for mounting, and for reading 4 KiB from the middle of a large file."""
    file = folder / "large"
    with file.open("wb") as output:
        output.writelines(os.urandom(rig.MIB) for _ in range(size // rig.MIB))
    rig.bard(node, "backup", file)
    before = rig.traffic(node)
    with (
        mounted((*BARD, "--home", node.home.path), folder / "mount", "latest") as snapshot,
        (snapshot / file.relative_to("/")).open("rb", buffering=0) as copy,
        file.open("rb", buffering=0) as original,
    ):
        first, second = (os.pread(one.fileno(), _PEEK_BYTES, size // 2) for one in (copy, original))
        if first != second:
            raise BardError("The mount gave wrong bytes.")
    return (rig.traffic(node) - before) / rig.MIB


@click.command()
@click.option("--mib", type=click.IntRange(2), default=1024, help="Of random data. Default: 1024.")
@click.option("--rounds", type=click.IntRange(1), default=3, help="Default: 3.")
@rig.json_option
def main(mib: int, rounds: int, as_json: bool) -> None:
    """Read whole trees through `bard mount` and `restic mount`, and peek into a large file.

    bard reads from five local nodes, and restic from a local folder. The trees are random data and
    Python's standard library. Exits with 3 if a goal is missed.
    """
    if not shutil.which("restic"):
        raise click.ClickException("This needs restic. On Debian: apt install restic fuse3")
    with rig.scratch() as folder, rig.group(folder) as cluster:
        sources = rig.write_random(folder / "random", mib * rig.MIB), copy_library(folder / "tree")
        races = {
            source.name: race(cluster[member], source, rounds)
            for member, source in zip(("node1", "node2"), sources, strict=True)
        }
        peek = peek_mib(cluster["node3"], folder, mib * rig.MIB)
    if as_json:
        click.echo(json.dumps({"seconds": races, "peek_mib": peek}, indent=2))
    else:
        for name, times in races.items():
            click.echo(
                f"{name:<7} bard {times['bard']:.2f} s, restic {times['restic']:.2f} s: "
                f"{times['bard'] / times['restic']:.2f} times as long (goal: at most 1)"
            )
        click.echo(f"4 KiB of {mib} MiB: {peek:.2f} MiB fetched (goal: under {MOST_PEEK_MIB})")
    is_met = peek < MOST_PEEK_MIB and all(one["bard"] <= one["restic"] for one in races.values())
    sys.exit(0 if is_met else 3)


if __name__ == "__main__":
    main(prog_name="scripts/bench-mount")
