"""The benchmark behind `scripts/bench-link`."""

import json
import statistics
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import click

from benchmarks import rig
from benchmarks.rig import MIB
from tests.e2e.homes import PEER_PORT, Homes
from tests.e2e.internet import Internet, NoNamespaces

LEAST_SHARE = 0.85
# A refused connection takes one round trip, through the same queue as a vote.
PROBE = """
import select, socket, sys, time
while True:
    began = time.monotonic()
    socket.socket().connect_ex((sys.argv[1], int(sys.argv[2])))
    print(1000 * (time.monotonic() - began), flush=True)
    if select.select([sys.stdin], [], [], 0.2)[0]:
        break
"""


@contextmanager
def behind_line(
    folder: Path, line: tuple[float, ...], congestion: str = "cubic", limit: str = "unlimited"
) -> Iterator[Homes]:
    """Five nodes. node1's `line` is Mbit/s up and down, then its round trip and queue in ms."""
    with ExitStack() as stack:
        try:
            internet = stack.enter_context(Internet())
        except NoNamespaces as reason:
            raise click.ClickException(str(reason)) from None
        internet.add_host("node1", slow_line=line)
        for number in range(2, 6):
            internet.add_host(f"node{number}")
        for host in internet.addresses:
            internet.use_congestion_control(host, congestion)
        homes = stack.enter_context(
            Homes(internet, folder / "group", ["heartbeat=2s", "contribution=1TiB"])
        )
        homes.configure("node1", upload_limit=limit)
        homes.start(*homes.names)
        homes.wait_until_whole()
        homes.wait_for_status(_has_no_relay)  # as may be used while the nodes start
        yield homes


def _has_no_relay(report: dict[str, Any]) -> bool:
    return all(route in ("direct", "dialed-in") for route in report["routes"].values())


def start_probe(internet: Internet) -> subprocess.Popen[str]:
    target = (internet.addresses["node2"], str(PEER_PORT + 1))
    command = [*internet.inside("node1"), sys.executable, "-c", PROBE, *target]
    return subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)


def measure_backup(homes: Homes, source: Path, uplink_mbit: float) -> dict[str, float]:
    with start_probe(homes.internet) as probe:
        time.sleep(1)
        idle_ms = [float(line) for line in probe.communicate()[0].split()]
    first = homes.json("status")["height"] + 1
    with start_probe(homes.internet) as probe:
        began = time.monotonic()
        homes.bard("backup", source, timeout_s=None)
        seconds = time.monotonic() - began
        busy_ms = [float(line) for line in probe.communicate()[0].split()]
    # A turn that began during the backup may time out after it.
    last = homes.json("status")["height"] + 1
    homes.wait_for_status(lambda report: report["height"] >= last, "node1")
    entries = homes.json("log", "--from", first)
    stored = sum(map(homes.shard_bytes, homes.names))
    return {
        "seconds": round(seconds, 1),
        "shard_mib": round(stored / MIB, 1),
        "share": round(8 * stored / seconds / (uplink_mbit * 1e6), 3),
        "entries": len(entries),
        "timed_out": sum(entry["timed_out"] for entry in entries),
        "idle_round_trip_ms": round(statistics.median(idle_ms)),
        "median_round_trip_ms": round(statistics.median(busy_ms)),
        "worst_round_trip_ms": round(max(busy_ms)),
    }


def measure_restore(homes: Homes, source: Path, downlink_mbit: float) -> dict[str, float]:
    target = source.with_name("restored")
    began = time.monotonic()
    homes.bard("restore", "latest", "--target", target, timeout_s=None)
    seconds = time.monotonic() - began
    rig.require_same(source, target / source.relative_to("/"))
    return {
        "restore_seconds": round(seconds, 1),
        "restore_share": round(8 * rig.bytes_below(source) / seconds / (downlink_mbit * 1e6), 3),
        "node_peak_mib": round(rig.peak_mib(homes.home("node1").running_pid())),
    }


@click.command()
@click.option("--size", default=256, show_default=True, help="MiB of random data.")
@click.option("--uplink", default=100.0, show_default=True, help="Mbit/s.")
@click.option("--downlink", default=100.0, show_default=True, help="Mbit/s.")
@click.option("--round-trip", default=60.0, show_default=True, help="Milliseconds.")
@click.option("--queue", default=2000.0, show_default=True, help="The modem's buffer, in ms.")
@click.option("--congestion", default="cubic", show_default=True, help="TCP's algorithm.")
@click.option("--limit", default="unlimited", show_default=True, help="The owner's upload_limit.")
@click.option("--json", "as_json", is_flag=True, help="Print the figures as JSON.")
def main(
    size: int,
    uplink: float,
    downlink: float,
    round_trip: float,
    queue: float,
    congestion: str,
    limit: str,
    as_json: bool,
) -> None:
    """Five nodes in network namespaces, with the owner behind a slow line.

    A backup's share is the bytes of the stored shards over what the uplink could carry while the
    command ran. A restore's is the bytes of the files over what the downlink could. Headers, votes
    and start-up count against both. Exits 1 if one is under 85%, or if a turn timed out.
    """
    line = (uplink, downlink, round_trip, queue)
    with rig.scratch() as folder, behind_line(folder, line, congestion, limit) as homes:
        source = rig.write_random(folder / "data", size * MIB)
        figures = measure_backup(homes, source, uplink) | measure_restore(homes, source, downlink)
    click.echo(
        json.dumps(figures)
        if as_json
        else "Backup: {shard_mib} MiB of shards in {seconds} s, {share:.1%} of the uplink.\n"
        "Restore: {restore_seconds} s, {restore_share:.1%} of the downlink.\n"
        "The goal for each is {goal:.0%}. The owner's node took {node_peak_mib} MiB at most.\n"
        "{timed_out} of {entries} log entries timed out.\n"
        "Round trips: {idle_round_trip_ms} ms idle; during the backup a median of "
        "{median_round_trip_ms} ms, and {worst_round_trip_ms} ms at worst.".format(
            goal=LEAST_SHARE, **figures
        )
    )
    share = min(figures["share"], figures["restore_share"])
    sys.exit(share < LEAST_SHARE or figures["timed_out"] > 0)


if __name__ == "__main__":
    main()
