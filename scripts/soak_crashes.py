"""The crash test behind `scripts/soak-crashes`."""

import os
import random
import signal
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path
from typing import Any

import click

from bard.client.repository import connect
from bard.errors import BardError
from bard.lab.processes import NodeProcess
from scripts.soak_group import Group, print_report, temporary_group

SETTINGS = ("turn_timeout=1s", "heartbeat=200ms", "audit_period=2s", "max_response_time=60s")
BACKUP_MIB = 24


class Soak:
    def __init__(self, group: Group, seed: int) -> None:
        self.group = group
        self.nodes = group.cluster.nodes
        self.random = random.Random(seed)
        self.backups: list[tuple[NodeProcess, str, Path]] = []
        self.kills = self.interrupted = self.during_backup = 0

    def play_round(self, kill_all: bool) -> str:
        group, source = self.group, self.group.folder / f"source{len(self.backups)}"
        owner = self.random.choice(self.nodes)
        victims = self.nodes if kill_all else [self.random.choice(self.nodes)]
        source.mkdir()
        (source / "data").write_bytes(self.random.randbytes(BACKUP_MIB << 20))

        goal = self._used(owner) + self.random.randrange(1, (BACKUP_MIB << 20) // 2)
        with ThreadPoolExecutor(1) as pool:
            backup = pool.submit(group.bard, owner, "backup", source)
            while not backup.done() and self._used(owner) < goal:
                time.sleep(0.005)
            self.during_backup += not backup.done()
            self._crash(victims)
        if error := backup.exception():
            if owner not in victims:
                raise error
            self.interrupted += 1
            group.bard(owner, "backup", source)
        with closing(connect(owner.home)) as client:
            latest = max(name for name, _ in client.list("snapshot/"))
        self.backups.append((owner, latest.rpartition("-")[2], source))
        group.require_one_log(self.nodes)
        return f"killed {'all' if kill_all else victims[0].name} as {owner.name} backed up"

    def _crash(self, victims: list[NodeProcess]) -> None:
        for pid in [node.home.running_pid() for node in victims]:
            if pid is None:
                raise BardError("A node has stopped by itself.")
            os.kill(pid, signal.SIGKILL)
        for node in victims:
            node.kill()
        self.kills += len(victims)
        time.sleep(self.random.choice([0, 0, 2]))  # sometimes for longer than a turn
        self.group.cluster.start(victims)

    def conclude(self) -> dict[str, Any]:
        group, nodes, height = self.group, self.nodes, max(self.group.hashes, default=0) + 10
        group.require(
            lambda: all(group.status(node)["height"] > height for node in nodes),
            "The log is stuck.",
        )
        for node in nodes:
            group.bard(node, "repair")
            group.bard(node, "check")
        for backup in self.backups:
            group.require_restores(*backup)
        group.require_good_standing(nodes)
        accounts = [member for node in nodes for member in group.status(node)["members"]]
        return {
            "kills": self.kills,
            "rounds_during_backup": self.during_backup,
            "backups_run_again": self.interrupted,
            "restored": len(self.backups),
            "log_entries": len(group.hashes),
            "repaid_bytes": sum(one["repaid"] for one in accounts),
        }

    def _used(self, node: NodeProcess) -> int:
        return int(self.group.status(node)["quota"]["used"])


@click.command()
@click.option("--rounds", type=click.IntRange(0), default=50, help="Kills of one. Default: 50.")
@click.option("--blackouts", type=click.IntRange(0), default=3, help="Kills of all. Default: 3.")
@click.option("--seed", type=int, default=1, help="Draws owners, victims and data. Default: 1.")
@click.option("--json", "as_json", is_flag=True, help="Print one JSON document.")
def main(rounds: int, blackouts: int, seed: int, as_json: bool) -> None:
    """Kill nodes of a local group with SIGKILL during backups, and start them again.

    Exits with 1 unless that leaves one log, no debt, no accusation and every backup restorable.
    The files go below TMPDIR, about 60 MiB a round, and are kept after a failure.

    \b
    Example:
      scripts/soak-crashes --rounds 5
    """
    with temporary_group(SETTINGS) as group:
        soak = Soak(group, seed)
        plan = [False] * rounds + [True] * blackouts
        soak.random.shuffle(plan)
        for number, kill_all in enumerate(plan, start=1):
            click.echo(f"Round {number} of {len(plan)}: {soak.play_round(kill_all)}", err=True)
        report = soak.conclude()
    if not as_json:
        click.echo("One log, no debt, no accusation, and every backup restored.")
    print_report(report, as_json)


if __name__ == "__main__":
    main(prog_name="scripts/soak-crashes")
