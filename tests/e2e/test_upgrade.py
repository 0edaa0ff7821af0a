"""A group of the first release comes forward, one member at a time."""

import pytest

from tests import needs
from tests.e2e import watch
from tests.e2e.old_release import NEW, OLD, SETTINGS, founded_by

pytestmark = [pytest.mark.slow, needs.tools("xz")]


def return_by_checkpoint(group, name, release):
    """Keep a node off until no other has the entries that it lacks, then start it."""
    others = group.others(name)
    group.stop(name)
    beyond = max(map(group.height, others)) + 2
    group.wait_for(lambda: all(group.log(one)[0]["height"] > beyond for one in others))
    # A node that has served a checkpoint keeps the later entries in memory.
    group.stop(*others)
    group.start(*others)
    group.start(name, release=release)
    group.wait_for_turns(name)
    group.assert_one_log()


def change_contribution(group, name, gib):
    group.bard("group", "set", f"contribution={gib}GiB", member=name)
    group.wait_for(
        lambda: {watch.seen(group, name, by)["contribution"] for by in group.names} == {gib << 30}
    )


def test_members_upgrade_one_at_a_time_while_backups_run(tmp_path):
    with founded_by(OLD, tmp_path, (*SETTINGS, "checkpoint_interval=8")) as group:
        from_before = [group.back_up(name) for name in group.names]

        def upgrade(name, beside):
            assert group.versions() <= {OLD}
            with group.backing_up(*beside):
                group.upgrade(name)
                group.assert_one_log()

        upgrade("node1", beside=("node2", "node5"))
        return_by_checkpoint(group, "node1", NEW)  # only old nodes can serve it
        upgrade("node2", beside=("node1", "node5"))
        change_contribution(group, "node1", 11)
        change_contribution(group, "node5", 12)
        upgrade("node3", beside=("node2", "node4"))
        upgrade("node4", beside=("node3", "node5"))
        return_by_checkpoint(group, "node5", OLD)  # only new nodes can serve it
        upgrade("node5", beside=("node1", "node4"))

        group.wait_for(lambda: group.versions() == {NEW})
        group.wait_until_all_active()
        change_contribution(group, "node2", 13)
        return_by_checkpoint(group, "node3", NEW)
        latest = group.back_up("node5")
        for backup in group.backups:
            group.assert_home_restores(backup)
        for backup in (*from_before, latest):
            group.assert_kit_restores(backup, NEW)
        for backup in from_before:
            group.assert_kit_restores(backup, OLD)
        for name in group.names:
            group.assert_every_shard_is_sound(name)
        group.assert_one_log()
