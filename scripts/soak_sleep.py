"""The frozen node and the wrong clock behind `scripts/soak-sleep`."""

import os
import signal
import subprocess
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import click

from bard.errors import BardError
from bard.lab.processes import BARD, NodeProcess
from scripts.soak_group import Group, print_report, temporary_group

PACE = ("turn_timeout=2s", "heartbeat=500ms", "audit_period=5s", "checkpoint_interval=128")
DAY_S = 86_400
SUBJECT = "node3"

json_option = click.option("--json", "as_json", is_flag=True, help="Print one JSON document.")


def find_libfaketime() -> Path | None:
    patterns = ("lib*/faketime", "lib/*/faketime", "local/lib/faketime")
    found = (path for one in patterns for path in Path("/usr").glob(f"{one}/libfaketimeMT.so.1"))
    return next(found, None)


def await_turn(group: Group, node: NodeProcess, off_by_s: int = 0) -> None:
    """Until the log has a new entry by this member, stamped by a clock that is off by so much."""
    observer = group.cluster.nodes[0]
    height = group.status(observer)["height"]

    def has_spoken() -> bool:
        return any(
            entry["sender"] == node.name
            and abs(entry["time_ms"] / 1000 - time.time() - off_by_s) < DAY_S / 24
            for entry in group.log(observer, height)
        )

    group.require(has_spoken, f"{node.name} gets no entry into the log.")


def require_full_part(group: Group, node: NodeProcess) -> None:
    """Its old backup is there, it can make a new one, and it holds shards of another's."""
    other = group.cluster.nodes[0]
    group.require_restores(node)
    before = set(node.home.shards_dir.rglob("*"))
    for owner in (node, other):
        group.back_up(owner)
        group.require_restores(owner)
    if set(node.home.shards_dir.rglob("*")) <= before:
        raise BardError(f"{node.name} is given no shards.")


@click.group()
def main() -> None:
    """What a laptop does to its node. Exits with 1 unless the node ends in good standing.

    \b
    Examples:
      scripts/soak-sleep freeze
      scripts/soak-sleep clock
    """


@main.command()
@click.option("--seconds", type=click.IntRange(1), default=600, help="Default: 600.")
@json_option
def freeze(seconds: int, as_json: bool) -> None:
    """Stop one of five nodes with SIGSTOP, back up without it, and let it go on."""
    with temporary_group((*PACE, f"max_response_time={2 * seconds + 60}s")) as group:
        observer, node = group.cluster.nodes[0], group.cluster[SUBJECT]
        group.back_up(node)
        pid, height = node.home.running_pid(), group.status(observer)["height"]
        if pid is None:
            raise BardError(f"{node.name} has stopped by itself.")
        os.kill(pid, signal.SIGSTOP)
        thaw = time.monotonic() + seconds
        group.back_up(observer)
        group.require_restores(observer)
        time.sleep(max(0, thaw - time.monotonic()))
        missed = group.status(observer)["height"] - height
        os.kill(pid, signal.SIGCONT)
        thawed = time.monotonic()
        await_turn(group, node)
        group.require_good_standing(group.cluster.nodes)
        report: dict[str, Any] = {
            "frozen_s": round(thawed - thaw + seconds),
            "entries_missed": missed,
            "back_in_good_standing_s": round(time.monotonic() - thawed, 1),
        }
        require_full_part(group, node)
        group.require_good_standing(group.cluster.nodes)
    print_report(report, as_json)


@contextmanager
def with_a_dial(group: Group, node: NodeProcess, library: Path) -> Iterator[Path]:
    """Run the node and its commands by a wall clock whose offset is in the file that is yielded."""
    dial = group.folder / "offset"
    dial.write_text("+0")
    environment = group.environments[node.name] = {
        "LD_PRELOAD": str(library),
        "FAKETIME_TIMESTAMP_FILE": str(dial),
        "FAKETIME_CACHE_DURATION": "1",
        "FAKETIME_DONT_FAKE_MONOTONIC": "1",
        "FAKETIME_FORCE_MONOTONIC_FIX": "0",
        "NO_FAKE_STAT": "1",
    }
    group.cluster.stop([node])
    command = [*BARD, "--home", str(node.home.path), "node", "run"]
    with node.home.log_file.open("ab") as log:
        process = subprocess.Popen(command, stdout=log, stderr=log, env=os.environ | environment)
    try:
        await_turn(group, node)
        yield dial
    finally:
        process.terminate()
        process.wait()


@main.command()
@click.option("--seconds", type=click.IntRange(0), default=90, help="For each way. Default: 90.")
@json_option
def clock(seconds: int, as_json: bool) -> None:
    """Set a running node's clock a day ahead, then a day behind, then right.

    Leases and deadlines are far shorter than that day. It needs libfaketime.
    """
    if (library := find_libfaketime()) is None:
        raise click.ClickException("libfaketime is missing. On Debian: apt install faketime")
    with temporary_group((*PACE, "max_response_time=40s", "lease=10m")) as group:
        nodes, node = group.cluster.nodes, group.cluster[SUBJECT]
        others, drift_s = [one for one in nodes if one is not node], 0.0
        group.back_up(node)
        with with_a_dial(group, node, library) as dial:
            for off_by_s in (DAY_S, -DAY_S, 0):
                end = time.monotonic() + seconds
                (fresh := dial.with_suffix(".new")).write_text(f"{off_by_s:+}")
                fresh.replace(dial)
                await_turn(group, node, off_by_s)
                require_full_part(group, node)
                time.sleep(max(0, end - time.monotonic()))
                # Its API refuses a client whose clock is a day from its own, as ours then is.
                group.require_good_standing(others if off_by_s else nodes)
                group_s = group.status(others[0])["log"]["time_ms"] / 1000
                drift_s = max(drift_s, abs(group_s - time.time()))
        if drift_s > DAY_S / 24:
            raise BardError(f"One member's clock moved the group's time by {drift_s:.0f} s.")
        report = {"log_entries": group.status(others[0])["height"]}
    print_report(report | {"group_time_off_by_s": round(drift_s, 1)}, as_json)


if __name__ == "__main__":
    main(prog_name="scripts/soak-sleep")
