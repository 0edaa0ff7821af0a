"""The benchmark behind `scripts/bench-scale`."""

import json
import sys

import click

from benchmarks import rig
from benchmarks.compare import MAX_CLIENT_MIB, MAX_NODE_MIB

MAX_GROWTH = 12


def measure(size_mib: int, members: int) -> dict[str, float]:
    click.echo(f"{size_mib:,} MiB on {members} members", err=True)
    with rig.scratch() as folder, rig.group(folder, size=members) as cluster:
        source, node = rig.write_random(folder / "source", size_mib * rig.MIB), cluster["node1"]
        backup, restore = rig.bard(node, "backup", source), rig.restore(node, source)
        return {
            "mib": size_mib,
            "members": members,
            "backup_s": backup.seconds,
            "restore_s": restore.seconds,
            "client_mib": max(backup.peak_mib, restore.peak_mib),
            "node_mib": rig.node_peak_mib(cluster),
            "stored": rig.shard_bytes(cluster) / (size_mib * rig.MIB),
            "objects": rig.status(node)["backups"]["objects"],
            "owner_db_kib": _database_kib(cluster, "node1"),
            "storer_db_kib": _database_kib(cluster, "node2"),
        }


def _database_kib(cluster: rig.Cluster, name: str) -> float:
    cluster.stop([cluster[name]])  # which empties the write-ahead log into the file
    return cluster[name].home.database_file.stat().st_size / 1024


@click.command()
@click.option("--mib", type=click.IntRange(1), default=512, help="The smaller size. Default: 512.")
@click.option("--members", type=click.IntRange(3, 30), default=30, help="Default: 30.")
@rig.json_option
def main(mib: int, members: int, as_json: bool) -> None:
    """Back up and restore random data, ten times as much, and a fifth in a large group.

    It needs 35 times --mib below TMPDIR. Exits with 3 if time grows over 12 times, a command needs
    300 MiB, or a node 200 MiB. For many files, see scripts/bench-files.
    """
    wide = measure(-(-mib // 5), members)
    small, large, _ = runs = [measure(mib, 5), measure(10 * mib, 5), wide]
    growth = max(large[step] / small[step] for step in ("backup_s", "restore_s"))
    if as_json:
        click.echo(json.dumps({"runs": runs, "growth": growth}, indent=2))
    else:
        for key in small:
            click.echo(f"{key:<14}" + "".join(f"{run[key]:>11,.2f}" for run in runs))
        click.echo(f"\nTime grows at most {growth:.1f} times (goal: {MAX_GROWTH})")
    fits = all(
        run["client_mib"] < MAX_CLIENT_MIB and run["node_mib"] < MAX_NODE_MIB for run in runs
    )
    sys.exit(0 if fits and growth <= MAX_GROWTH else 3)


if __name__ == "__main__":
    main(prog_name="scripts/bench-scale")
