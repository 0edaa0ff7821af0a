"""What one member did to a group on the first release is mended by the upgrade."""

import shutil
import sys

import pytest

from bard.home.settings import read_settings
from bard.lab.processes import wait_until
from tests import needs
from tests.e2e.conftest import PATIENCE_S
from tests.e2e.old_release import NEW, OLD, STORED, founded_by, run

pytestmark = [pytest.mark.slow, needs.tools("xz")]


def start_rogue(group, role):
    """Put a bad node in node5's place. Returns a test of whether it has played its role."""
    signal = group.path.parent / "played"
    signal.unlink(missing_ok=True)
    group.stop("node5")
    command = [sys.executable, "-P", STORED / "rogue_1.py", role, group.path / "node5", signal]
    child = group.spawn("node5", OLD, command)

    def has_played():
        assert child.poll() is None, group.home("node5").log_file.read_text()
        return signal.exists()

    return has_played


def show_the_harm(group, honest):
    """On the first release no kit works, and one request stops a node."""
    run(OLD, "snapshots", "--kit", group.kit("node1"), codes=(1,))
    has_played = start_rogue(group, "ask")
    group.wait_for(lambda: has_played() or not all(group.home(n).running_pid() for n in honest))
    group.stop(*group.names)
    logs = [group.home(name).log_file for name in honest]
    assert any("Stopping:" in log.read_text() for log in logs)
    for log in logs:
        log.unlink()  # with the tracebacks that were asked for


def test_a_bloated_history_restores_and_recovers_and_stops_no_node(tmp_path):
    with founded_by(OLD, tmp_path, ("turn_timeout=2s", "heartbeat=1s")) as group:
        honest, backup = group.others("node5"), group.back_up("node1")
        assert wait_until(start_rogue(group, "bloat"), 5 * PATIENCE_S)
        show_the_harm(group, honest)

        group.start(*honest, release=NEW)
        group.assert_kit_restores(backup, NEW)
        has_played = start_rogue(group, "ask")
        group.wait_for(lambda: has_played() or not all(group.home(n).running_pid() for n in honest))
        assert all(group.home(name).running_pid() for name in honest)
        group.assert_one_log(honest)

        group.stop("node5")
        group.home("node5").log_file.unlink()  # the old code chokes on its own history
        group.upgrade("node5")
        group.wait_for(lambda: group.versions() == {NEW})
        group.assert_kit_restores(backup, NEW)

        home = group.home("node1")
        api = read_settings(home.settings_file).api
        group.stop("node1")
        shutil.rmtree(home.path)
        group.bard("recover", "--kit", group.kit("node1"), "--api", api)
        group.start("node1")
        group.wait_for(lambda: group.states("node2")["node1"] == "recovering")
        group.wait_for_turns("node1")
        group.assert_home_restores(backup)
        group.assert_kit_restores(group.back_up("node1"), NEW)
        group.assert_one_log()
