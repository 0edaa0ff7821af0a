"""The report's Figures 5 to 12, behind `scripts/bench-report`. Each yields labelled values."""

import json
import shutil
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path
from statistics import median

import click

from bard.client.repository import connect
from bard.errors import BardError
from bard.lab.chart import bar_chart
from bard.lab.cluster import Cluster
from bard.lab.processes import NodeProcess, wait_until
from bard.wire.roster import largest_f
from benchmarks import link, rig, variants

MB = 10**6
MEMBERS = 11
Bars = Iterator[tuple[str, float]]


def instance_time(folder: Path) -> Bars:
    """Milliseconds for an instance with a 4 KiB proposal"""
    for size in (5, 11, 17, 23):
        for f in sorted({1, largest_f(size)}):
            with variants.busy_group(folder / f"{size}-{f}", "4-kib", size, f"f={f}") as cluster:
                rate = median(rig.instances_per_s(cluster["node1"], 2) for _ in range(3))
            yield f"{size} nodes, f = {f}", 1000 / rate


def rotation(folder: Path) -> Bars:
    """Instances a second, with senders that wait 0.7 of a 1 s timeout"""
    cases = {"none is slow": 0, "one of five, in rotation": 1, "every one, as if it were fixed": 5}
    for label, slow in cases.items():
        faults = {f"node{number + 1}": "slow-sender" for number in range(slow)}
        with rig.group(
            folder / str(slow), "heartbeat=1ms", "turn_timeout=1s", faults=faults
        ) as one:
            yield label, rig.instances_per_s(one["node1"], 10)


def _recover_s(cluster: Cluster, node: NodeProcess, source: Path) -> float:
    """From an empty disk to a seat, a catalogue and the files."""
    node.kill()
    shutil.rmtree(node.home.path)
    started = time.monotonic()
    rig.bard(node, "recover", "--kit", cluster.path / f"kits/{node.name}.kit")
    cluster.start([node])
    wait_until(lambda: rig.status(node)["epoch"] > 0, 300)
    return time.monotonic() - started + rig.restore(node, source).seconds


def operations(folder: Path) -> Bars:
    """Seconds for 100 MB on 11 nodes"""
    with rig.group(folder, size=MEMBERS) as cluster:
        node, source = cluster["node1"], rig.write_random(folder / "source", 100 * MB)
        yield "store", rig.bard(node, "backup", source).seconds
        yield "retrieve", rig.restore(node, source).seconds
        yield "recover", _recover_s(cluster, node, source)


def codes(folder: Path) -> Bars:
    """20 MB on 11 nodes: seconds, and size on the peers as a multiple"""
    with rig.group(folder, size=MEMBERS) as cluster:
        source = rig.write_random(folder / "source", 20 * MB)
        for parity, node in zip((7, 5, 3, 1), cluster.nodes, strict=False):
            cluster.stop([node])
            with node.home.settings_file.open("a") as settings:
                print(f"parity = {parity}", file=settings)
            cluster.start([node])
            code, before = f"{10 - parity} of 10", rig.shard_bytes(cluster)
            yield f"{code}: store", rig.bard(node, "backup", source).seconds
            yield f"{code}: retrieve", rig.restore(node, source).seconds
            yield f"{code}: size", (rig.shard_bytes(cluster) - before) / (20 * MB)


def owners(folder: Path) -> Bars:
    """MB a second in all, with owners that move 20 MB each at once, on 11 nodes"""
    with rig.group(folder, size=MEMBERS) as cluster, ThreadPoolExecutor(MEMBERS) as pool:
        for count in (1, 4, MEMBERS):
            source, nodes = rig.write_random(folder / str(count), 20 * MB), cluster.nodes[:count]
            stores = pool.map(rig.bard, nodes, ["backup"] * count, [source] * count)
            yield f"{count} storing", 20 * count / max(run.seconds for run in stores)
            restores = pool.map(rig.restore, nodes, [source] * count)
            yield f"{count} retrieving", 20 * count / max(run.seconds for run in restores)


