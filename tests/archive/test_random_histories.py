"""Random trees and random histories. BARD_TEST_SEEDS=500 runs more; a seed replays its history."""

import os
import random
import shutil
from contextlib import suppress
from pathlib import Path

import pytest

from bard.errors import BardError
from tests.archive.processes import kill
from tests.archive.rig import describe

NAMES = [b"a", b"b.txt", b"\xfe", b"\xff", b"-rf", b" ", b"new\nline", b"caf\xc3\xa9", b"n" * 255]
SIZES = [0, 1, 500, 4096, 9000, 9000, 300_000]


def change(rng):
    folders, files = [], []
    for folder, _, names in sorted(os.walk(b"src")):
        folders.append(folder)
        files += [os.path.join(folder, name) for name in sorted(names)]
    files = [path for path in files if os.path.isfile(path) and not os.path.islink(path)]
    path = os.path.join(rng.choice(folders), rng.choice(NAMES))
    if os.path.isdir(path) and not os.path.islink(path):
        shutil.rmtree(path)
    elif os.path.lexists(path):
        os.unlink(path)
    old = rng.choice([one for one in files if os.path.lexists(one)] or [None])
    kind = rng.choice(
        ["file"] * 4 + ["folder", "folder", "symlink", "fifo", "link", "edit", "none"]
    )
    if kind == "folder":
        os.mkdir(path, rng.choice([0o700, 0o755, 0o1777]))
    elif kind == "symlink":
        os.symlink(rng.choice([b"/nowhere", b"..", *NAMES]), path)
    elif kind == "fifo":
        os.mkfifo(path)
    elif kind == "link" and old:
        os.link(old, path)
    elif kind in ("file", "edit"):
        path = old if kind == "edit" and old else path
        with open(os.open(path, os.O_WRONLY | os.O_CREAT), "wb") as file:
            file.seek(rng.choice([0, 0, 0, 70_000]))
            # Few seeds, so that content which a prune is removing comes back.
            file.write(random.Random(rng.randrange(6)).randbytes(rng.choice(SIZES)))
            file.truncate(file.tell() + rng.choice([0, 0, 0, 50_000]))
        if rng.random() < 0.3:
            os.setxattr(
                path, b"user." + rng.choice(NAMES[:4]), rng.randbytes(rng.choice([0, 9, 300]))
            )
        os.chmod(path, rng.choice([0o600, 0o644, 0o4755]))
        os.utime(path, ns=(0, rng.randrange(-(10**18), 4 * 10**18)))


class History:
    def __init__(self, world, rng):
        self.world, self.rng = world, rng
        self.finished = {}  # the snapshots that were reported saved, with their trees
        self.unfinished = []  # the trees of backups that were not

    def events(self, is_nested):
        events = {}
        if self.rng.random() < 0.35:
            events[self.rng.randrange(1, 40)] = kill
        if not is_nested and self.rng.random() < 0.5:
            events[self.rng.randrange(1, 30)] = self.meanwhile
        return events

    def meanwhile(self):
        for _ in range(2):
            self.rng.choice([self.backup, self.forget, self.prune])(is_nested=True)

    def backup(self, is_nested=False):
        tree = describe("src")
        self.unfinished.append(tree)
        try:
            if snapshot := self.world.backup(self.events(is_nested)):
                self.finished[snapshot.id] = snapshot, tree
        except BardError as error:
            assert "removed while it ran" in str(error)

    def forget(self, is_nested=False):
        if self.finished:
            snapshot, _ = self.finished.pop(self.rng.choice(list(self.finished)))
            self.world.forget(snapshot, {self.rng.randrange(1, 8): kill})

    def prune(self, is_nested=False):
        self.world.prune(self.events(is_nested), max_unused=self.rng.choice([0, 0, 0.3]))

    def lose_cache(self):
        with suppress(FileNotFoundError):
            shutil.rmtree("cache")

    def verify(self):
        listed = self.world.snapshots()
        assert self.finished.keys() <= {snapshot.id for snapshot in listed}
        for snapshot in listed:
            known = self.finished.get(snapshot.id)
            assert self.world.restored(snapshot) in ([known[1]] if known else self.unfinished)


@pytest.mark.parametrize("seed", range(int(os.environ.get("BARD_TEST_SEEDS", "10"))))
def test_every_kept_snapshot_restores_exactly(world, seed):
    rng = random.Random(seed)
    history = History(world, rng)
    world.cache = Path("cache")
    for _ in range(8):
        for _ in range(rng.randrange(1, 14)):
            change(rng)
        if not os.listdir("src"):
            os.mkdir("src/a")
        history.backup()
        for step in rng.sample([history.forget, history.prune, history.lose_cache], 2):
            step()
        assert world.check() == []
    history.verify()
    world.prune()
    history.verify()
    assert world.check(read_data=True) == [] == world.names("retired/", "pending/")
