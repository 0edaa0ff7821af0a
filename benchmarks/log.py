"""The benchmark behind `scripts/bench-log`."""

import json
import statistics
import sys
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

import click

from bard.client.repository import connect
from bard.lab.cluster import Cluster
from bard.lab.processes import NodeProcess, wait_until
from benchmarks import rig
from benchmarks.rig import instances_per_s, traffic

ROUND_S = 150
MAX_IDLE_PERCENT, MAX_IDLE_MB = 0.5, 50
MIN_RATE_RATIO, MAX_BACKUP_RATIO = 0.5, 1.5


@contextmanager
def group(*settings: str) -> Iterator[Cluster]:
    with rig.scratch() as folder, rig.group(folder, *settings) as cluster:
        yield cluster


def cpu_s(node: NodeProcess) -> float:
    threads = Path(f"/proc/{node.home.running_pid()}/task").iterdir()
    return sum(int((one / "schedstat").read_text().split()[0]) for one in threads) / 1e9


def measure_idle(seconds: int) -> dict[str, float]:
    """Of the node that spends most. The first round settles what start-up left, and counts once."""
    with group() as cluster:
        time.sleep(ROUND_S)
        before = [(traffic(node), cpu_s(node)) for node in cluster.nodes]
        time.sleep(seconds)
        after = [(cpu_s(node), traffic(node)) for node in cluster.nodes]
    pairs = list(zip(before, after, strict=True))
    day_bytes = max(old + (new - old) / seconds * 86_400 for (old, _), (_, new) in pairs)
    return {
        "idle_core_percent": max(new - old for (_, old), (new, _) in pairs) / seconds * 100,
        "idle_mb_per_day": day_bytes / 1e6,
    }


def timeouts(node: NodeProcess, sender: str) -> int:
    with closing(connect(node.home)) as client:
        return sum(entry["timed_out"] for entry in client.log() if entry["sender"] == sender)


def measure_rate(seconds: int) -> dict[str, float]:
    """The default ratio of heartbeat to timeout would hide a timeout, so the log runs flat out."""
    with group("heartbeat=1ms", "turn_timeout=1s", "checkpoint_interval=1000000") as cluster:
        watcher, victim = cluster["node1"], cluster["node3"]
        normal = instances_per_s(watcher, seconds)
        before = timeouts(watcher, victim.name)
        victim.kill()
        wait_until(lambda: timeouts(watcher, victim.name) >= before + 2, 60)
        one_dead = instances_per_s(watcher, seconds)
    return {"rate_normal": normal, "rate_one_dead": one_dead, "rate_ratio": one_dead / normal}


def backup_s(cluster: Cluster, size_mib: int) -> float:
    with rig.scratch() as folder:
        source = rig.write_random(folder / "source", size_mib * rig.MIB)
        return rig.bard(cluster["node1"], "backup", source).seconds


def measure_backup(size_mib: int, rounds: int) -> dict[str, float]:
    with group() as cluster:
        normal = statistics.median(backup_s(cluster, size_mib) for _ in range(rounds))
        cluster["node3"].kill()
        one_dead = statistics.median(backup_s(cluster, size_mib) for _ in range(rounds))
    return {
        "backup_normal_s": normal,
        "backup_one_dead_s": one_dead,
        "backup_ratio": one_dead / normal,
    }


@click.command()
@click.option("--idle", type=click.IntRange(1), default=300, help="Seconds. Default: 300.")
@click.option("--busy", type=click.IntRange(1), default=20, help="Seconds a rate. Default: 20.")
@click.option("--mib", type=click.IntRange(1), default=256, help="Of a backup. Default: 256.")
@click.option("--rounds", type=click.IntRange(1), default=3, help="Times are medians. Default: 3.")
@click.option("--json", "as_json", is_flag=True, help="Print one JSON document.")
def main(idle: int, busy: int, mib: int, rounds: int, as_json: bool) -> None:
    """Measure what the log costs five local nodes: when idle, and with one of them dead.

    Idling and backups use the default settings. Make --idle a multiple of 150, which is one round
    of the log. Traffic is sent plus received, with TLS and without TCP/IP headers. The rate is
    taken with heartbeat=1ms and turn_timeout=1s, after the dead node's second timeout.
    Exits with 3 if a goal is missed.

    \b
    Example:
      scripts/bench-log --idle 150
    """
    result = measure_idle(idle) | measure_rate(busy) | measure_backup(mib, rounds)
    if as_json:
        click.echo(json.dumps(result, indent=2))
    else:
        lines = (
            "Idle node: {idle_core_percent:.3f}% of a core (goal: under {0})",
            "Idle traffic: {idle_mb_per_day:.1f} MB a day (goal: under {1})",
            "Log: {rate_normal:.0f} instances/s, and {rate_one_dead:.0f} with one dead: "
            "{rate_ratio:.2f} times (goal: at least {2})",
            "Backup: {backup_normal_s:.2f} s, and {backup_one_dead_s:.2f} s with one dead: "
            "{backup_ratio:.2f} times (goal: under {3})",
        )
        goals = (MAX_IDLE_PERCENT, MAX_IDLE_MB, MIN_RATE_RATIO, MAX_BACKUP_RATIO)
        click.echo("\n".join(lines).format(*goals, **result))
    is_met = (
        result["idle_core_percent"] < MAX_IDLE_PERCENT
        and result["idle_mb_per_day"] < MAX_IDLE_MB
        and result["rate_ratio"] >= MIN_RATE_RATIO
        and result["backup_ratio"] < MAX_BACKUP_RATIO
    )
    sys.exit(0 if is_met else 3)


if __name__ == "__main__":
    main(prog_name="scripts/bench-log")
