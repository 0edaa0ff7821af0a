"""The repository's compose file on a real Docker engine, used as docs/guide/docker.md says."""

import json
import os
import shutil
import subprocess
from pathlib import Path

import pytest

from bard.home.folder import Home
from bard.lab.compare import differences
from bard.lab.compose_file import compose_text
from bard.lab.ports import reserve_ports
from bard.lab.processes import wait_until
from tests.e2e.conftest import PATIENCE_S, run_bard
from tests.e2e.members import status

ROOT = Path(__file__).parents[2]
NAMES = [f"node{number}" for number in range(1, 6)]
IMAGE = "bard:test"


def works(*command):
    return shutil.which(command[0]) and not subprocess.run(command, capture_output=True).returncode


class Project:
    def __init__(self, ports):
        self.name = f"bardtest{os.urandom(4).hex()}"
        has_plugin = works("docker", "compose", "version")
        self._compose = ["docker", "compose"] if has_plugin else ["docker-compose"]
        self.environment = os.environ | {
            "BARD_IMAGE": IMAGE,
            "BARD_SET": "turn_timeout=2s heartbeat=500ms audit_period=5s",
            "COMPOSE_HTTP_TIMEOUT": "300",
            **{f"NODE{number}_PORT": str(one.port) for number, one in enumerate(ports, 1)},
        }

    def run(self, *command, data=b""):
        result = subprocess.run(
            command, input=data, capture_output=True, cwd=ROOT, env=self.environment
        )
        assert result.returncode == 0, result.stderr.decode()
        return result.stdout

    def compose(self, *arguments, data=b""):
        return self.run(*self._compose, "-p", self.name, *arguments, data=data)

    def shell(self, name, script):
        return self.compose("exec", "-T", name, "sh", "-ec", script)

    def container(self, name):
        return self.compose("ps", "-q", name).decode().strip()

    def up(self):
        self.compose("up", "-d")
        containers = self.compose("ps", "-q", *NAMES).decode().split()
        health = ("docker", "inspect", "--format={{.State.Health.Status}}", *containers)
        assert wait_until(lambda: self.run(*health).split() == [b"healthy"] * 5, PATIENCE_S)


def build_image():
    can_make_base = os.geteuid() == 0 and shutil.which("debootstrap")
    result = subprocess.run(
        [ROOT / "scripts/build-image", *["--local-base"] * bool(can_make_base)],
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        env=os.environ | {"BARD_IMAGE": IMAGE},
    )
    if result.returncode == os.EX_UNAVAILABLE:
        pytest.skip(f"Needs a base image. {result.stderr.splitlines()[-1]}")
    assert result.returncode == 0, result.stderr


@pytest.fixture
def project():
    if not works("docker", "info"):
        pytest.skip(
            "Needs a Docker engine that answers this user. On Debian: apt install docker.io"
        )
    if not works("docker", "compose", "version") and not works("docker-compose", "version"):
        pytest.skip("Needs Docker Compose. On Debian: apt install docker-compose")
    build_image()
    with reserve_ports(5) as ports:
        project = Project(ports)
        try:
            yield project
        finally:
            project.compose("down", "--volumes", "--timeout=5")


def test_the_compose_file_is_the_one_that_the_command_writes():
    assert (ROOT / "docker-compose.yml").read_text() == compose_text(5)


def test_a_group_in_containers_from_a_cheat_to_a_lost_volume(project, tree, tmp_path):
    def join_from_the_host():
        packed = project.compose("exec", "-T", "node1", "bard", "compose", "client")
        project.run("tar", "-x", "-C", tmp_path, data=packed)

    def wait_for(condition):
        assert wait_until(lambda: condition(status(home)), PATIENCE_S), status(home)

    def states(report):
        return {one["name"]: one["state"] for one in report["members"] if one["state"] != "active"}

    def assert_restores(target):
        run_bard("--home", home.path, "restore", "latest", "--target", tmp_path / target)
        assert list(differences(tree, tmp_path / target / tree.relative_to("/"))) == []

    restore_inside = (
        "bard restore latest --target /tmp/out; diff -r /opt/bard/bin /tmp/out/opt/bard/bin"
    )
    home = Home(tmp_path / "node1")
    project.environment["NODE3_FAULT"] = "corrupt"
    project.up()
    assert project.shell("node1", "id -u; find /homes /vault -type f") == b"7401\n"
    project.shell("node2", f"bard backup /opt/bard/bin; {restore_inside}")
    join_from_the_host()
    run_bard("--home", home.path, "backup", tree)
    assert_restores("first")
    wait_for(lambda report: states(report) == {"node3": "evicted"})
    wait_for(lambda report: report["backups"]["tolerates"] == 1)

    network, node4 = f"{project.name}_default", project.container("node4")
    project.run("docker", "network", "disconnect", network, node4)
    assert_restores("cut-off")
    wait_for(lambda report: report["log"]["stalled"])
    project.run("docker", "network", "connect", "--alias=node4", network, node4)
    height = status(home)["height"]
    wait_for(lambda report: report["height"] > height + 2 and "node4" not in states(report))

    project.compose("down")
    project.up()
    assert_restores("again")

    project.compose("rm", "--stop", "--force", "node2", "setup")
    project.run("docker", "volume", "rm", f"{project.name}_node2")
    kit = project.compose("run", "--rm", "-T", "setup", "cat", "/vault/group/kits/node2.kit")
    recover = ("bard", "recover", "--kit", "/dev/stdin", "--api", "0.0.0.0:7501")
    project.compose("run", "--rm", "-T", "--no-deps", "node2", *recover, data=kit)
    project.up()
    wait_for(lambda report: states(report).get("node2") == "recovering")
    project.shell("node2", f"{restore_inside}; bard backup /opt/bard/bin")
    evidence = json.loads(project.shell("node2", "bard evidence list --json"))
    assert {one["accused"] for one in evidence} <= {"node3"}
    assert [one["accused"] for one in status(home)["evidence"]] == ["node3"]
