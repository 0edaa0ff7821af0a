"""A group of the first release gets codes, devices and a rescue, and keeps its old backups."""

import pytest

from bard.lab.ports import reserve_ports
from tests import needs
from tests.e2e import watch
from tests.e2e.members import write_files
from tests.e2e.old_release import NEW, OLD, founded_by

pytestmark = [pytest.mark.slow, needs.tools("xz")]


def join_by_code(group, name):
    code = group.bard("invite").stdout
    group.names.append(name)
    group.releases[name] = NEW
    with reserve_ports(2) as (address, api):
        options = ("--name", name, "--kit", group.kit(name), "--address", address, "--api", api)
        group.bard("join", code, *options, member=name)
        group.start(name)
    group.wait_for(lambda: group.states("node1")[name] == "active")


def test_an_old_group_admits_by_code_serves_a_device_and_is_rescued(tmp_path):
    with founded_by(OLD, tmp_path) as group:
        old, left_out = group.back_up("node1"), group.back_up("node5")
        group.stop("node1")
        group.start("node1", release=NEW)
        assert "has yet to upgrade" in group.bard("invite", codes=[1]).stderr

        # A device needs only its own node upgraded.
        group.releases["laptop"] = NEW
        group.bard("device", "join", group.bard("device", "add", "laptop").stdout, member="laptop")
        group.assert_restores(old.source, old.snapshot, "laptop")

        group.stop(*group.others("node1"))
        group.start(*group.others("node1"), release=NEW)
        group.wait_for(lambda: group.versions() == {NEW})
        join_by_code(group, "attic")
        files = write_files(tmp_path / "laptop-files")
        saved = group.json("backup", files, member="laptop")["id"]

        group.stop("node5", "attic")
        group.wait_for(lambda: watch.status(group, "node1")["log"]["stalled"])
        group.bard("group", "rescue", "--without", "node5", "--without", "attic", "--yes")
        group.assert_home_restores(old)
        for backup in (old, left_out):
            group.assert_kit_restores(backup, NEW)

        group.start("attic")
        group.wait_for(lambda: group.states("attic")["attic"] == "evicted")
        group.bard("group", "readmit", "attic")
        group.wait_for(lambda: group.states("attic")["attic"] == "active")
        group.wait_for_turns("attic")
        group.assert_restores(files, saved, "laptop")
        group.assert_home_restores(group.back_up("attic"))
        assert "Stopped 5 nodes" in group.cluster("down").stdout
        assert not group.home("attic").running_pid()
