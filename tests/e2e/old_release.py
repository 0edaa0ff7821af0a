"""Real nodes and commands of the first release, beside today's.

`stored/release-1.tar.xz` is `git archive 2888ae4 bard | xz -9e`. That package runs on today's
interpreter and libraries, ahead of today's package on the path.
"""

import atexit
import json
import os
import shutil
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from dataclasses import dataclass
from functools import cache
from itertools import cycle
from pathlib import Path
from threading import Event

from bard.client.repository import connect
from bard.lab.compare import differences
from bard.lab.processes import BARD, NodeProcess, wait_until
from tests.e2e import watch
from tests.e2e.conftest import PATIENCE_S, Group, plain_environment
from tests.e2e.members import write_files

COMMIT = "2888ae4"
STORED = Path(__file__).with_name("stored")
ARCHIVE = STORED / "release-1.tar.xz"
OLD, NEW = 1, 2  # a release is named by the newest rules that it speaks
SETTINGS = ("turn_timeout=1s", "heartbeat=300ms", "audit_period=5s")


@cache
def _unpacked():
    folder = Path(tempfile.mkdtemp(prefix="bard-release-1-"))
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    subprocess.run(["tar", "-x", "--no-same-owner", "-f", ARCHIVE, "-C", folder], check=True)
    subprocess.run([sys.executable, "-m", "compileall", "-qq", folder], check=True)
    probe = [sys.executable, "-P", "-c", "import bard.cli.main as main; print(main.__file__)"]
    found = subprocess.check_output(probe, env=os.environ | {"PYTHONPATH": str(folder)}, text=True)
    assert Path(found.strip()).is_relative_to(folder), f"Today's code hides the old: {found}"
    return folder


def environment(release):
    plain = plain_environment()
    return plain | {"PYTHONPATH": str(_unpacked())} if release == OLD else plain


def run(release, *arguments, codes=(0,)):
    result = subprocess.run(
        [*BARD, *map(str, arguments)],
        capture_output=True,
        text=True,
        timeout=2 * PATIENCE_S,
        env=environment(release),
    )
    assert result.returncode in codes, f"{arguments}: {result.returncode}\n{result.stderr}"
    assert "Traceback" not in result.stderr, result.stderr
    return result


@dataclass(frozen=True)
class Backup:
    owner: str
    snapshot: str
    source: Path


