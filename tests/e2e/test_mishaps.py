"""Bad luck of honest members: it must cost no data, and nobody a seat."""

import json
import os
import re
import shutil
import subprocess
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import pytest

from bard.client.node_client import NodeDown
from bard.lab.processes import BARD
from bard.node.disk import BALLAST_BYTES, RESERVE_BYTES
from tests import needs
from tests.e2e import watch


def check(group, *options, codes=(0,)):
    return json.loads(group.bard("check", "--json", *options, codes=codes).stdout)


def zero_a_sector(path):
    with path.open("r+b") as file:
        file.seek(8192)
        file.write(bytes(4096))


def add_noise(folder, mib):
    (folder / os.urandom(4).hex()).write_bytes(os.urandom(mib << 20))


def test_a_zeroed_sector_is_found_and_healed_and_its_holder_keeps_its_seat(make_group, tree):
    group = make_group(5, watch.PATIENT)
    group.bard("backup", tree)
    zero_a_sector(watch.shard_files(group, "node3")[0])
    group.wait_for(lambda: watch.seen(group, "node3")["lost_shards"] == 1)
    group.wait_for(lambda: watch.tolerates(group) == 1)
    assert check(group, "--read-data")["tolerates"] == 1
    watch.assert_agreed(group, group.names)
    group.kill("node4")
    group.assert_restores(tree)


@pytest.mark.slow
def test_check_names_a_loss_and_repair_mends_one_that_nobody_had_noticed(make_group, tree):
    group = make_group()
    assert "no backups yet" in group.bard("check").stdout
    group.bard("backup", tree)
    assert "Every snapshot can be restored" in group.bard("check", "--read-data").stdout
    zero_a_sector(watch.shard_files(group, "node3")[0])
    report = check(group, codes=[3])
    assert (report["lost"], report["tolerates"], report["problems"]) == ({"node3": 1}, 0, [])
    group.bard("repair")

    watch.shard_files(group, "node4")[0].unlink()
    report = json.loads(group.bard("repair", "--json").stdout)
    assert (report["lost"], report["repaired"], report["tolerates"]) == ({"node4": 1}, 1, 1)
    assert check(group, "--read-data")["ok"]

    group.kill("node5")
    assert check(group, codes=[3])["unanswered"] == ["node5"]
    group.bard("repair")
    group.kill("node2")
    group.assert_restores(tree)


@pytest.mark.slow
def test_a_pack_that_is_lost_for_good_is_named_and_stored_again(make_group, tree):
    group = make_group()
    group.bard("backup", tree)
    coding = watch.shard_files(group, "node2")[0].name[:32]
    for name in ("node2", "node3"):
        [path] = (one for one in watch.shard_files(group, name) if one.name.startswith(coding))
        path.unlink()
    report = check(group, codes=[1])
    assert len(report["unreadable"]) == 1
    assert re.match(r"Snapshot \w+ cannot restore \d+ paths?: .*/tree/", report["problems"][0])
    assert "Back up again" in group.bard("repair", codes=[1]).stdout
    group.bard("backup", tree)
    group.assert_restores(tree)
    group.bard("prune")
    assert check(group)["ok"]


@pytest.mark.slow
def test_a_group_that_was_off_for_longer_than_every_deadline_convicts_nobody(make_group, tree):
    lease_ms = watch.RESPONSE_MS
    group = make_group(5, (*watch.STRICT, f"lease={lease_ms}ms", f"recovery_grace={lease_ms}ms"))
    group.bard("backup", tree)
    shards = {name: set(watch.shard_files(group, name)) for name in group.names}
    before = watch.status(group)["log"]
    group.cluster("down")
    outage_ms = watch.VERDICT_MS + watch.RESPONSE_MS
    time.sleep(outage_ms / 1000)
    group.cluster("up")
    watch.wait_for_service(group, 2 * watch.AUDIT_MS)
    after = watch.status(group)["log"]
    uncounted_ms = after["time_ms"] - before["time_ms"] - after["service_ms"] + before["service_ms"]
    assert uncounted_ms > outage_ms - lease_ms
    watch.assert_agreed(group, group.names)
    assert shards == {name: set(watch.shard_files(group, name)) for name in group.names}
    assert check(group, "--read-data")["tolerates"] == 1
    group.assert_restores(tree)


def test_backup_and_restore_work_while_two_of_five_are_down(make_group, tree):
    group = make_group(5, watch.PATIENT)
    group.kill("node2", "node4")
    group.wait_for(lambda: watch.status(group)["log"]["stalled"])
    group.bard("backup", tree)
    group.assert_restores(tree)
    assert "The log is stalled" in group.bard("status", codes=[3]).stdout
    assert watch.tolerates(group) == 1
    group.cluster("up")
    watch.assert_agreed(group, group.names)


