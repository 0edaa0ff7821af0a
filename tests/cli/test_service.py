"""`service install` and `uninstall`. Stand-ins are all that is on PATH, so no manager is asked."""

import os
import plistlib
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from bard import system
from bard.client.service import describe
from bard.home.folder import Home, Identity
from bard.wire.armor import armor
from bard.wire.codec import encode
from tests import needs

ODD = "my 100% $HOME ${x} %h \"a\" 'b' \\n <é> ;"
ANALYZE = shutil.which("systemd-analyze")
# It knows whether the agent is loaded, and refuses to load it twice.
LAUNCHCTL = """
case "$1 $2" in
    "print gui/"*/*) test -s "$HOME/loaded" ;;
    bootstrap*) test ! -s "$HOME/loaded" && echo yes >"$HOME/loaded" ;;
    bootout*) : >"$HOME/loaded" ;;
esac
"""


class Machine:
    def __init__(self, folder):
        self.folder = folder
        (folder / "bin").mkdir()
        (folder / "calls").touch()

    def add(self, program, body=""):
        path = self.folder / "bin" / program
        path.write_text(f'#!/bin/sh\necho "{program} $*" >>"$HOME/calls"\n{body}\n')
        path.chmod(0o755)

    def calls(self):
        return (self.folder / "calls").read_text().splitlines()

    def files(self):
        return sorted([*self.folder.rglob("*.service"), *self.folder.rglob("*.plist")])

    def home(self, name="home"):
        home = Home(self.folder / name)
        home.path.mkdir(parents=True, exist_ok=True)
        identity = Identity(1, bytes(32), "ann", 0, bytes(32), bytes(32))
        home.identity_file.write_text(armor(encode(identity), "node identity"))
        home.settings_file.write_text('api = "127.0.0.1:7501"\nlisten = "127.0.0.1:7401"\n')
        return home


