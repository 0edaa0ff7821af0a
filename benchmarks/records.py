"""The benchmark behind `scripts/bench-records`.

Only shard files are made beforehand, of a few bytes each. Five real nodes build every record from
them, so the receipts, lists and challenges are true ones. The measured node owns all the objects
whose four shards are there, and holds one shard of as many objects for each of three others.
"""

import json
import os
import sqlite3
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from random import Random
from typing import Any

import click

from bard.archive.pack import FULL_BYTES
from bard.client.node_client import NodeClient
from bard.client.repository import connect
from bard.errors import BardError
from bard.home.folder import Home
from bard.lab.cluster import Cluster
from bard.lab.processes import wait_until
from bard.node.disk import SqliteDatabase
from bard.storage.owner import coding as codes
from bard.storage.owner.catalogue import NO_LEASE, Catalogue
from bard.storage.owner.trash import Trash
from bard.storage.storer.file_header import SHARD_MAGIC, make_header
from bard.storage.storer.shard_store import shard_path
from bard.wire.codec import encode
from benchmarks import rig

MEASURED, PEERS = "node1", ("node2", "node3", "node4", "node5")
OWNERS = PEERS[:3]
STORERS = {MEASURED: PEERS, **dict.fromkeys(OWNERS, (MEASURED,))}  # by owner
K = 3
GOALS = {"peak_mib": 200, "pause_cpu_ms": 250, "pause_wall_ms": 250}
_SETTINGS = ("audit_period=20s", "heartbeat=5s", "undo_window=1d")
_REPAIRS = 100
_PATIENCE_S = 3600


def write_shards(cluster: Cluster, owner: str, storers: tuple[str, ...], objects: int) -> None:
    random, data = Random(owner), bytes(30)
    secret = cluster[owner].home.read_identity().data_secret
    cipher, shards = codes.DescriptorCipher(owner, secret, random), codes.split(data, K, len(PEERS))
    homes = [cluster[name].home for name in storers]
    for home in homes:
        (home.shards_dir / owner).mkdir(parents=True)
    for _ in range(objects):
        coding = random.randbytes(16)
        descriptor = codes.Descriptor(f"data/{random.randbytes(16).hex()}", len(data), 1)
        for index, home in enumerate(homes):
            info = cipher.describe(descriptor, coding, index, K, len(PEERS), shards[index])
            header = make_header(SHARD_MAGIC, encode(info))
            (home.path / shard_path(owner, info.shard.key)).write_bytes(header + shards[index])


def ask(home: Home, query: str) -> Any:
    """One value from a node's database, as of its last commit."""
    with closing(sqlite3.connect(f"file:{home.database_file}?mode=ro", uri=True)) as database:
        return database.execute(query).fetchone()[0]


def on(storer: str) -> str:
    return f"WHERE storer = '{storer}' AND released = 0"


def until(condition: Callable[[], object]) -> None:
    if not wait_until(lambda: bool(condition()), _PATIENCE_S):
        raise BardError("A step of the benchmark did not end.")


def await_value(home: Home, query: str, value: object, is_equal: bool = True) -> None:
    until(lambda: (ask(home, query) == value) == is_equal)


