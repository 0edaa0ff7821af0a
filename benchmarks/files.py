"""The benchmark behind `scripts/bench-files`."""

import hashlib
import json
import os
import sys
from pathlib import Path
from typing import Any

import click

from bard.lab.processes import BARD
from benchmarks import rig

MAX_PEAK_MIB = 300
MAX_GROWTH = 1.2  # of the time for each file, from a tenth of the files to all of them
STEPS = ("backup", "unchanged backup", "ls", "restore")


def content(number: int) -> bytes:
    """20 to 1,000 bytes that no other file has."""
    return hashlib.shake_128(b"%d" % number).digest(20 + number * 7919 % 981)


def path_of(root: Path, number: int, per_folder: int) -> str:
    return f"{root}/{number // per_folder}/{number}"


def make_files(root: Path, count: int, per_folder: int) -> Path:
    for number in range(count):
        if number % per_folder == 0:
            (root / str(number // per_folder)).mkdir(parents=True)
        with open(path_of(root, number, per_folder), "wb") as file:
            file.write(content(number))
    return root


def drop_from_cache(root: Path, count: int, per_folder: int) -> None:
    """Or the small run would read from memory, and the large one from disk."""
    os.sync()
    for number in range(count):
        with open(path_of(root, number, per_folder), "rb", buffering=0) as file:
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def verify(root: Path, count: int, per_folder: int) -> None:
    for number in range(count):
        with open(path_of(root, number, per_folder), "rb") as file:
            if file.read() != content(number):
                raise click.ClickException(f"The restore is wrong: {file.name}")


def run_step(home: Path, folder: Path, *arguments: str) -> dict[str, float]:
    with (folder / "output").open("wb") as output:
        return rig.measure(*BARD, "--home", home, *arguments, cwd=folder, stdout=output)._asdict()


def run_size(home: Path, folder: Path, count: int, per_folder: int) -> dict[str, Any]:
    make_files(folder / "files", count, per_folder)
    drop_from_cache(folder / "files", count, per_folder)
    steps = {step: run_step(home, folder, "backup", "files") for step in STEPS[:2]}
    steps["ls"] = run_step(home, folder, "ls", "latest")
    with (folder / "output").open("rb") as listing:
        if sum(1 for _ in listing) != 1 + -(-count // per_folder) + count:
            raise click.ClickException("The listing does not have a line for each path.")
    steps["restore"] = run_step(home, folder, "restore", "latest", "--target", "out")
    verify(folder / "out/files", count, per_folder)
    return {"files": count, "steps": steps}


def benchmark(folder: Path, count: int, per_folder: int) -> list[dict[str, Any]]:
    with rig.group(folder) as cluster:
        return [
            run_size(cluster[member].home.path, folder / member, files, per_folder)
            | {"node_mib": rig.node_peak_mib(cluster)}
            for member, files in (("node1", count // 10), ("node2", count))
        ]


@click.command()
@click.option("--files", type=click.IntRange(10), default=300_000, help="Default: 300000.")
@click.option(
    "--per-folder", type=click.IntRange(1), help="Files in each folder. Default: all in one."
)
@click.option("--json", "as_json", is_flag=True, help="Print one JSON document.")
def main(files: int, per_folder: int | None, as_json: bool) -> None:
    """Back up, list and restore small files on five local nodes: a tenth of them, then all.

    Exits with 3 if a command with its workers needs 300 MiB, or if its time for each file grows by
    over a fifth. A million files need about 12 GiB and 2.2 million inodes below TMPDIR.
    """
    with rig.scratch() as folder:
        runs = benchmark(folder, files, per_folder or files)
        is_met = report(runs, as_json)
        click.echo("Removing the files, which can take longer than the benchmark.", err=True)
    sys.exit(0 if is_met else 3)


def report(runs: list[dict[str, Any]], as_json: bool) -> bool:
    """Returns whether the goals are met."""
    few, many = runs

    def micros(run: dict[str, Any], step: str) -> float:
        return float(1e6 * run["steps"][step]["seconds"] / run["files"])

    growth = max(micros(many, step) / micros(few, step) for step in STEPS)
    peak = max(step["peak_mib"] for run in runs for step in run["steps"].values())
    if as_json:
        click.echo(json.dumps({"runs": runs, "growth": growth, "peak_mib": peak}, indent=2))
    else:
        click.echo(
            f"{'':<17}{'files':>10}{'seconds':>9}{'CPU':>8}{'µs a file':>11}{'peak MiB':>10}"
        )
        for step in STEPS:
            for run in runs:
                took = run["steps"][step]
                click.echo(
                    f"{step:<17}{run['files']:>10,}{took['seconds']:>9.1f}"
                    f"{took['cpu_seconds']:>8.1f}{micros(run, step):>11.0f}"
                    f"{took['peak_mib']:>10.0f}"
                )
        click.echo(f"\nTime for each file: at most {growth:.2f} times as much (goal: {MAX_GROWTH})")
        click.echo(f"Largest command: {peak:.0f} MiB (goal: under {MAX_PEAK_MIB})")
        click.echo(f"Largest node: {many['node_mib']:.0f} MiB")
    return bool(growth <= MAX_GROWTH and peak < MAX_PEAK_MIB)


if __name__ == "__main__":
    main(prog_name="scripts/bench-files")