@pytest.fixture
def machine(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("PATH", str(tmp_path / "bin"))
    monkeypatch.delenv("XDG_CONFIG_HOME", raising=False)
    monkeypatch.setattr(system, "IS_MACOS", False)
    return Machine(tmp_path)


@pytest.fixture
def service(bard, machine):
    return lambda verb, home, code=0: bard("--home", str(home.path), "service", verb, code=code)


def test_each_home_has_one_unit_that_is_started_and_removed_alone(machine, service):
    machine.add("systemctl")
    first, second = machine.home("a/bard"), machine.home("b/bard")
    Path("link").symlink_to(first.path)
    service("install", first)
    [unit] = machine.files()
    assert unit.parent == machine.folder / ".config/systemd/user"
    verbs = ("daemon-reload", f"enable {unit.name}", f"restart {unit.name}")
    assert machine.calls()[1:] == [f"systemctl --user {verb}" for verb in verbs]
    service("install", Home(Path("link")))
    service("install", second)
    assert len(machine.files()) == 2

    shutil.rmtree(first.path)
    service("uninstall", first)
    assert f"systemctl --user disable --now {unit.name}" in machine.calls()
    assert len(machine.files()) == 1 and not unit.exists()
    assert "has no service" in service("uninstall", first).out


@needs.tools("systemd-analyze")
@pytest.mark.parametrize("python", ["plain path/python", f"{ODD}/python"])
def test_systemd_reads_odd_paths_as_they_are(machine, service, monkeypatch, python):
    machine.add("systemctl")
    program = machine.folder / "programs" / python
    program.parent.mkdir(parents=True)
    program.write_text('#!/bin/sh\nprintf "%s\\n" "$0" "$@"\n')
    program.chmod(0o755)
    monkeypatch.setattr(sys, "executable", str(program))
    monkeypatch.setenv("PYTHONPATH", f"/{ODD}")
    service("install", home := machine.home(ODD))

    command = [ANALYZE, "verify", "--user", "--man=no", *machine.files()]
    private = {"HOME": str(machine.folder), "XDG_RUNTIME_DIR": str(machine.folder)}
    quiet = subprocess.run(command, env=private, capture_output=True, text=True)
    assert quiet.returncode == 0 and "bard-" not in quiet.stderr, quiet.stderr
    verbose = private | {"SYSTEMD_LOG_LEVEL": "debug"}
    dump = subprocess.run(command, env=verbose, capture_output=True, text=True).stdout
    assert f"Environment: PYTHONPATH=/{ODD}\n" in dump
    # The dump quotes as a shell would. `$$` stands for `$` until the command is run.
    words = shlex.split(re.search("Command Line: (.*)", dump)[1].replace("\\$", "$"))
    assert not any("$" in word.replace("$$", "") for word in words)
    ran = subprocess.check_output([word.replace("$$", "$") for word in words], text=True)
    assert ran.splitlines() == list(describe(home).command)
    assert str(home.path) in ran.splitlines()


@pytest.mark.parametrize(
    ("loginctl", "advice"),
    [
        ("echo Linger=yes", "It starts at boot"),
        ("echo Linger=no", "Lingering is now on"),
        ("exit 1", f"sudo loginctl enable-linger {os.getuid()}"),
    ],
)
def test_install_says_whether_the_node_outlives_a_logout(machine, service, loginctl, advice):
    machine.add("systemctl")
    machine.add("loginctl", loginctl)
    assert advice in service("install", machine.home()).out
    assert any("enable-linger" in call for call in machine.calls()) == ("yes" not in loginctl)


def test_without_systemd_a_session_or_a_home_nothing_is_installed(machine, service):
    assert "has no systemd" in service("install", machine.home(), code=1).err
    machine.add("systemctl", "echo Failed to connect to bus >&2; exit 1")
    refusal = service("install", machine.home(), code=1).err
    assert "Failed to connect to bus" in refusal and "Log in as this user" in refusal
    machine.add("systemctl")
    assert "not a member's home" in service("install", Home(Path("nowhere")), code=1).err
    assert machine.files() == []


def test_a_failed_start_is_reported_and_the_unit_can_go_without_a_session(machine, service):
    machine.add("systemctl", 'test "$2" != restart || { echo Unit is masked >&2; exit 1; }')
    assert "Unit is masked" in service("install", machine.home(), code=1).err
    machine.add("systemctl", "exit 1")
    assert "does not answer" in service("uninstall", machine.home()).out
    assert machine.files() == []


def test_a_node_started_by_hand_is_pointed_out(machine, service):
    machine.add("systemctl")
    with (home := machine.home()).lock():
        assert f"(process {os.getpid()})" in service("install", home).out


def test_on_macos_an_agent_is_loaded_reloaded_and_removed(machine, service, monkeypatch):
    monkeypatch.setattr(system, "IS_MACOS", True)
    machine.add("launchctl", LAUNCHCTL)
    service("install", home := machine.home(ODD))
    service("install", home)
    [file] = machine.files()
    agent = plistlib.loads(file.read_bytes())
    assert file == machine.folder / f"Library/LaunchAgents/{agent['Label']}.plist"
    assert agent["ProgramArguments"][-4:] == ["--home", str(home.path), "node", "run"]
    assert agent["KeepAlive"] is agent["RunAtLoad"] is True
    assert machine.calls().count(f"launchctl bootstrap gui/{os.getuid()} {file}") == 2
    service("uninstall", home)
    assert machine.files() == [] and not (machine.folder / "loaded").read_text()


def test_on_macos_no_session_or_an_impossible_path_installs_nothing(machine, service, monkeypatch):
    monkeypatch.setattr(system, "IS_MACOS", True)
    machine.add("launchctl", "exit 125")
    assert "no desktop session" in service("install", machine.home(), code=1).err
    for name in ("a\x07b", "a\rb"):
        assert "plainer path" in service("install", machine.home(name), code=1).err
    assert machine.files() == []