def slow_links(folder: Path) -> Bars:
    """Seconds for 20 MB on five nodes, with the owner behind a line of 26 ms round trip"""
    source = rig.write_random(folder / "source", 20 * MB)
    for mbit in (100, 25, 10, 5):
        with link.behind_line(folder / str(mbit), (mbit, mbit, 26, 2000)) as homes:
            backup = rig.measure(*homes.command("node1", "backup", source))
            out = folder / f"out{mbit}"
            restore = rig.measure(*homes.command("node1", "restore", "latest", "--target", out))
        rig.require_same(source, out / source.relative_to("/"))
        yield f"{mbit} Mbit/s: store", backup.seconds
        yield f"{mbit} Mbit/s: retrieve", restore.seconds


def fast_path(folder: Path) -> Bars:
    """Storing 2 MB on 11 nodes: seconds, and MB sent by all"""
    with rig.group(folder, size=MEMBERS) as cluster:

        def store(label: str) -> Bars:
            source = rig.write_random(folder / label, 2 * MB)
            before = sum(map(rig.traffic, cluster.nodes))
            yield f"{label}: seconds", rig.bard(cluster["node1"], "backup", source).seconds
            time.sleep(6)  # for the vows and summaries, which follow
            yield f"{label}: MB", (sum(map(rig.traffic, cluster.nodes)) - before) / 2 / MB

        yield from store("fast path")
        cluster.stop(cluster.nodes[:1])
        with variants.running(cluster.nodes[:1], "no-fast-path"):
            yield from store("through the log")


def _await_audit(node: NodeProcess) -> None:
    """The next that this member puts into the log."""
    height = rig.status(node)["height"]
    with closing(connect(node.home)) as client:

        def is_logged() -> bool:
            own = (entry for entry in client.log(height) if entry["sender"] == node.name)
            return any(one["kind"] == "audit" for entry in own for one in entry["commands"])

        if not wait_until(is_logged, 300):
            raise BardError(f"{node.name} does not audit.")


def audits(folder: Path) -> Bars:
    """MB that an owner sends and receives from one audit to its next, on 11 nodes"""
    stored = 0
    with rig.group(folder, "audit_period=15s", "heartbeat=5s", size=MEMBERS) as cluster:
        node = cluster["node1"]
        for objects in (0, 10, 100, 500):
            with closing(connect(node.home)) as client, ThreadPoolExecutor(4) as pool:
                names = [f"object{number}" for number in range(stored, objects)]
                list(pool.map(client.put, names, [bytes(7 * (32 << 10))] * len(names)))
            stored = objects
            _await_audit(node)
            before = rig.traffic(node)
            _await_audit(node)
            yield f"{10 * objects:,} shards", (rig.traffic(node) - before) / MB


FIGURES = dict(
    enumerate(
        (instance_time, rotation, operations, codes, owners, slow_links, fast_path, audits), start=5
    )
)


@click.command()
@click.argument("numbers", nargs=-1, type=click.IntRange(5, 12), metavar="[FIGURE]...")
@click.option("--charts", type=click.Path(file_okay=False, path_type=Path), help="Draw SVGs there.")
@rig.json_option
def main(numbers: tuple[int, ...], charts: Path | None, as_json: bool) -> None:
    """Measure the report's Figures 5 to 12, with every node a process on this machine.

    \b
    Example:
      scripts/bench-report 7 8 --charts docs/figures
    """
    results = {}
    for number in numbers or FIGURES:
        title, bars = f"Figure {number}. {FIGURES[number].__doc__}", []
        click.echo(title, err=as_json)
        with rig.scratch() as folder:
            for label, value in FIGURES[number](folder):
                click.echo(f"  {label:<32}{value:>9.2f}", err=as_json)
                bars.append((label, value))
        results[number] = dict(bars)
        if charts:
            charts.mkdir(parents=True, exist_ok=True)
            (charts / f"figure-{number}.svg").write_text(bar_chart(title, bars))
    if as_json:
        click.echo(json.dumps(results, indent=2))


if __name__ == "__main__":
    main(prog_name="scripts/bench-report")
