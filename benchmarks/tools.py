"""One round of each backup tool: a first backup, an unchanged one, and a checked restore."""

import json
import os
import subprocess
import sys
import tempfile
import urllib.request
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import NamedTuple

from bard.errors import BardError
from bard.lab.ports import reserve_ports
from bard.lab.processes import wait_until
from benchmarks import rig

STEPS = ("backup", "unchanged", "restore")
TAHOE_VENV = Path(sys.prefix, "tahoe")
# Later releases of pyOpenSSL lack what Tahoe's transport makes its certificates with.
_TAHOE_PACKAGES = ("tahoe-lafs==1.20.0", "pyOpenSSL<25", "service-identity<25")


class Round(NamedTuple):
    runs: tuple[rig.Run, ...]  # for each of `STEPS`
    stored_bytes: int
    server_peak_mib: float = 0


def warm_memory(source: Path) -> None:
    """Read the input, and have the kernel touch the memory that the next step will write to.

    A virtual machine hands free pages back to its host within seconds, and writing to those is
    five times as slow. Whichever tool ran straight after a deletion would have an advantage.
    """
    block = bytes(rig.MIB)
    on_disk = 0
    for folder, _, names in os.walk(source):
        for name in names:
            with open(f"{folder}/{name}", "rb", buffering=0) as file:
                while read := len(file.read(rig.MIB)):
                    on_disk += max(read, 4096)
    os.sync()
    with tempfile.TemporaryFile() as file:
        for _ in range(2 * on_disk // rig.MIB):
            file.write(block)


def _steps(
    source: Path, backup: Callable[[], rig.Run], restore: Callable[[], rig.Run]
) -> tuple[rig.Run, ...]:
    runs = []
    for step in (backup, backup, restore):
        warm_memory(source)
        runs.append(step())
    return tuple(runs)


def run_bard(source: Path, folder: Path) -> Round:
    with rig.group(folder) as cluster:
        node = cluster["node1"]
        runs = _steps(
            source, lambda: rig.bard(node, "backup", source), lambda: rig.restore(node, source)
        )
        return Round(runs, rig.shard_bytes(cluster), rig.node_peak_mib(cluster))


def run_restic(source: Path, folder: Path) -> Round:
    os.environ["RESTIC_PASSWORD"] = "bench"
    restic = ("restic", "--repo", folder / "repo", "--cache-dir", folder / "cache", "--quiet")
    rig.measure(*restic, "init")
    runs = _steps(
        source,
        lambda: rig.measure(*restic, "backup", source),
        lambda: rig.measure(*restic, "restore", "latest", "--target", folder / "out"),
    )
    rig.require_same(source, folder / "out" / source.relative_to("/"))
    return Round(runs, rig.bytes_below(folder / "repo"))


def run_borg(source: Path, folder: Path) -> Round:
    os.environ.update(BORG_PASSPHRASE="bench", BORG_BASE_DIR=str(folder))
    repo, out = folder / "repo", folder / "out"
    out.mkdir()
    subprocess.run(["borg", "init", "--encryption=repokey", repo], capture_output=True, check=True)
    names = iter("ab")
    runs = _steps(
        source,
        lambda: rig.measure("borg", "create", f"{repo}::{next(names)}", source),
        lambda: rig.measure("borg", "extract", f"{repo}::b", cwd=out),
    )
    rig.require_same(source, out / source.relative_to("/"))
    return Round(runs, rig.bytes_below(repo))


def install_tahoe() -> None:
    if not (TAHOE_VENV / "bin/tahoe").exists():
        subprocess.run([sys.executable, "-m", "venv", TAHOE_VENV], check=True)
        subprocess.run([TAHOE_VENV / "bin/pip", "install", "-q", *_TAHOE_PACKAGES], check=True)


def run_tahoe(source: Path, folder: Path) -> Round:
    """3-of-4 over four storage nodes on loopback, like bard's five members."""
    program, client, pids = TAHOE_VENV / "bin/tahoe", folder / "client", []
    storers = [folder / f"storer{number}" for number in range(4)]
    with ExitStack() as stack:
        ports = [address.port for address in stack.enter_context(reserve_ports(6))]

        def listening(port: int) -> tuple[str, str]:
            return f"--port=tcp:{port}:interface=127.0.0.1", f"--location=tcp:127.0.0.1:{port}"

        def start(kind: str, home: Path, *options: str) -> None:
            rig.measure(program, f"create-{kind}", *options, home)
            log = stack.enter_context((home / "output").open("w"))
            # It stops when its standard input is closed.
            node = subprocess.Popen(
                [program, "run", home], stdin=subprocess.PIPE, stdout=log, stderr=log
            )
            pids.append(stack.enter_context(node).pid)

        start("introducer", folder / "introducer", *listening(ports.pop()))
        furl = folder / "introducer/private/introducer.furl"
        _require(lambda: furl.exists() and furl.stat().st_size > 0)
        introducer = f"--introducer={furl.read_text().strip()}"
        for home in storers:
            start("node", home, introducer, "--webport=none", *listening(ports.pop()))
        shares = ("--shares-needed=3", "--shares-happy=4", "--shares-total=4")
        start(
            "client", client, introducer, *shares, f"--webport=tcp:{ports[0]}:interface=127.0.0.1"
        )
        _require(lambda: _connected_storers(ports[0]) == len(storers))

        tahoe = (program, "--node-directory", client)
        rig.measure(*tahoe, "create-alias", "bench")
        runs = _steps(
            source,
            lambda: rig.measure(*tahoe, "backup", source, "bench:"),
            lambda: rig.measure(*tahoe, "cp", "-r", "bench:Latest", folder / "out"),
        )
        peak_mib = max(map(rig.peak_mib, pids))
    rig.measure("diff", "-r", source, folder / "out/Latest")  # it restores no modes or times
    return Round(runs, rig.bytes_below(*(one / "storage" for one in storers)), peak_mib)


def _connected_storers(port: int) -> int:
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with suppress(OSError), opener.open(f"http://127.0.0.1:{port}/?t=json") as page:
        servers = json.load(page)["servers"]
        return sum(one["connection_status"].lower().startswith("connected") for one in servers)
    return 0


def _require(condition: Callable[[], bool]) -> None:
    if not wait_until(condition, 120):
        raise BardError("Tahoe-LAFS did not start.")


TOOLS = {"bard": run_bard, "restic": run_restic, "borg": run_borg, "tahoe": run_tahoe}
