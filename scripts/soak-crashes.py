"""The crash test behind `scripts/soak-crashes`."""

import json
import os
import random
import shutil
import signal
import subprocess
import tempfile
import time
from collections.abc import Callable
from contextlib import closing
from pathlib import Path
from typing import Any

import click

from bard.errors import BardError
from bard.lab.cluster import Cluster
from bard.lab.compare import differences
from bard.lab.processes import BARD, NodeProcess, wait_until
from bard.node.repository import connect
from bard.node.settings import Choices

SETTINGS = ("turn_timeout=1s", "heartbeat=200ms", "audit_period=2s", "max_response_time=60s")
BACKUP_MIB = 24
PATIENCE_S = 180


def bard(node: NodeProcess, *arguments: str | Path) -> subprocess.Popen[str]:
    command: list[str | Path] = [*BARD, "--home", node.home.path, *arguments]
    return subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True)


def failure(process: subprocess.Popen[str]) -> str:
    try:
        _, errors = process.communicate(timeout=PATIENCE_S)
    except subprocess.TimeoutExpired:
        process.kill()
        raise BardError(f"{process.args!r} hangs.") from None
    return f"Exit code {process.returncode}: {errors}" if process.returncode else ""


def require(condition: Callable[[], bool], complaint: str) -> None:
    if not wait_until(condition, PATIENCE_S):
        raise BardError(complaint)


class Soak:
    def __init__(self, cluster: Cluster, folder: Path, seed: int) -> None:
        self.cluster = cluster
        self.folder = folder
        self.random = random.Random(seed)
        self.backups: list[tuple[NodeProcess, str, Path]] = []
        self.hashes: dict[int, str] = {}
        self.kills = self.interrupted = self.during_backup = 0

    def play_round(self, kill_all: bool) -> str:
        nodes, source = self.cluster.nodes, self.folder / f"source{len(self.backups)}"
        owner = self.random.choice(nodes)
        victims = nodes if kill_all else [self.random.choice(nodes)]
        source.mkdir()
        (source / "data").write_bytes(self.random.randbytes(BACKUP_MIB << 20))

        goal = self._used(owner) + self.random.randrange(1, (BACKUP_MIB << 20) // 2)
        backup = bard(owner, "backup", source)
        while backup.poll() is None and self._used(owner) < goal:
            time.sleep(0.005)
        self.during_backup += backup.poll() is None
        for pid in [node.home.running_pid() for node in victims]:
            if pid is None:
                raise BardError("A node has stopped by itself.")
            os.kill(pid, signal.SIGKILL)
        for node in victims:
            node.kill()
        self.kills += len(victims)
        time.sleep(self.random.choice([0, 0, 2]))  # sometimes for longer than a turn
        self.cluster.start(victims)

        if error := failure(backup):
            self.interrupted += 1
            if owner not in victims or (error := failure(bard(owner, "backup", source))):
                raise BardError(f"The backup of {owner.name} failed. {error}")
        with closing(connect(owner.home)) as client:
            latest = max(name for name, _ in client.list("snapshot/"))
        self.backups.append((owner, latest.rpartition("-")[2], source))
        self.compare_logs()
        return f"killed {'all' if kill_all else victims[0].name} as {owner.name} backed up"

    def compare_logs(self) -> None:
        """Also with what the nodes said in earlier rounds, before they crashed."""
        for node in self.cluster.nodes:
            with closing(connect(node.home)) as client:
                for entry in client.log():
                    if self.hashes.setdefault(entry["height"], entry["hash"]) != entry["hash"]:
                        raise BardError(f"{node.name}'s log differs at height {entry['height']}.")
                for member in client.status()["members"]:
                    if member["state"] == "evicted" or member["lost_shards"]:
                        raise BardError(f"{member['name']} is accused: {member['note']}.")

    def conclude(self) -> dict[str, Any]:
        nodes, height = self.cluster.nodes, max(self.hashes, default=0) + 10

        def accounts() -> list[dict[str, Any]]:
            return [member for node in nodes for member in self._status(node)["members"]]

        require(lambda: all(self._status(n)["height"] > height for n in nodes), "The log is stuck.")
        for node in nodes:
            if error := failure(bard(node, "repair")) or failure(bard(node, "check")):
                raise BardError(f"The check of {node.name} failed. {error}")
        for owner, snapshot, source in self.backups:
            target = self.folder / "restored"
            error = failure(bard(owner, "restore", snapshot, "--target", target))
            if error := error or "; ".join(differences(source, target / source.relative_to("/"))):
                raise BardError(f"{owner.name} cannot restore {snapshot}. {error}")
            shutil.rmtree(target)
        require(lambda: not any(one["debt"] for one in accounts()), "A debt stays unpaid.")
        self.compare_logs()
        for node in nodes:
            if "Traceback" in node.home.log_file.read_text():
                raise BardError(f"{node.home.log_file} holds a traceback.")
        return {
            "kills": self.kills,
            "rounds_during_backup": self.during_backup,
            "backups_run_again": self.interrupted,
            "restored": len(self.backups),
            "log_entries": len(self.hashes),
            "repaid_bytes": sum(one["repaid"] for one in accounts()),
        }

    def _status(self, node: NodeProcess) -> dict[str, Any]:
        with closing(connect(node.home)) as client:
            return client.status()

    def _used(self, node: NodeProcess) -> int:
        return int(self._status(node)["quota"]["used"])


def soak(folder: Path, rounds: int, blackouts: int, seed: int) -> dict[str, Any]:
    cluster = Cluster.up(folder / "group", 5, Choices(SETTINGS))
    try:
        run = Soak(cluster, folder, seed)
        plan = [False] * rounds + [True] * blackouts
        run.random.shuffle(plan)
        for number, kill_all in enumerate(plan, start=1):
            click.echo(f"Round {number} of {len(plan)}: {run.play_round(kill_all)}", err=True)
        return run.conclude()
    finally:
        cluster.stop(cluster.nodes)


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
    folder = Path(tempfile.mkdtemp(prefix="bard-soak-")).resolve()
    try:
        report = soak(folder, rounds, blackouts, seed)
    except BardError as error:
        raise click.ClickException(f"{error}\nThe group is kept in {folder}.") from None
    shutil.rmtree(folder)
    if as_json:
        click.echo(json.dumps(report, indent=2))
    else:
        click.echo("One log, no debt, no accusation, and every backup restored.")
        for key, value in report.items():
            click.echo(f"  {key.replace('_', ' '):<22}{value:>12,}")


if __name__ == "__main__":
    main(prog_name="scripts/soak-crashes")
