"""What the soaks on real nodes share: a temporary group, its commands, and its health."""

import json
import os
import random
import shutil
import subprocess
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

import click

from bard.client.repository import connect
from bard.errors import BardError
from bard.home.settings import SettingChoices
from bard.lab.cluster import Cluster
from bard.lab.compare import differences
from bard.lab.processes import BARD, NodeProcess, wait_until

PATIENCE_S = 240


class Group:
    def __init__(self, cluster: Cluster, folder: Path) -> None:
        self.cluster = cluster
        self.folder = folder
        self.environments: dict[str, dict[str, str]] = {}  # additions, for a member's commands
        self.hashes: dict[int, str] = {}  # of the log's entries, by height
        self._random = random.Random(0)

    def bard(self, node: NodeProcess, *arguments: str | Path) -> str:
        command: list[str | Path] = [*BARD, "--home", node.home.path, *arguments]
        environment = os.environ | self.environments.get(node.name, {})
        try:
            result = subprocess.run(
                command, capture_output=True, text=True, env=environment, timeout=PATIENCE_S
            )
        except subprocess.TimeoutExpired:
            raise BardError(f"`bard {arguments[0]}` hangs for {node.name}.") from None
        if result.returncode:
            raise BardError(f"`bard {arguments[0]}` failed for {node.name}. {result.stderr}")
        return result.stdout

    def back_up(self, node: NodeProcess, size: int = 2 << 20) -> None:
        """New data each time, in place of the old."""
        source = self.folder / f"files-{node.name}"
        source.mkdir(exist_ok=True)
        (source / "data").write_bytes(self._random.randbytes(size))
        self.bard(node, "backup", source)

    def require_restores(
        self, node: NodeProcess, snapshot: str = "latest", source: Path | None = None
    ) -> None:
        source = source or self.folder / f"files-{node.name}"
        with tempfile.TemporaryDirectory(dir=self.folder) as target:
            self.bard(node, "restore", snapshot, "--target", target)
            if wrong := list(differences(source, Path(target, source.relative_to("/")))):
                raise BardError(f"{node.name} restores other files than it backed up: {wrong[0]}")

    def status(self, node: NodeProcess) -> dict[str, Any]:
        with closing(connect(node.home)) as client:
            return client.status()

    def log(self, node: NodeProcess, from_height: int = 0) -> list[dict[str, Any]]:
        with closing(connect(node.home)) as client:
            return client.log(from_height)

    def require(self, condition: Callable[[], bool], complaint: str) -> None:
        if not wait_until(condition, PATIENCE_S):
            raise BardError(complaint)

    def require_good_standing(self, nodes: Sequence[NodeProcess]) -> None:
        """These nodes have one log, and hold everybody to be present, blameless and out of debt."""

        def complaints() -> Iterator[str]:
            for node in nodes:
                for one in self._blameless_members(node):
                    if one["state"] != "active" or one["debt"]:
                        yield f"{node.name}: {one['name']} is {one['state']}, owing {one['debt']}."

        if not wait_until(lambda: not any(complaints()), PATIENCE_S):
            raise BardError(" ".join(complaints()))
        self.require_one_log(nodes)

    def require_one_log(self, nodes: Sequence[NodeProcess]) -> None:
        """Also with what the nodes said before. Nobody may be accused, or have hit a bug."""
        for node in nodes:
            self._blameless_members(node)
            for entry in self.log(node):
                if self.hashes.setdefault(entry["height"], entry["hash"]) != entry["hash"]:
                    raise BardError(f"{node.name}'s log differs at height {entry['height']}.")
            if "Traceback" in node.home.log_file.read_text():
                raise BardError(f"{node.home.log_file} holds a traceback.")

    def _blameless_members(self, node: NodeProcess) -> list[dict[str, Any]]:
        for one in (members := self.status(node)["members"]):
            if one["state"] == "evicted" or one["lost_shards"]:
                raise BardError(f"{one['name']} is accused: {one['note']}.")
        return list(members)


@contextmanager
def temporary_group(settings: Sequence[str]) -> Iterator[Group]:
    """Five nodes below TMPDIR. Their files are kept after a failure."""
    folder = Path(tempfile.mkdtemp(prefix="bard-soak-")).resolve()
    try:
        cluster = Cluster.up(folder / "group", 5, SettingChoices(settings))
        try:
            yield Group(cluster, folder)
        finally:
            cluster.stop(cluster.nodes)
    except BardError as error:
        raise click.ClickException(f"{error}\nThe group is kept in {folder}.") from None
    shutil.rmtree(folder)


def print_report(report: dict[str, Any], as_json: bool) -> None:
    if as_json:
        click.echo(json.dumps(report, indent=2))
    else:
        for key, value in report.items():
            click.echo(f"  {key.replace('_', ' '):<28}{value:>12,}")
