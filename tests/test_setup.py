"""What the test scripts do on a machine that lacks things. Stand-ins play apt, sudo and Docker."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
BASICS = ("bash", "env", "dirname", "nproc", "cksum", "sed", "mktemp", "rm", "true", "tail")
SAMPLE = """
import pytest
from tests import needs

@needs.tools("restic")
def test_tool(): pass

def test_kernel(): pytest.skip(needs.unable("flying."))

@pytest.mark.slow
def test_slow(): pass

@pytest.mark.xfail
def test_known(): assert False
"""


class Machine:
    """A copy of the scripts with one sample test file, and a PATH that has next to nothing."""

    def __init__(self, folder):
        self.root, self.bin, self.calls = folder / "clone", folder / "bin", folder / "calls"
        self.bin.mkdir()
        self.calls.touch()
        for name in BASICS:
            (self.bin / name).symlink_to(shutil.which(name))
        for name in ("scripts", "tests", "deploy"):
            (self.root / name).mkdir(parents=True)
        scripts = ("scripts/test", "scripts/install-tools", "scripts/build-image")
        tests = ("tests/conftest.py", "tests/needs.py", "tests/tools.txt")
        for name in (*scripts, *tests, "deploy/Dockerfile", "pyproject.toml"):
            shutil.copy(ROOT / name, self.root / name)
        (self.root / "tests/test_sample.py").write_text(SAMPLE)
        self._write(self.root / "scripts/setup", "")
        self._write(self.root / ".venv/bin/python", f'exec "{sys.executable}" "$@"')
        self.add("sudo", '[[ $1 == -n ]] && shift && exec "$@"')
        # The scripts look in /usr/sbin too, where the real one may be.
        self.add("debootstrap", "exit 1")

    def _write(self, path, body):
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(f"#!/usr/bin/env bash\n{body}\n")
        path.chmod(0o755)

    def add(self, program, body):
        self._write(self.bin / program, f'echo "{program} $*" >>"{self.calls}"\n{body}')

    def run(self, script, *arguments, **environment):
        return subprocess.run(
            [self.root / "scripts" / script, *arguments],
            env={"PATH": str(self.bin), **environment},
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
        )

    def test(self, *arguments, **environment):
        return self.run("test", "-n0", *arguments, **environment)

    def installed(self):
        calls = (line.split() for line in self.calls.read_text().splitlines())
        return {call[-1] for call in calls if call[0] == "apt-get" and "install" in call}


@pytest.fixture
def machine(tmp_path):
    return Machine(tmp_path)


def test_a_failed_install_fails_nothing_and_the_end_says_what_was_skipped(machine):
    machine.add("apt-get", "exit 100")
    result = machine.run("test")
    assert result.returncode == 0, result.stdout + result.stderr
    assert {"restic", "chromium-driver"} <= machine.installed()
    assert "docker.io" not in machine.installed()
    *_, tool, where, kernel, _, total = result.stdout.splitlines()
    assert tool == "Needs restic. On Debian: apt install restic"
    assert where.strip() == "1 in tests/test_sample.py"
    assert kernel == "Not possible here: flying."
    assert "1 passed, 2 skipped, 1 xfailed" in total


def test_a_tool_that_gets_installed_is_used(machine):
    machine.add("apt-get", f'[[ $* == *restic ]] && "{shutil.which("ln")}" -s true "$RESTIC"')
    result = machine.test(CI="true", RESTIC=str(machine.bin / "restic"))
    assert result.returncode == 0, result.stdout + result.stderr
    assert "2 passed, 1 skipped" in result.stdout


def test_in_ci_a_missing_tool_fails_and_an_unable_machine_does_not(machine):
    result = machine.test(CI="true")
    assert result.returncode == 1
    assert "In CI this test may not skip. Needs restic." in result.stdout
    assert "1 passed, 1 skipped, 1 xfailed, 1 error" in result.stdout


def test_in_ci_a_whole_file_may_not_skip(machine):
    (machine.root / "tests/test_sample.py").write_text("import pytest; pytest.importorskip('nix')")
    assert "In CI this test may not skip" in machine.test(CI="true").stdout


def test_only_quick_leaves_out_the_slow_tests_and_no_install_leaves_apt_alone(machine):
    machine.add("apt-get", "")
    assert "1 passed" in machine.test("--all", "--no-install").stdout
    assert "2 skipped, 1 deselected" in machine.test("--quick", "--no-install").stdout
    assert machine.installed() == set()


def test_the_tests_start_without_apt_or_nproc_as_on_a_mac(machine):
    (machine.bin / "nproc").unlink()
    machine.add("getconf", "echo 1")
    result = machine.run("test")
    assert result.returncode == 0, result.stdout + result.stderr
    assert "2 workers" in result.stdout and "has no apt" in result.stderr


def test_an_engine_with_no_registry_and_no_way_to_make_a_base_is_told_apart(machine):
    machine.add("docker", "[[ $1 == info ]]")
    result = machine.run("build-image")
    assert result.returncode == os.EX_UNAVAILABLE, result.stderr
    assert "debootstrap" in result.stderr.splitlines()[-1]
