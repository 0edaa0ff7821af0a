"""The benchmark behind `scripts/bench-instance`."""

import json
import os
import signal
import sys
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from statistics import median

import click
from nacl.bindings import crypto_sign, crypto_sign_keypair, crypto_sign_open

from bard.lab.cluster import Cluster
from benchmarks import rig
from benchmarks.variants import SMALL_COMMANDS, busy_group, counts

MAX_OVERHEAD, LEAST_LIFT = 3, 50


def _each_ms(work: Callable[[], object], times: int = 500) -> float:
    started = time.perf_counter()
    for _ in range(times):
        work()
    return 1000 * (time.perf_counter() - started) / times


def bare_ms(folder: Path) -> dict[str, float]:
    public, secret = crypto_sign_keypair()
    signed = crypto_sign(bytes(128), secret)
    with (folder / "journal").open("wb", buffering=0) as file:

        def write() -> None:
            os.pwrite(file.fileno(), bytes(4096), 0)
            os.fdatasync(file.fileno())

        return {
            "sign": _each_ms(lambda: crypto_sign(bytes(128), secret)),
            "verify": _each_ms(lambda: crypto_sign_open(signed, public)),
            "fsync": _each_ms(write),
        }


@contextmanager
def _suspended(cluster: Cluster) -> Iterator[None]:
    pids = [node.home.running_pid() for node in cluster.nodes]
    try:
        for pid in pids:
            os.kill(pid, signal.SIGSTOP)
        yield
    finally:
        for pid in pids:
            os.kill(pid, signal.SIGCONT)


def measure(seconds: int) -> dict[str, float]:
    """Rate and prices are taken in turns, so that a change in the machine's mood hits both."""
    rates, price_lists = [], []
    with rig.scratch() as folder, busy_group(folder, "4-kib") as cluster:
        watcher = cluster["node1"]
        height, before = rig.status(watcher)["height"], sum(map(counts, cluster.nodes), Counter())
        for _ in range(seconds):
            rates.append(rig.instances_per_s(watcher, 1))
            with _suspended(cluster):
                price_lists.append(bare_ms(folder))
        instances = rig.status(watcher)["height"] - height
        made = sum(map(counts, cluster.nodes), Counter()) - before
    rate = median(rates)
    prices = {name: median(one[name] for one in price_lists) for name in price_lists[0]}
    with rig.scratch() as folder, busy_group(folder, "small") as cluster:
        commands_per_s = SMALL_COMMANDS * rig.instances_per_s(cluster["node1"], seconds)
    bare = sum(made[name] * price for name, price in prices.items()) / instances
    return {
        **{f"{name}_count": made[name] / instances for name in prices},
        **{f"{name}_ms": price for name, price in prices.items()},
        "bare_ms": bare,
        "instance_ms": 1000 / rate,
        "overhead": 1000 / rate / bare,
        "commands_per_s": commands_per_s,
        "lift": commands_per_s / rate,
    }


@click.command()
@click.option("--seconds", type=click.IntRange(1), default=10, help="For each rate. Default: 10.")
@rig.json_option
def main(seconds: int, as_json: bool) -> None:
    """Run five nodes flat out, with 4 KiB proposals and then with batches of small commands.

    The bare cost is what all five sign, verify and sync for an instance, as counted in the nodes,
    at the price of doing each alone on one core. Exits with 3 if a goal is missed.
    """
    result = measure(seconds)
    lines = (
        "An instance: {instance_ms:.1f} ms, {overhead:.2f} times its bare cost (goal: at most {0})",
        "Bare cost: {bare_ms:.1f} ms, of {sign_count:.1f} signatures at {sign_ms:.3f} ms, "
        "{verify_count:.1f} checks at {verify_ms:.3f}, {fsync_count:.1f} syncs at {fsync_ms:.3f}",
        "Small commands: {commands_per_s:,.0f}/s, {lift:.0f} times the instance rate (goal: {1})",
    )
    text = "\n".join(lines).format(MAX_OVERHEAD, LEAST_LIFT, **result)
    click.echo(json.dumps(result, indent=2) if as_json else text)
    sys.exit(0 if result["overhead"] <= MAX_OVERHEAD and result["lift"] >= LEAST_LIFT else 3)


if __name__ == "__main__":
    main(prog_name="scripts/bench-instance")
