import os
import signal
import socket
import subprocess

from bard.home.settings import read_settings
from bard.wire.keys import MasterSeed
from bard.wire.kit import read_kit


def test_up_returns_with_every_node_linked_and_can_be_repeated(group):
    pids = [group.home(name).running_pid() for name in group.names]
    for name in group.names:
        members = group.json("status", member=name)["members"]
        assert all(member["linked"] for member in members if member["name"] != name)
    group.cluster("up", "--nodes", 5, "--set", "turn_timeout=1000ms")
    assert [group.home(name).running_pid() for name in group.names] == pids


def test_up_does_not_pretend_to_change_a_group_that_exists(group):
    assert "has 5 nodes" in group.cluster("up", "--nodes", 8, codes=[1]).stderr
    assert "another lease" in group.cluster("up", "--set", "lease=1s", codes=[1]).stderr


def test_secrets_are_private_and_the_master_seed_is_in_the_kit_alone(group):
    home, kit_file = group.home("node2"), group.path / "kits/node2.kit"
    for path in (home.identity_file, kit_file, group.path / "authority.key"):
        assert path.stat().st_mode & 0o777 == 0o600
    kit, identity = read_kit(kit_file), home.read_identity()
    seed = MasterSeed(kit.seed)
    assert (kit.group, kit.name) == (identity.group, "node2")
    assert (identity.key_seed, identity.data_secret) == (seed.identity(0).seed, seed.data_secret())


def test_a_second_node_on_one_home_is_refused(group):
    pid = group.home("node1").running_pid()
    assert f"(process {pid}) is already running" in group.bard("node", "run", codes=[1]).stderr
    assert group.json("status")["member"] == "node1"


def test_a_stale_pid_file_gets_no_other_process_killed(group):
    group.kill("node5")
    with subprocess.Popen(["cat"], stdin=subprocess.PIPE) as bystander:
        group.home("node5").pid_file.write_text(f"{bystander.pid}\n")
        group.cluster("stop", "node5")
        group.cluster("start", "node5")
        assert group.home("node5").running_pid() not in (None, bystander.pid)
    assert bystander.returncode == 0


def test_a_node_stops_cleanly_even_when_suspended(group):
    home = group.home("node4")
    os.kill(home.running_pid(), signal.SIGSTOP)
    group.cluster("stop", "node4")
    assert not home.pid_file.exists()
    assert home.log_file.read_text().endswith("Stopped.\n")


def test_a_node_whose_port_is_taken_says_so(group):
    group.cluster("stop", "node2")
    address = read_settings(group.home("node2").settings_file).listen
    with socket.create_server(address):
        error = group.cluster("start", "node2", codes=[1]).stderr
    assert "node2 did not start" in error
    assert str(address) in error


def test_a_group_that_cannot_work_is_not_made(bard, tmp_path):
    folder = tmp_path / "group"
    assert "needs 8 members" in bard("cluster", "up", folder, "--set", "f=2", codes=[1]).stderr
    assert "'lease'?" in bard("cluster", "up", folder, "--set", "leese=1d", codes=[2]).stderr
    assert "no group" in bard("cluster", "down", folder, codes=[1]).stderr
    assert not folder.exists()
