"""The long run behind `scripts/soak`."""

import json
import time
from collections import Counter, defaultdict

import click

from scripts.soak_gauges import ALLOWANCES, sample, trend
from scripts.soak_group import Group, temporary_group

# Leases and checkpoints turn over many times in a run, so whatever they bound has to level off.
SETTINGS = (
    *("turn_timeout=4s", "heartbeat=2s", "checkpoint_interval=64"),
    *("audit_period=20s", "lease=3m", "max_response_time=5m"),
)
ROUND_S = 15
SAMPLES_A_ROUND = 3
ROUNDS_A_RESTART = 4
STEADY = 2  # so many nodes are never restarted, since a restart would hide a leak

Series = dict[tuple[str, str], list[int]]  # by member and gauge


def play_round(group: Group, number: int, counts: Counter[str]) -> None:
    nodes = group.cluster.nodes
    owner = nodes[number % len(nodes)]
    group.back_up(owner)
    group.bard(owner, "forget", "--keep-last=1", "--prune")
    counts.update(["backups", "prunes"])
    if number % ROUNDS_A_RESTART == 1:
        victim = nodes[STEADY + counts["restarts"] % (len(nodes) - STEADY)]
        if counts["restarts"] % 2:
            group.cluster.stop([victim])
        else:
            victim.kill()
        group.cluster.start([victim])
        group.require_restores(owner)
        counts.update(["restarts", "restores"])


def soak(group: Group, minutes: float) -> tuple[Counter[str], Series]:
    nodes, counts = group.cluster.nodes, Counter[str]()
    series: Series = defaultdict(list)
    start, rounds = time.monotonic(), round(minutes * 60 / ROUND_S)
    for number in range(rounds):
        play_round(group, number, counts)
        for step in range(1, SAMPLES_A_ROUND + 1):
            due = start + (number + step / SAMPLES_A_ROUND) * ROUND_S
            time.sleep(max(0, due - time.monotonic()))
            for node in nodes:
                for gauge, value in sample(node.home).items():
                    series[node.name, gauge].append(value)
        latest = ", ".join(f"{one} {series[nodes[0].name, one][-1]:,}" for one in ALLOWANCES)
        click.echo(f"Round {number + 1} of {rounds}: {nodes[0].name} has {latest}", err=True)
    group.require_good_standing(nodes)
    for node in nodes[:rounds]:
        group.require_restores(node)
        counts["restores"] += 1
    counts["log_entries"] = group.status(nodes[0])["height"]
    return counts, series


@click.command()
@click.option("--minutes", type=click.FloatRange(0.25), default=30, help="Default: 30.")
@click.option("--json", "as_json", is_flag=True, help="Print one JSON document.")
def main(minutes: float, as_json: bool) -> None:
    """Back up, prune and restart on five local nodes, and watch what they use.

    Exits with 3 if memory, descriptors or the database grow from the middle third of the run to
    the last, and with 1 if a command fails or a member is accused. A run of under 15 minutes may
    still be warming up. The memory of nodes that are restarted is shown, and not judged.

    \b
    Example:
      scripts/soak --minutes 60
    """
    with temporary_group(SETTINGS) as group:
        counts, series = soak(group, minutes)
        restarted = {node.name for node in group.cluster.nodes[STEADY:]}
    trends = {key: trend(key[1], values) for key, values in series.items()}
    growing = [
        f"{gauge} of {name}"
        for (name, gauge), one in trends.items()
        if not one.is_flat and not (name in restarted and gauge == "memory_kib")
    ]
    if as_json:
        gauges = [{"member": n, "gauge": g} | one._asdict() for (n, g), one in trends.items()]
        click.echo(json.dumps({**counts, "gauges": gauges, "growing": growing}, indent=2))
    else:
        click.echo(", ".join(f"{count:,} {key.replace('_', ' ')}" for key, count in counts.items()))
        click.echo(f"{'':<22}{'Middle third':>14}{'Last third':>14}{'Peak':>14}")
        for (name, gauge), one in trends.items():
            click.echo(f"{name:<8}{gauge:<14}{one.middle:>14,.0f}{one.last:>14,.0f}{one.peak:>14,}")
        click.echo(f"Growing: {', '.join(growing)}." if growing else "All flat.")
    click.get_current_context().exit(3 if growing else 0)


if __name__ == "__main__":
    main(prog_name="scripts/soak")