class MixedGroup(Group):
    """Five members, each of which runs its node and its commands from one release."""

    def __init__(self, path, release):
        super().__init__(path, 5)
        self.releases = dict.fromkeys(self.names, release)
        self.backups = []
        self._children = []
        self._hashes = {}  # of every entry that any node has shown, by height

    def bard(self, *arguments, member="node1", codes=(0,)):
        return run(self.releases[member], "--home", self.path / member, *arguments, codes=codes)

    def kit(self, name):
        return self.path / "kits" / f"{name}.kit"

    def others(self, name):
        return [one for one in self.names if one != name]

    def wait_for(self, condition):
        assert wait_until(condition, PATIENCE_S), f"It never came true.\n{self._describe()}"

    def _describe(self):
        lines = []
        for name in self.names:
            report = NodeProcess(self.home(name)).status() or {}
            facts = {key: report.get(key) for key in ("height", "version", "log", "attention")}
            peers = [(one["state"], one["debt"], one["note"]) for one in report.get("members", ())]
            lines.append(f"{name}: {facts} {peers}")
            lines += self.home(name).log_file.read_text().splitlines()[-3:]
        return "\n".join(lines)

    # Processes

    def spawn(self, name, release, command=None):
        """Start a node, or a program that plays one, and do not wait for it."""
        home = self.home(name)
        command = command or [*BARD, "--home", home.path, "node", "run"]
        with home.log_file.open("ab") as log:
            child = subprocess.Popen(
                command, stdin=subprocess.DEVNULL, stdout=log, stderr=log, env=environment(release)
            )
        self._children.append(child)
        return child

    def answers(self, name):
        return NodeProcess(self.home(name)).status() is not None

    def start(self, *names, release=None):
        """Return when they answer. Without a release, each runs the one that it ran last."""
        self.releases |= dict.fromkeys(names, release) if release else {}
        for name, child in [(name, self.spawn(name, self.releases[name])) for name in names]:
            self.wait_for(lambda n=name, c=child: c.poll() is not None or self.answers(n))
            assert child.poll() is None, self.home(name).log_file.read_text()
            self.assert_runs_its_release(name)

    def assert_runs_its_release(self, name):
        """Only the first release has no `version` in its status."""
        report = watch.status(self, name)
        if self.releases[name] == OLD:
            assert "version" not in report
        else:
            assert report["version"]["node"] == NEW

    def stop(self, *names):
        NodeProcess.stop_all([NodeProcess(self.home(name)) for name in names])

    def upgrade(self, name):
        self.stop(name)
        self.start(name, release=NEW)
        upgraded = [one for one in self.names if self.releases[one] == NEW]
        self.wait_for(lambda: {watch.seen(self, name, by)["version"] for by in upgraded} == {NEW})
        self.wait_for_turns(name)

    def close(self):
        self.stop(*self.names)
        for child in self._children:
            child.kill()
            child.wait()

    # The log

    def height(self, name):
        return watch.status(self, name)["height"]

    def versions(self):
        """The rules that the group runs by, according to each upgraded node."""
        upgraded = [name for name in self.names if self.releases[name] == NEW]
        return {watch.status(self, name)["version"]["group"] for name in upgraded}

    def log(self, name, from_height=0):
        """What the node retains, which must agree with all that was ever shown."""
        with closing(connect(self.home(name))) as node:
            entries = node.log(from_height)
        for entry in entries:
            known = self._hashes.setdefault(entry["height"], entry["hash"])
            assert entry["hash"] == known, f"{name}'s log forks at {entry['height']}."
        return entries

    def wait_for_turns(self, name):
        """Until two new batches of this member are decided, so it takes a full part."""
        self.wait_for(lambda: watch.status(self, name)["log"]["in_step"])
        start, heights = self.height(name), set()

        def has_spoken():
            own = (one for one in self.log(name, start + 1) if one["sender"] == name)
            heights.update(one["height"] for one in own if not one["timed_out"])
            return len(heights) >= 2

        self.wait_for(has_spoken)

    def assert_one_log(self, names=None):
        """These nodes all decide one new entry, whose hash covers the history, and accuse none."""
        names = names or self.names
        start, shown = max(map(self.height, names)), {name: set() for name in names}

        def share_an_entry():
            for name in names:
                shown[name].update(one["height"] for one in self.log(name, start))
            return bool(set.intersection(*shown.values()))

        self.wait_for(share_an_entry)
        self.assert_nobody_accused(names)

    def assert_nobody_accused(self, names):
        for name in names:
            report = watch.status(self, name)
            assert report["evidence"] == []
            for one in report["members"]:
                assert one["state"] != "evicted" and not one["lost_shards"], (name, one)

    def states(self, by):
        return {one["name"]: one["state"] for one in watch.status(self, by)["members"]}

    def wait_until_all_active(self):
        self.wait_for(lambda: all({*self.states(by).values()} == {"active"} for by in self.names))

    # Backups

    def back_up(self, name):
        source = write_files(Path(tempfile.mkdtemp(prefix="files-", dir=self.path.parent)))
        self.bard("backup", source, member=name)
        backup = Backup(name, self.json("snapshots", member=name)[-1]["id"], source)
        self.backups.append(backup)
        return backup

    @contextmanager
    def backing_up(self, *names):
        """These members take turns to back up for as long as the block runs. Each must succeed."""
        done = Event()

        def keep_going():
            for count, name in enumerate(cycle(names), 1):
                self.back_up(name)
                if done.is_set() and count >= len(names):
                    return

        with ThreadPoolExecutor(1) as pool:
            running = pool.submit(keep_going)
            try:
                yield
            finally:
                done.set()
            running.result()

    def assert_home_restores(self, backup):
        self.assert_restores(backup.source, backup.snapshot, backup.owner)

    def assert_kit_restores(self, backup, release):
        with tempfile.TemporaryDirectory(dir=self.path.parent) as target:
            options = ("--kit", self.kit(backup.owner), "--target", target)
            run(release, "--home", Path(target, "no-home"), "restore", backup.snapshot, *options)
            restored = Path(target, backup.source.relative_to("/"))
            assert list(differences(backup.source, restored)) == []

    def assert_every_shard_is_sound(self, name):
        report = json.loads(self.bard("check", "--read-data", "--json", member=name).stdout)
        assert (report["lost"], report["tolerates"]) == ({}, 1)


@contextmanager
def founded_by(release, folder, settings=SETTINGS):
    """A running group whose charter, homes and kits that release has made."""
    group = MixedGroup(folder / "group", release)
    try:
        run(release, "cluster", "up", group.path, *(f"--set={one}" for one in settings))
        for name in group.names:
            group.assert_runs_its_release(name)
        yield group
    finally:
        group.close()
    for name in group.names:
        assert "Traceback" not in (log := group.home(name).log_file.read_text()), log
