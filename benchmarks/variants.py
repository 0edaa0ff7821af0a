"""The real daemon with one part changed: python -m benchmarks.variants HOME VARIANT."""

import json
import os
import signal
import subprocess
import sys
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from msgspec.structs import replace

from bard.home.folder import Home
from bard.home.settings import SettingChoices
from bard.lab.cluster import Cluster, create_group
from bard.lab.ports import reserve_ports
from bard.lab.processes import NodeProcess, wait_until
from bard.node import daemon
from bard.node.disk import SqliteDatabase
from bard.node.node import Parts
from bard.rsm.records import Batch
from bard.rsm.replica import Replica
from bard.storage import records as s
from bard.storage.owner.storer_client import CheckedReply
from bard.storage.owner.witnessed_client import WitnessedClient
from bard.wire import keys
from bard.wire.codec import Buffer, encode
from bard.witness.records import Fragment

SMALL_COMMANDS = 500


def _proposing(count: int, size: int) -> Parts:
    """Always has work: commands that every replica decodes, looks up and drops."""
    commands = (encode(Fragment(bytes(32), 0, os.urandom(size))),) * count

    class Busy(Replica):
        def make_batch(self, now_ms: int, wall_ms: int) -> Batch:
            batch = super().make_batch(now_ms, wall_ms)
            return replace(batch, commands=(*batch.commands, *commands), more=True)

    return Parts(replica=Busy)


class _Escalating(WitnessedClient):
    async def request(self, name: str, question: s.Question, payload: Buffer = b"") -> CheckedReply:
        if isinstance(question, s.Store):
            return await self._escalate(name, question, payload)
        return await super().request(name, question, payload)


VARIANTS = {
    "4-kib": _proposing(1, 4096),
    "small": _proposing(SMALL_COMMANDS, 20),
    "no-fast-path": Parts(storer_client=_Escalating),
}


@contextmanager
def running(nodes: Sequence[NodeProcess], variant: str) -> Iterator[None]:
    """For nodes that are stopped. They are stopped again afterwards."""
    command = [sys.executable, "-m", "benchmarks.variants"]
    processes = [
        subprocess.Popen([*command, node.home.path, variant], stderr=subprocess.DEVNULL)
        for node in nodes
    ]
    try:
        for node in nodes:
            wait_until(lambda node=node: bool(r := node.status()) and r["log"]["in_step"], 120)
        yield
    finally:
        for process in processes:
            process.terminate()
        for process in processes:
            process.wait()


@contextmanager
def busy_group(folder: Path, variant: str, size: int = 5, *settings: str) -> Iterator[Cluster]:
    choices = SettingChoices(["heartbeat=1ms", *settings])
    with reserve_ports(2 * size) as ports:
        places = list(zip(ports[::2], ports[1::2], strict=True))
        create_group(folder / "group", choices.rules(size), choices, places)
        cluster = Cluster(folder / "group")
        with running(cluster.nodes, variant):
            yield cluster


def counts(node: NodeProcess) -> Counter[str]:
    """The signatures, verifications and commits that it has made so far."""
    file = node.home.path / "counts"
    file.unlink(missing_ok=True)
    os.kill(node.home.running_pid(), signal.SIGUSR1)
    wait_until(lambda: file.exists() and file.stat().st_size > 0, 60)
    return Counter(json.loads(file.read_text()))


def _main(home: Path, variant: str) -> None:
    made = Counter[str]()

    def counted(name: str, function: Callable[..., Any]) -> Callable[..., Any]:
        def call(*arguments: Any) -> Any:
            made[name] += 1
            return function(*arguments)

        return call

    keys.crypto_sign = counted("sign", keys.crypto_sign)
    keys.crypto_sign_open = counted("verify", keys.crypto_sign_open)
    SqliteDatabase.commit = counted("fsync", SqliteDatabase.commit)
    signal.signal(signal.SIGUSR1, lambda *_: (home / "counts").write_text(json.dumps(made)))
    daemon.run(Home(home), VARIANTS[variant])


if __name__ == "__main__":
    _main(Path(sys.argv[1]), sys.argv[2])
