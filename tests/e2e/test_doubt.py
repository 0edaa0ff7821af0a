import random
import shutil
import sqlite3
from contextlib import closing


def test_a_snapshot_hidden_by_rot_and_an_absence_is_admitted_and_outlives_prune(
    make_group, tmp_path
):
    group, source = make_group(7), tmp_path / "source"
    source.mkdir()
    for name in ("draft", "thesis"):
        (source / name).write_bytes(random.Random(name).randbytes(300_000))
        group.bard("backup", source)
    group.kill("node1", "node2", "node4")
    with closing(sqlite3.connect(group.home("node1").database_file)) as database:
        query = "SELECT coding FROM codings WHERE name LIKE 'snapshot/%' ORDER BY name DESC"
        (coding,) = database.execute(query).fetchone()
    shutil.rmtree(group.home("node1").path)
    (shard,) = (group.home("node4").shards_dir / "node1").glob(f"{coding.hex()}*")
    shard.unlink()
    group.cluster("start", "node4")

    kit = group.path / "kits" / "node1.kit"
    done = group.bard("restore", "latest", "--kit", kit, "--target", tmp_path / "out", codes=(3,))
    assert "node2 has not been heard from" in done.stderr
    assert [path.name for path in (tmp_path / "out" / source.relative_to("/")).iterdir()] == [
        "draft"
    ]

    group.bard("recover", "--kit", kit)
    group.cluster("start", "node1")
    group.bard("snapshots", codes=(3,))
    assert "node2 has not been heard from" in group.bard("prune", codes=(1,)).stderr

    group.cluster("start", "node2")
    group.wait_for(lambda: group.bard("snapshots", codes=(0, 3)).returncode == 0)
    group.assert_restores(source)