class Bench:
    """The steps, in the order in which they must be taken."""

    def __init__(self, cluster: Cluster, objects: int, show: Callable[[str, Any], None]) -> None:
        self._cluster = cluster
        self._objects = objects
        self._show = show
        self._node = cluster[MEASURED]
        self._home = self._node.home
        self._process: subprocess.Popen[bytes]
        self._client: NodeClient
        self._shards = {(one, at): objects for one in STORERS for at in STORERS[one]}

    @contextmanager
    def _running(self) -> Iterator[None]:
        command = [sys.executable, "-m", "benchmarks.metered_node", str(self._home.path)]
        pipe = subprocess.PIPE
        with (
            self._home.log_file.open("ab") as log,
            subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=log, bufsize=0) as process,
            closing(connect(self._home)) as self._client,
        ):
            self._process = process
            try:
                yield
            finally:
                process.terminate()

    def _take(self, *steps: Callable[[], None]) -> None:
        assert self._process.stdin and self._process.stdout
        for step in steps:
            started = time.monotonic()
            step()
            self._process.stdin.write(b"\n")
            found = json.loads(self._process.stdout.readline())
            self._show(step.__name__, {"seconds": time.monotonic() - started, **found})

    def run(self) -> None:
        cluster, objects = self._cluster, self._objects
        cluster.stop(cluster.nodes)
        for owner, storers in STORERS.items():
            write_shards(cluster, owner, storers, objects)
        os.sync()  # or the first step would wait for gigabytes that are not the node's writes
        with self._running():
            self._take(self.index_files, self.rebuild_and_renew)
        self._forget_last_shards()
        with self._running():
            self._take(self.survey)
        with self._running():
            self._take(self.start, self.audit, self.list_objects, self.status, self.repair)
        self._discard_everything()
        with self._running():
            self._take(self.fill_trash, self.list_trash)

    def _has_status(self) -> bool:
        return self._node.status() is not None

    def index_files(self) -> None:
        """Index the shards that it holds, as after the loss of its database."""
        until(self._has_status)
        held = "SELECT total(count) FROM held_totals"
        await_value(self._home, held, len(OWNERS) * self._objects)

    def rebuild_and_renew(self) -> None:
        """Every owner rebuilds its catalogue from the lists, and then renews every lease."""
        self._cluster.start([self._cluster[name] for name in PEERS])
        self._await_leases()

    def _await_leases(self) -> None:
        """Wait until every owner has a receipt for every shard."""
        for (owner, storer), count in self._shards.items():
            home = self._cluster[owner].home
            await_value(
                home, f"SELECT total(count) >= {count} FROM placed_totals {on(storer)}", True
            )
            await_value(home, f"SELECT min(leased_ms) > {NO_LEASE} FROM placed {on(storer)}", True)

    def _forget_last_shards(self) -> None:
        """Make every tally differ, by the last shard of its list."""
        self._cluster.stop(self._cluster.nodes)
        for node in self._cluster.nodes:
            with closing(SqliteDatabase(node.home.database_file)) as database:
                catalogue = Catalogue(database)
                for storer in STORERS.get(node.name, ()):  # a repair may have added some
                    query = f"SELECT sum(count) FROM placed_totals {on(storer)} AND confirmed"
                    self._shards[node.name, storer] = database.execute(query).fetchone()[0]
                for (coding,) in database.execute(
                    "SELECT max(coding) FROM codings WHERE state IN ('stored', 'found')"
                ).fetchall():
                    for placed in catalogue.shards(coding):
                        catalogue.drop(placed.storer, placed.shard)
                # Audits are so frequent here that an owner seemed to hide shards as it rebuilt.
                database.execute("DELETE FROM gaps")
                database.commit()

    def survey(self) -> None:
        """Compare whole lists, both as owner and as storer."""
        until(self._has_status)
        self._cluster.start([self._cluster[name] for name in PEERS])
        self._await_leases()

    def start(self) -> None:
        """Start with all records in place, until it answers as a storer."""
        until(self._has_status)
        with closing(connect(self._cluster[OWNERS[0]].home)) as owner:
            until(lambda: MEASURED not in owner.survey())

    def audit(self) -> None:
        """Challenge, declare, and check the others' declarations."""
        declared = "SELECT max(last_ms) FROM gaps WHERE owner = '{}'"
        for checker, owner in ((OWNERS[0], MEASURED), (MEASURED, OWNERS[0])):
            home, query = self._cluster[checker].home, declared.format(owner)
            await_value(home, query, ask(home, query), is_equal=False)

    def list_objects(self) -> None:
        """List every object: in pages, and in one piece as the first release does."""
        whole = json.loads(self._client._request("GET", "/v1/objects?prefix="))
        assert len(self._client.list("")) == len(whole) == self._objects

    def status(self) -> None:
        assert self._client.read_status().backups.objects >= self._objects
        self._client.doubt("")
        self._client.checkup()

    def repair(self) -> None:
        """Evict one storer of every object, and see the first of them coded anew."""
        liar = self._cluster[PEERS[-1]]
        self._cluster.stop([liar])
        self._cluster.start([liar], {liar.name: "corrupt"})
        until(lambda: liar.name in self._client.read_status().evicted())
        narrow = "SELECT total(count) FROM coding_totals WHERE state = 'stored' AND k = 2"
        until(lambda: ask(self._home, narrow) >= min(_REPAIRS, self._objects))

    def _discard_everything(self) -> None:
        with closing(SqliteDatabase(self._home.database_file)) as database:
            trash = Trash(database, Catalogue(database))
            for (coding,) in database.execute("SELECT coding FROM codings").fetchall():
                trash.add(coding, 1, 2**48)
            database.commit()

    def fill_trash(self) -> None:
        """Tell the storers that everything is deleted, and compare their marks."""
        until(self._has_status)
        for storer in OWNERS:
            # The mark of a shard that a repair could not place stays due.
            due = f"""SELECT EXISTS (SELECT 1 FROM marks WHERE storer = '{storer}' AND state = 'due'
            AND EXISTS (SELECT 1 FROM placed INDEXED BY placed_by_coding
            WHERE coding = marks.coding AND storer = marks.storer AND confirmed))"""
            await_value(self._home, due, False)
        self._client.survey()

    def list_trash(self) -> None:
        assert len(self._client.trash()) >= self._objects
        assert self._client.read_status().quota.held_back


@click.command()
@click.option("--gb", type=click.IntRange(1), default=1000, help="Backed up. Default: 1000.")
@rig.json_option
def main(gb: int, as_json: bool) -> None:
    """Measure a node that keeps the records of so much data, and of as much for others.

    A pause is the longest turn of its event loop, in processor time and by the clock. At the
    default size it needs 10 GB of disk and 1.7 million files.
    """
    objects, steps = gb * 10**9 // FULL_BYTES, {}

    def show(step: str, found: dict[str, float]) -> None:
        if not as_json:
            if not steps:
                click.echo(f"{f'{objects:,} objects':<18}" + "".join(f"{one:>15}" for one in found))
            click.echo(f"{step:<18}" + "".join(f"{one:>15,.0f}" for one in found.values()))
        steps[step] = found

    with rig.scratch() as folder, rig.group(folder, *_SETTINGS) as cluster:
        Bench(cluster, objects, show).run()
        database_mib = cluster[MEASURED].home.database_file.stat().st_size / rig.MIB
    if as_json:
        click.echo(
            json.dumps({"objects": objects, "database_mib": database_mib, **steps}, indent=2)
        )
        return
    click.echo(f"The database takes {database_mib:,.0f} MiB.")
    missed = False
    for key, goal in GOALS.items():
        worst = max(one[key] for one in steps.values())
        missed |= worst >= goal
        click.echo(f"{key} under {goal}: {worst:,.0f}, {'met' if worst < goal else 'MISSED'}")
    sys.exit(missed)


if __name__ == "__main__":
    main(prog_name="scripts/bench-records")
