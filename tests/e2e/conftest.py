"""Real groups: one process for each node, driven through the `bard` command."""

import json
import os
import random
import signal
import subprocess
import tempfile
import time
from contextlib import ExitStack, contextmanager
from datetime import UTC, datetime
from pathlib import Path

import pytest

from bard.home.folder import Home
from bard.lab.compare import differences
from bard.lab.processes import BARD, wait_until
from bard.system import SWITCH

PATIENCE_S = 120
BRISK = ("turn_timeout=1s", "heartbeat=500ms")


def plain_environment():
    """Our environment less bard's own variables, but for the one that forces the fallbacks."""
    return {k: v for k, v in os.environ.items() if k == SWITCH or not k.startswith("BARD_")}


def run_bard(*arguments, codes=(0,), cwd=None):
    environment = plain_environment()
    command = [*BARD, *map(str, arguments)]
    result = subprocess.run(
        command, capture_output=True, text=True, timeout=2 * PATIENCE_S, cwd=cwd, env=environment
    )
    assert result.returncode in codes, f"{arguments}: {result.returncode}\n{result.stderr}"
    assert "Traceback" not in result.stderr
    return result


def moment():
    """The time, some way from what happens before and after."""
    time.sleep(0.2)
    now = datetime.now(UTC).isoformat()
    time.sleep(0.2)
    return now


class Group:
    def __init__(self, path, size):
        self.path = path
        self.names = [f"node{number}" for number in range(1, size + 1)]

    def home(self, name):
        return Home(self.path / name)

    def cluster(self, verb, *arguments, codes=(0,)):
        return run_bard("cluster", verb, self.path, *arguments, codes=codes)

    def bard(self, *arguments, member="node1", codes=(0,)):
        return run_bard("--home", self.path / member, *arguments, codes=codes)

    def json(self, *arguments, member="node1"):
        return json.loads(self.bard(*arguments, "--json", member=member, codes=(0, 3)).stdout)

    def kill(self, *names):
        for name in names:
            os.kill(self.home(name).running_pid(), signal.SIGKILL)
        self.wait_for(lambda: not any(self.home(name).running_pid() for name in names))

    def wait_for(self, condition):
        assert wait_until(condition, PATIENCE_S), "The condition never came true."

    def shard_bytes(self):
        paths = (path for name in self.names for path in self.home(name).shards_dir.rglob("*"))
        return sum(path.stat().st_size for path in paths if path.is_file())

    def assert_restores(self, source, snapshot="latest", member="node1"):
        with tempfile.TemporaryDirectory(dir=self.path.parent) as target:
            self.bard("restore", snapshot, "--target", target, member=member)
            assert list(differences(source, Path(target, source.relative_to("/")))) == []


@contextmanager
def running_group(path, size=5, settings=BRISK, faults=()):
    group = Group(path, size)
    options = [*(f"--set={one}" for one in settings), *(f"--fault={one}" for one in faults)]
    group.cluster("up", "--nodes", size, *options)
    try:
        yield group
    finally:
        group.cluster("down")
    for name in group.names:
        if (log := group.home(name).log_file).exists():
            assert "Traceback" not in log.read_text(), log.read_text()


@pytest.fixture
def bard():
    return run_bard


@pytest.fixture
def make_group(tmp_path_factory):
    """`make_group(size, settings)` starts a group that is stopped after the test."""
    with ExitStack() as stack:
        yield lambda *arguments, **options: stack.enter_context(
            running_group(tmp_path_factory.mktemp("e2e") / "group", *arguments, **options)
        )


@pytest.fixture(scope="module")
def _module_group(tmp_path_factory):
    with running_group(tmp_path_factory.mktemp("e2e") / "group") as group:
        yield group


@pytest.fixture
def group(_module_group):
    """Five nodes that a module's tests share. Each test finds all of them running."""
    if not all(_module_group.home(name).running_pid() for name in _module_group.names):
        _module_group.cluster("up")
    return _module_group


@pytest.fixture
def tree(tmp_path):
    """Part of the standard library, with data that no other test has stored, and some oddities."""
    source = tmp_path / "tree"
    (source / "json").mkdir(parents=True)
    for path in Path(json.__file__).parent.glob("*.py"):
        (source / "json" / path.name).write_bytes(path.read_bytes())
    (source / "noise").write_bytes(random.Random(str(tmp_path)).randbytes(6 << 20))
    (source / "empty").touch(mode=0o700)
    (source / "hollow").mkdir()
    (source / os.fsdecode(b"caf\xe9")).write_text("not UTF-8")
    (source / "link").symlink_to("json/decoder.py")
    os.utime(source / "noise", ns=(0, 1_234_567_890_123_456_789))
    return source