@pytest.mark.slow
def test_a_backup_past_the_quota_fails_with_the_figures_and_the_remedy(make_group, tree, tmp_path):
    # A refusal cancels the packs in flight. With room for more than those, one is left to prune.
    group = make_group(5, (*watch.PATIENT, "contribution=64MiB"))
    group.bard("backup", tree)
    snapshots = group.json("snapshots")
    (large := tmp_path / "large").mkdir()
    add_noise(large, 64)
    refusal = group.bard("backup", large, codes=[1]).stderr
    for words in ("Over quota", "of 64.0 MiB is used", "`bard prune`"):
        assert words in refusal
    assert group.json("snapshots") == snapshots
    used = group.json("status")["quota"]["used"]
    group.bard("prune")
    assert group.json("status")["quota"]["used"] < used
    group.assert_restores(tree)
    watch.assert_agreed(group, group.names)


def answers(group, name):
    with suppress(NodeDown):
        return watch.seen(group, "node1", by=name)["linked"]
    return False


@contextmanager
def on_a_small_disk(group, name, size):
    """Run a node from a copy of its home on a file system of its own, and yield that copy."""
    disk = group.path.parent / "disk"
    disk.mkdir()
    isolated = ("unshare", "--map-root-user", "--mount")
    mount = ("mount", "-t", "tmpfs", "-o", f"size={size}", "small", str(disk))
    needs.require("unshare", "mount")
    if subprocess.run([*isolated, *mount]).returncode:
        pytest.skip(needs.unable("making mount namespaces."))
    group.cluster("stop", name)
    script = (
        f'mount -t tmpfs -o size={size} small "$1" && cp -r "$2"/. "$1" && shift 2 && exec "$@"'
    )
    node = (*BARD, "--home", disk, "node", "run")
    with group.home(name).log_file.open("a") as log:
        command = [*isolated, "sh", "-c", script, "sh", disk, group.home(name).path, *node]
        process = subprocess.Popen(command, stderr=log)
    try:
        group.wait_for(lambda: answers(group, name))
        yield Path(f"/proc/{process.pid}/root{disk}")
    finally:
        process.kill()
        process.wait()


@pytest.mark.slow
def test_a_storer_whose_disk_fills_signs_for_nothing_more_and_keeps_voting(make_group, tree):
    group = make_group(5, watch.PATIENT)
    with on_a_small_disk(group, "node3", RESERVE_BYTES + BALLAST_BYTES + (8 << 20)) as home:
        add_noise(tree, 30)
        group.bard("backup", tree)
        assert "No space left" in (home / "bard.log").read_text()
        report = check(group, "--read-data")
        assert (report["lost"], report["tolerates"]) == ({}, 1)

        (home / "filler").write_bytes(bytes(shutil.disk_usage(home).free - (1 << 20)))
        group.kill("node5")  # from here on, the log needs node3's every vote
        height = watch.status(group)["height"]
        group.wait_for(lambda: watch.status(group)["height"] > height + 10)
        watch.assert_agreed(group, group.names[:4])
        group.assert_restores(tree)


@pytest.mark.slow
def test_a_storer_that_loses_its_database_rebuilds_its_index(make_group, tree):
    group = make_group(5, watch.PATIENT)
    group.bard("backup", tree)
    group.wait_for(lambda: watch.status(group)["height"] > 2 * len(group.names))
    held = watch.seen(group, "node1", by="node3")["held_by_me"]
    group.kill("node3")
    for path in group.home("node3").path.glob("state.db*"):
        path.unlink()
    group.cluster("start", "node3")
    assert watch.seen(group, "node1", by="node3")["held_by_me"] == held > 0
    watch.wait_for_service(group, 2 * watch.AUDIT_MS)
    assert check(group, "--read-data")["tolerates"] == 1
    assert watch.seen(group, "node3")["lost_shards"] == 0
    watch.assert_agreed(group, group.names)


@pytest.mark.slow
def test_a_home_that_is_put_back_to_an_older_copy_adopts_the_newer_backups(
    make_group, tree, tmp_path
):
    group = make_group(5, watch.PATIENT)
    home, copy, newer = group.home("node1").path, tmp_path / "copy", tmp_path / "newer"
    group.bard("backup", tree)
    group.cluster("stop", "node1")
    shutil.copytree(home, copy)
    group.cluster("start", "node1")
    newer.mkdir()
    add_noise(newer, 5)
    group.bard("backup", newer)
    snapshots = group.json("snapshots")
    group.cluster("stop", "node1")
    shutil.rmtree(home)
    copy.rename(home)
    group.cluster("start", "node1")

    group.bard("repair")
    group.bard("prune")
    assert group.json("snapshots") == snapshots
    group.assert_restores(tree, snapshots[0]["id"])
    group.assert_restores(newer, snapshots[1]["id"])
    watch.wait_for_service(group, watch.AUDIT_MS)
    assert check(group, "--read-data")["tolerates"] == 1
    watch.assert_agreed(group, group.names)
