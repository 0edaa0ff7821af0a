"""The benchmark behind `scripts/bench`."""

import json
import os
import re
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any, NamedTuple

import click

from bard.errors import BardError
from bard.lab.cluster import Cluster
from bard.lab.compare import differences
from bard.lab.processes import BARD
from bard.node.settings import Choices

MIB = 1 << 20
FILE_MIB = 64
MAX_RATIO = 2.0
MAX_PEAK_MIB = 300


class Run(NamedTuple):
    seconds: float
    peak_mib: float


def measure(*command: str | Path) -> Run:
    os.sync()  # or this command would wait for what the last one wrote
    started = time.monotonic()
    environment = os.environ | {"RESTIC_PASSWORD": "bench"}
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL, env=environment)
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        raise click.ClickException(f"{' '.join(map(str, command))} failed.")
    return Run(time.monotonic() - started, usage.ru_maxrss / 1024)


def peak_mib(pid: int | None) -> float:
    status = Path(f"/proc/{pid}/status").read_text()
    return int(re.findall(r"VmHWM:\s*(\d+) kB", status)[0]) / 1024


def make_source(folder: Path, size_mib: int) -> None:
    folder.mkdir()
    for number in range(size_mib):
        with (folder / f"{number // FILE_MIB}.bin").open("ab") as file:
            file.write(os.urandom(MIB))


def run_restic(source: Path, folder: Path) -> dict[str, Run]:
    restic = ("restic", "--repo", folder / "repo", "--cache-dir", folder / "cache", "--quiet")
    measure(*restic, "init")
    return {
        "restic backup": measure(*restic, "backup", source),
        "restic restore": measure(*restic, "restore", "latest", "--target", folder / "out"),
    }


def run_bard(source: Path, folder: Path) -> tuple[dict[str, Run], dict[str, float], int]:
    """The commands' runs, the nodes' peak memory, and the bytes on the peers."""
    cluster = Cluster.up(folder / "group", 5, Choices(["contribution=1TiB"]))
    try:
        bard = (*BARD, "--home", cluster["node1"].home.path)
        runs = {
            "bard backup": measure(*bard, "backup", source),
            "bard restore": measure(*bard, "restore", "latest", "--target", folder / "out"),
        }
        peaks = {node.name: peak_mib(node.home.running_pid()) for node in cluster.nodes}
    finally:
        cluster.stop(cluster.nodes)
    for difference in differences(source, folder / "out" / source.relative_to("/")):
        raise click.ClickException(f"The restore is wrong: {difference}")
    shards = (path for node in cluster.nodes for path in node.home.shards_dir.rglob("*"))
    return runs, peaks, sum(path.stat().st_size for path in shards if path.is_file())


def benchmark(folder: Path, size_mib: int, rounds: int) -> dict[str, Any]:
    source, scratch = folder / "source", folder / "round"
    make_source(source, size_mib)
    seconds: dict[str, list[float]] = {}
    peaks: dict[str, float] = {}
    for _ in range(rounds):
        runs = run_restic(source, scratch)
        shutil.rmtree(scratch)
        bard_runs, node_peaks, stored = run_bard(source, scratch)
        shutil.rmtree(scratch)
        runs |= bard_runs
        for name, run in runs.items():
            seconds.setdefault(name, []).append(run.seconds)
        for name, peak in ({name: run.peak_mib for name, run in runs.items()} | node_peaks).items():
            peaks[name] = max(peak, peaks.get(name, 0))
    medians = {name: statistics.median(times) for name, times in seconds.items()}
    return {
        "size_mib": size_mib,
        "seconds": medians,
        "peak_mib": peaks,
        "backup_ratio": medians["bard backup"] / medians["restic backup"],
        "stored_ratio": stored / (size_mib * MIB),
    }


@click.command()
@click.option("--mib", type=click.IntRange(1), default=512, help="How much data. Default: 512.")
@click.option("--rounds", type=click.IntRange(1), default=3, help="Times are medians. Default: 3.")
@click.option("--json", "as_json", is_flag=True, help="Print one JSON document.")
def main(mib: int, rounds: int, as_json: bool) -> None:
    """Back up and restore random data: bard to five local nodes, restic to a local folder.

    Exits with 3 if bard's backup takes over twice restic's time, or a process of bard's needs
    300 MiB. The files go below TMPDIR, which should be on a real disk.
    """
    if shutil.which("restic") is None:
        raise click.ClickException("restic is not installed. On Debian: apt install restic")
    try:
        with tempfile.TemporaryDirectory(prefix="bard-bench-") as folder:
            result = benchmark(Path(folder).resolve(), mib, rounds)
    except BardError as error:
        raise click.ClickException(str(error)) from None
    ratio = result["backup_ratio"]
    largest = max(peak for name, peak in result["peak_mib"].items() if "restic" not in name)
    if as_json:
        click.echo(json.dumps(result, indent=2))
    else:
        click.echo(f"{mib} MiB of random data, {os.cpu_count()} cores, median of {rounds}\n")
        click.echo(f"{'':<16}{'seconds':>8}{'MiB/s':>8}{'peak MiB':>10}")
        for name, peak in result["peak_mib"].items():
            took = result["seconds"].get(name)
            speed = f"{took:>8.2f}{mib / took:>8.0f}" if took else ""
            click.echo(f"{name:<16}{speed:<16}{peak:>10.0f}")
        click.echo(f"\nBackup time: {ratio:.2f} times restic's (goal: at most {MAX_RATIO:.0f})")
        click.echo(f"Largest bard process: {largest:.0f} MiB (goal: under {MAX_PEAK_MIB})")
        click.echo(f"On the peers: {result['stored_ratio']:.3f} times the data")
    sys.exit(0 if ratio <= MAX_RATIO and largest < MAX_PEAK_MIB else 3)


if __name__ == "__main__":
    main(prog_name="scripts/bench")
