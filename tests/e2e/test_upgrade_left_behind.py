"""A group comes forward without a member that stays on the first release."""

import pytest

from tests import needs
from tests.e2e import watch
from tests.e2e.old_release import NEW, OLD, SETTINGS, founded_by

pytestmark = [pytest.mark.slow, needs.tools("xz")]


def test_a_member_that_never_upgrades_is_away_but_serves_and_restores(tmp_path):
    with founded_by(OLD, tmp_path, (*SETTINGS, "checkpoint_interval=8")) as group:
        rest = group.others("node5")
        ours, theirs = group.back_up("node1"), group.back_up("node5")
        order = ("group", "upgrade", "--authority", group.path / "authority.key")

        with group.backing_up("node4", "node5"):
            for name in rest[:3]:
                group.upgrade(name)
        refusal = group.bard(*order, codes=(1,)).stderr
        assert "node4" in refusal and "node5" in refusal, refusal
        with group.backing_up("node1", "node5"):
            group.upgrade("node4")
        group.assert_one_log()
        group.wait_until_all_active()
        assert group.versions() == {OLD}

        group.bard(*order)
        group.wait_for(lambda: group.versions() == {NEW})

        def assert_left_behind_but_of_use():
            group.wait_for(lambda: {group.states(by)["node5"] for by in rest} == {"away"})
            group.assert_home_restores(theirs)
            group.assert_kit_restores(theirs, OLD)
            group.assert_home_restores(group.back_up("node2"))
            group.kill("node2")  # three shards of four are needed, so now node5's too
            group.assert_home_restores(ours)
            group.assert_kit_restores(ours, NEW)
            group.start("node2")
            group.assert_one_log(rest)
            group.assert_nobody_accused(["node5"])

        assert watch.shard_files(group, "node5", owner="node1")
        assert_left_behind_but_of_use()
        group.bard("group", "set", "contribution=11GiB")
        watch.wait_for_service(group, 10_000)  # two audit periods
        assert group.answers("node5")
        group.stop("node5")
        group.start("node5", release=OLD)
        assert_left_behind_but_of_use()

        group.upgrade("node5")
        group.wait_until_all_active()
        group.assert_one_log()
        assert group.versions() == {NEW}
        group.back_up("node5")
        for backup in group.backups:
            group.assert_home_restores(backup)
        group.assert_one_log()
