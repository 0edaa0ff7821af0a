"""`bard demo`: a backup, an eviction, a crash and a restore on a temporary group.

It runs the commands that a member would type.
"""

import os
import shlex
import shutil
import subprocess
import sysconfig
import tempfile
from collections.abc import Callable
from contextlib import closing
from itertools import islice
from pathlib import Path

from bard.client.repository import connect
from bard.errors import BardError
from bard.home.settings import SettingChoices
from bard.lab.cluster import Cluster
from bard.lab.compare import differences
from bard.lab.processes import BARD, wait_until
from bard.text import printable
from bard.units import format_size, plural

_OWNER, _VICTIM, _CHEAT = "node1", "node3", "node5"
_TIMEOUT_S = 120
_SETTINGS = ("turn_timeout=2s", "heartbeat=300ms", "contribution=1TiB")


def make_samples(folder: Path) -> Path:
    """Fill `folder` with real source files, a large file that does not compress, and a link."""
    library = Path(sysconfig.get_path("stdlib"))
    for package in ("asyncio", "email", "json"):
        skip = shutil.ignore_patterns("__pycache__")
        shutil.copytree(library / package, folder / "code" / package, ignore=skip)
    (folder / "holiday.mp4").write_bytes(os.urandom(24 << 20))
    (folder / "favourite").symlink_to("holiday.mp4")
    return folder


class Demo:
    """Runs the demo, and narrates it through `heading` and `say`."""

    def __init__(self, heading: Callable[[str], None], say: Callable[[str], None]) -> None:
        self._heading = heading
        self._say = say

    def run(self, source: Path | None) -> None:
        """Run the demo on `source`, or on sample files, and leave nothing behind."""
        with tempfile.TemporaryDirectory(prefix="bard-demo-") as name:
            folder = Path(name).resolve()
            source = source.resolve() if source else make_samples(folder / "samples")
            if folder.is_relative_to(source):
                raise BardError(f"The demo keeps its own files below {source}. Name another path.")
            self._heading("Start a group of five nodes, each a process of its own")
            faults = {f"node{number}": "" for number in range(1, 6)} | {_CHEAT: "corrupt"}
            cluster = Cluster.up(folder / "group", len(faults), SettingChoices(_SETTINGS), faults)
            try:
                self._run_steps(cluster, source, folder / "restored")
            finally:
                cluster.stop(cluster.nodes)
        self._heading("Done")
        self._say("The nodes are stopped and their files are gone.")
        self._say("For a group that stays: bard cluster up DIR")

    def _run_steps(self, cluster: Cluster, source: Path, target: Path) -> None:
        for node in cluster.nodes:
            address = cluster.roster[node.name].address
            self._say(f"{node.name}  process {node.home.running_pid()}  {address}")
        self._say(f"{_CHEAT} is a cheat: it serves altered shards. The others do not know.")

        self._heading(f"Back up {printable(str(source))} as {_OWNER}")
        self._command(cluster, "backup", str(source))

        self._heading("The others now hold encrypted shards, and have signed for them")
        for node in cluster.nodes:
            if node.name != _OWNER:
                files = [path for path in node.home.shards_dir.rglob("*") if path.is_file()]
                size = format_size(sum(path.stat().st_size for path in files))
                self._say(f"{node.name}  {plural(len(files), 'shard')}, {size}")

        self._catch_cheat(cluster, target.with_name(f"{_CHEAT}.proof"))

        self._heading(f"Kill {_VICTIM} without warning")
        cluster[_VICTIM].kill()
        wait_until(lambda: _has_lost_link_to_victim(cluster), 5)
        self._command(cluster, "status")

        self._heading("Restore from the two honest storers that are left")
        self._command(cluster, "restore", "latest", "--target", str(target))

        self._heading("Compare the result with the original")
        found = list(islice(differences(source, target / source.relative_to("/")), 10))
        if found:
            raise BardError(
                "\n".join(["The restored files differ. Did they change meanwhile?", *found])
            )
        self._say("Every byte, mode, time and link is identical.")

    def _catch_cheat(self, cluster: Cluster, proof: Path) -> None:
        self._heading("Make each of them show what it holds")
        self._command(cluster, "check")

        self._heading(f"{_CHEAT} signed its false answer, so the group evicts it")
        if not wait_until(lambda: _has_proof(cluster), _TIMEOUT_S):
            raise BardError(f"The demo ends here, since the group has not convicted {_CHEAT}.")
        self._command(cluster, "evidence", "export", _CHEAT, "--output", str(proof))
        self._command(cluster, "evidence", "verify", str(proof))

        self._heading("Spread the data over the members that are left")
        self._command(cluster, "repair")

    def _command(self, cluster: Cluster, *arguments: str) -> None:
        """Show a command, and run it as the owner."""
        self._say(printable(f"$ bard {shlex.join(arguments)}"))
        home = str(cluster[_OWNER].home.path)
        code = subprocess.run([*BARD, "--home", home, *arguments]).returncode
        if code not in (0, 3):
            raise BardError(f"The demo ends here, since `bard {arguments[0]}` failed.")


def _has_proof(cluster: Cluster) -> bool:
    with closing(connect(cluster[_OWNER].home)) as node:
        return bool(node.evidence())


def _has_lost_link_to_victim(cluster: Cluster) -> bool:
    """Whether the owner has noticed that its link to the killed node is down."""
    members = (cluster[_OWNER].status() or {}).get("members", [])
    return any(member["name"] == _VICTIM and not member["linked"] for member in members)
