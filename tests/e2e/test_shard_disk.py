"""A shard disk that mounts late or drops out, on real processes."""

import os

import pytest

from tests.e2e import watch


@pytest.mark.slow
@pytest.mark.parametrize("absence", ["a link to nowhere", "a bare mount point"])
def test_a_node_without_its_shard_disk_is_away_and_returns_whole(make_group, tree, absence):
    group = make_group(5, watch.PATIENT)
    group.bard("backup", tree)
    shards, elsewhere = group.home("node3").shards_dir, group.path / "unplugged"
    group.wait_for(
        lambda: (
            watch.seen(group, "node1", "node3")["held_by_me"]
            == watch.seen(group, "node3")["holds_for_me"]
        )
    )
    before = {path.name for path in watch.shard_files(group, "node3")}
    if absence == "a link to nowhere":
        group.cluster("stop", "node3")
        shards.rename(elsewhere)
        shards.symlink_to(group.path / "usb")
        group.cluster("start", "node3")
    else:
        shards.rename(elsewhere)
        shards.mkdir(exist_ok=True)

    group.wait_for(lambda: watch.seen(group, "node3")["state"] == "away")
    group.wait_for(
        lambda: (
            "The shard disk is away" in group.bard("status", member="node3", codes=(0, 3)).stdout
        )
    )
    group.bard("backup", tree, member="node2")
    watch.wait_for_service(group, 3 * watch.AUDIT_MS)
    group.assert_restores(tree)
    assert not shards.is_dir() or not os.listdir(shards)

    elsewhere.rename(group.path / "usb" if shards.is_symlink() else shards)
    # It counts again for an owner once it has answered that owner's open challenge.
    for by in group.names:
        group.wait_for(lambda by=by: watch.seen(group, "node3", by)["state"] == "active")
    assert {path.name for path in watch.shard_files(group, "node3")} == before
    assert group.json("check", "--read-data")["tolerates"] == 1
    assert watch.seen(group, "node3")["lost_shards"] == 0
    watch.assert_agreed(group, group.names)
