"""The benchmark behind `scripts/bench-records`."""

import json
import os
import time
import tracemalloc
from collections.abc import Callable
from pathlib import Path
from random import Random
from types import SimpleNamespace

import click

from bard.archive.pack import FULL_BYTES
from bard.node.api import listing
from bard.node.disk import DiskFiles, SqliteDatabase
from bard.storage import records as s
from bard.storage.catalogue import Catalogue
from bard.storage.coding import Describer, Descriptor
from bard.storage.shelf import Shelf, shard_path
from bard.wire.codec import encode
from bard.wire.signed import Signed
from bard.witness.records import Reply
from benchmarks import rig

PEERS = ("node2", "node3", "node4", "node5")
K = 3


def _receipt(shards: tuple[s.Shard, ...], time_ms: int) -> Reply:
    answer = Signed("node2", 0, bytes(110), bytes(64))
    return Reply(answer, encode(s.Receipt("node1", time_ms, shards)))


def fill(database: SqliteDatabase, folder: Path, objects: int) -> None:
    """As owner of so many objects, and storer of as many for each peer. The files are empty."""
    catalogue, random = Catalogue(database), Random(0)
    shelf = Shelf(SimpleNamespace(database=database, files=DiskFiles(folder)))
    describers = [Describer(peer, bytes(32), random) for peer in PEERS]
    for peer in PEERS:
        (folder / "shards" / peer).mkdir(parents=True)
    for _ in range(objects):
        coding = random.randbytes(16)
        descriptor = Descriptor(f"data/{random.randbytes(16).hex()}", FULL_BYTES, 1)
        for index, peer in enumerate(PEERS):
            info = describers[index].describe(descriptor, coding, index, K, len(PEERS), b"\0")
            catalogue.add_coding(info, descriptor, "stored")
            catalogue.expect(peer, info)
            catalogue.confirm(peer, (info.shard,), 0, _receipt((info.shard,), 0))
            shelf._note(info, 0)
            os.mknod(folder / shard_path(peer, info.shard.key))
    database.commit()


def renew(catalogue: Catalogue) -> None:
    for peer in PEERS:
        while due := tuple(one.shard for one in catalogue.due_for_renewal(peer, 0)):
            catalogue.confirm(peer, due, 1, _receipt(due, 1))
    catalogue.commit()


def _seconds(work: Callable[[], object]) -> float:
    started = time.process_time()
    work()
    return time.process_time() - started


def _peak_mib(work: Callable[[], object]) -> float:
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1] / rig.MIB
    finally:
        tracemalloc.stop()


def measure(folder: Path, objects: int) -> dict[str, float]:
    database = SqliteDatabase(folder / "node.db")
    fill(database, folder, objects)
    catalogue, (pages,) = Catalogue(database), database.execute("PRAGMA page_count").fetchone()

    def start() -> None:
        Shelf(SimpleNamespace(database=database, files=DiskFiles(folder)))
        Catalogue(database)

    def list_all() -> None:
        listing(list(catalogue.sizes("", bool).items()))

    return {
        "objects": objects,
        "database_mib": pages / 256,
        "start_s": _seconds(start),
        "start_mib": _peak_mib(start),
        "list_s": _seconds(list_all),
        "list_mib": _peak_mib(list_all),
        "health_s": _seconds(lambda: (catalogue.health(), catalogue.names_stored_twice())),
        "tally_s": _seconds(lambda: [catalogue.tally(peer) for peer in PEERS]),
        "renew_s": _seconds(lambda: renew(catalogue)),
    }


@click.command()
@click.option("--gb", type=click.IntRange(1), default=100, help="Backed up. Default: 100.")
@rig.json_option
def main(gb: int, as_json: bool) -> None:
    """Measure the records that one of five members keeps, without the data that they describe.

    Times are processor seconds. Memory is what Python allocates, at the peak.
    """
    with rig.scratch() as folder:
        result = measure(folder, gb * 10**9 // FULL_BYTES)
    lines = (f"{key:<14}{value:>12,.2f}" for key, value in result.items())
    click.echo(json.dumps(result, indent=2) if as_json else "\n".join(lines))


if __name__ == "__main__":
    main(prog_name="scripts/bench-records")
