"""What the benchmarks share: temporary groups, timed commands and inputs."""

import os
import re
import subprocess
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

import click

from bard.client.repository import connect
from bard.errors import BardError
from bard.home.settings import SettingChoices
from bard.lab.cluster import Cluster, Faults
from bard.lab.compare import differences
from bard.lab.processes import BARD, NodeProcess

MIB = 1 << 20
_FILE_MIB = 64
_SAMPLE_S = 0.05
_LINGER_S = 3  # longer than a vow waits for company

json_option = click.option("--json", "as_json", is_flag=True, help="Print one JSON document.")


class Run(NamedTuple):
    seconds: float
    cpu_seconds: float  # of the command and its workers, and for `bard` of its own node too
    peak_mib: float  # of the command and its workers together


@contextmanager
def scratch() -> Iterator[Path]:
    with tempfile.TemporaryDirectory(prefix="bard-bench-") as folder:
        try:
            yield Path(folder).resolve()
        except BardError as error:
            raise click.ClickException(str(error)) from None


@contextmanager
def group(
    folder: Path, *settings: str, size: int = 5, faults: Faults | None = None
) -> Iterator[Cluster]:
    cluster = Cluster.up(
        folder / "group", size, SettingChoices(["contribution=1TiB", *settings]), faults
    )
    try:
        if not any(one.startswith("heartbeat=") for one in settings):
            _await_rest(cluster["node1"])
        yield cluster
    finally:
        cluster.stop(cluster.nodes)


def _await_rest(node: NodeProcess) -> None:
    """A new group first compares its lists, which is no part of a backup."""
    while instances_per_s(node, _LINGER_S):
        continue


def measure(*command: str | Path, cwd: Path | None = None, stdout: Any = subprocess.DEVNULL) -> Run:
    os.sync()  # or this command would wait for what the last one wrote
    started = time.monotonic()
    process = subprocess.Popen(command, stdout=stdout, cwd=cwd)
    with _sampling_memory(process.pid) as samples:
        _, status, usage = os.wait4(process.pid, 0)
        seconds = time.monotonic() - started
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        raise BardError(f"{' '.join(map(str, command))} failed.")
    return Run(seconds, usage.ru_utime + usage.ru_stime, max(samples))


@contextmanager
def _sampling_memory(pid: int) -> Iterator[list[float]]:
    """Add up the peaks of a process and its children. Pages that they share count for each."""
    samples, is_over = [0.0], threading.Event()

    def sample() -> None:
        while not is_over.wait(_SAMPLE_S):
            with suppress(OSError, IndexError):  # one of them has just ended
                children = Path(f"/proc/{pid}/task/{pid}/children").read_text().split()
                samples.append(sum(peak_mib(int(one)) for one in [pid, *children]))

    (thread := threading.Thread(target=sample)).start()
    try:
        yield samples
    finally:
        is_over.set()
        thread.join()


def cpu_seconds(pid: int | None) -> float:
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


def bard(node: NodeProcess, *arguments: str | Path, **options: Any) -> Run:
    pid = node.home.running_pid()
    before = cpu_seconds(pid)
    run = measure(*BARD, "--home", node.home.path, *arguments, **options)
    return run._replace(cpu_seconds=run.cpu_seconds + cpu_seconds(pid) - before)


def restore(node: NodeProcess, source: Path) -> Run:
    """The latest snapshot, which must equal `source`."""
    with tempfile.TemporaryDirectory(dir=node.home.path.parent.parent) as target:
        run = bard(node, "restore", "latest", "--target", target)
        require_same(source, Path(target, source.relative_to("/")))
    return run


def require_same(source: Path, restored: Path) -> None:
    for difference in differences(source, restored):
        raise BardError(f"The restore is wrong: {difference}")


def status(node: NodeProcess) -> dict[str, Any]:
    with closing(connect(node.home)) as client:
        return client.status()


def traffic(node: NodeProcess) -> int:
    return sum(sent + received for sent, received in status(node)["traffic"].values())


def instances_per_s(node: NodeProcess, seconds: float) -> float:
    height, started = status(node)["height"], time.monotonic()
    time.sleep(seconds)
    return float(status(node)["height"] - height) / (time.monotonic() - started)


def peak_mib(pid: int | None) -> float:
    return int(re.findall(r"VmHWM:\s*(\d+) kB", Path(f"/proc/{pid}/status").read_text())[0]) / 1024


def node_peak_mib(cluster: Cluster) -> float:
    return max(peak_mib(node.home.running_pid()) for node in cluster.nodes)


def bytes_below(*folders: Path) -> int:
    return sum(path.stat().st_size for one in folders for path in one.rglob("*") if path.is_file())


def shard_bytes(cluster: Cluster) -> int:
    return bytes_below(*(node.home.shards_dir for node in cluster.nodes))


def write_random(folder: Path, size: int) -> Path:
    folder.mkdir()
    for start in range(0, size, MIB):
        with (folder / f"{start // MIB // _FILE_MIB}.bin").open("ab") as file:
            file.write(os.urandom(min(MIB, size - start)))
    return folder
