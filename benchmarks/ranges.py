"""The benchmark behind `scripts/bench-ranges`."""

import json
import os
import sys
import tempfile
from collections.abc import Iterator, Sequence
from datetime import UTC, datetime
from pathlib import Path

import click

from bard.errors import BardError
from bard.lab.cluster import Cluster
from benchmarks import rig
from benchmarks.rig import MIB

FILE_BYTES = 10 << 10
WARM_GOAL, KIT_GOAL = MIB, 5 * MIB
_FILES_PER_FOLDER = 1000
_TRIES = 3


def write_input(folder: Path, size: int, count: int) -> list[Path]:
    """Write `count` files of about `size` in all, and return some of 10 KiB from among them."""
    wanted = []
    for number in range(count):
        path = folder / f"{number // _FILES_PER_FOLDER:04}" / f"{number:07}"
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(os.urandom(size // count))
        if number % -(-count // (2 * _TRIES)) == 0:
            wanted.append(path.with_suffix(".wanted"))
            wanted[-1].write_bytes(os.urandom(FILE_BYTES))
    return wanted


def sent_to_owner(cluster: Cluster) -> int:
    """All that the storers have sent to node1 and its kit, with TLS and the log's messages."""
    storers = (node for node in cluster.nodes[1:] if node.is_running())
    return sum(rig.status(node)["traffic"]["node1"][0] for node in storers)


def cost_of_restoring(cluster: Cluster, path: Path, options: Sequence[str | Path]) -> int:
    before = sent_to_owner(cluster)
    with tempfile.TemporaryDirectory(dir=cluster.path.parent) as target:
        arguments = ("restore", "latest", "--include", path, "--target", target, *options)
        rig.bard(cluster["node1"], *arguments)
        if Path(target, path.relative_to("/")).read_bytes() != path.read_bytes():
            raise BardError(f"The restore of {path} is wrong.")
    return sent_to_owner(cluster) - before


def measure(folder: Path, size: int, count: int, members: int) -> Iterator[tuple[str, int, int]]:
    """Yield each way to restore, the most that one file cost that way, and its goal."""
    wanted = write_input(folder / "data", size, count)
    with rig.group(folder, "undo_window=1d", size=members) as cluster:
        rig.bard(cluster["node1"], "backup", folder / "data")
        kit = ("--kit", cluster.path / "kits" / "node1.kit")
        as_of = (*kit, "--as-of", datetime.now(UTC).isoformat())
        ways = [("warm cache", (), WARM_GOAL), ("kit", kit, KIT_GOAL), ("--as-of", as_of, KIT_GOAL)]
        for note, paths in (("", wanted[::2]), (", a storer dead", wanted[1::2])):
            if note:
                cluster.nodes[-1].kill()
            for way, options, goal in ways:
                costs = [cost_of_restoring(cluster, path, options) for path in paths]
                yield way + note, max(costs), goal


@click.command()
@click.option("--size", default=5120, show_default=True, help="MiB in each backup.")
@click.option("--small", default=16, show_default=True, help="KiB in each of the small files.")
@click.option("--members", default=5, show_default=True)
@rig.json_option
def main(size: int, small: int, members: int, as_json: bool) -> None:
    """Count the bytes that the storers send for one file of 10 KiB.

    One backup is of large files, and one of small ones. Each figure is the worst of three files.
    Exits 1 if a goal is missed. It needs 2.5 times the size in the temporary folder.
    """
    rows, is_missed = [], False
    for count in (max(2 * _TRIES, size // 64), size * 1024 // small):
        with rig.scratch() as folder:
            for way, cost, goal in measure(folder, size * MIB, count, members):
                rows.append({"files": count, "way": way, "bytes": cost, "goal": goal})
                is_missed |= cost >= goal
                if not as_json:
                    figures = f"{cost / MIB:5.2f} MiB (goal: under {goal // MIB})"
                    click.echo(f"{count:9,} files, {way:26} {figures}")
    if as_json:
        click.echo(json.dumps(rows))
    sys.exit(is_missed)


if __name__ == "__main__":
    main()
