"""A source folder, a store that records its calls, and ways to compare trees."""

import os
import random
import stat
import time
from contextlib import contextmanager
from pathlib import Path

from bard.archive.archive import open_archive
from bard.archive.backup.archiver import BackupOptions, backup
from bard.archive.report import Observer
from bard.archive.restore.restorer import restore
from bard.archive.stores.folder import FolderStore

SECRET = bytes(range(32))
MIB = 1 << 20
BLOCK = 32 << 10
NOBODY = 65534


def noise(size, seed=0):
    return random.Random(seed).randbytes(size)


def let_times_settle():
    """Sleep past a clock tick: the file cache distrusts a file read within one of its change."""
    time.sleep(0.03)


@contextmanager
def unprivileged():
    """Act as an ordinary user who owns the current folder, since root ignores permissions."""
    if os.geteuid() != 0:
        yield
        return
    for folder, folders, files in os.walk("."):
        for name in [".", *folders, *files]:
            os.lchown(os.path.join(folder, name), NOBODY, NOBODY)
    os.setegid(NOBODY)
    os.seteuid(NOBODY)
    try:
        yield
    finally:
        os.seteuid(0)
        os.setegid(0)


def describe(root):
    """Everything below `root` that a restore must bring back."""
    root, found = os.fsencode(root), {}
    for folder, folders, files in os.walk(root):
        for name in folders + files:
            path = os.path.join(folder, name)
            status = os.lstat(path)
            if stat.S_ISREG(status.st_mode):
                content = Path(os.fsdecode(path)).read_bytes()
            else:
                content = os.readlink(path) if stat.S_ISLNK(status.st_mode) else status.st_rdev
            xattrs = {
                key: os.getxattr(path, key, follow_symlinks=False)
                for key in os.listxattr(path, follow_symlinks=False)
            }
            owner = status.st_uid, status.st_gid
            found[path[len(root) + 1 :]] = (
                status.st_mode,
                status.st_mtime_ns,
                owner,
                status.st_nlink,
                xattrs,
                content,
            )
    return found


class RecordingStore(FolderStore):
    """Records the names put and fetched, and calls a hook before each."""

    def __init__(self, folder):
        super().__init__(folder)
        self.puts, self.gets = [], []
        self.before_put = self.before_get = lambda name: None

    def put(self, name, data, headroom=False):
        self.before_put(name)
        super().put(name, data)
        self.puts.append(name)

    def get(self, name):
        self.before_get(name)
        self.gets.append(name)
        return super().get(name)

    def names(self, prefix):
        return [item.name for item in self.list(prefix)]

    def data_gets(self):
        return [name for name in self.gets if name.startswith("data/")]


class RangedStore(RecordingStore):
    """Also serves ranges, in whole blocks as a node does, and counts the bytes that it gives."""

    def __init__(self, folder):
        super().__init__(folder)
        self.ranges, self.sizes = [], []

    def get(self, name):
        self.sizes.append(len(data := super().get(name)))
        return data

    def get_range(self, name, start, stop):
        start, stop = start - start % BLOCK, stop + -stop % BLOCK
        self.sizes.append(len(data := FolderStore.get(self, name)[start:stop]))
        self.ranges.append(name)
        return start, data

    def forget_calls(self):
        self.gets, self.ranges, self.sizes = [], [], []


class RecordingObserver(Observer):
    """Keeps the notices and problems of a run."""

    def __init__(self):
        self.notices, self.problems = [], {}
        self.on_advance = lambda: None

    def advance(self, size):
        self.on_advance()

    def notice(self, message):
        self.notices.append(message)

    def problem(self, path, reason):
        self.problems[path] = reason


class Rig:
    """Backs up and restores in the current folder: `src`, `store`, `cache`, and then `out`."""

    def __init__(self):
        self.store = RecordingStore(Path("store"))
        self.cache = Path("cache")
        self.observer = RecordingObserver()
        Path("src").mkdir()

    def write(self, name, content=b"content"):
        path = Path("src", os.fsdecode(name))
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content)
        return path

    def open(self):
        return open_archive(self.store, SECRET, self.cache)

    def backup(self, *paths, own_folders=(), **options):
        with self.open() as archive:
            archive.own_folders = own_folders
            return backup(archive, paths or ["src"], BackupOptions(**options), self.observer)

    def restore(self, *include, snapshot="latest", target="out", overwrite="always"):
        self.store.gets.clear()
        with self.open() as archive:
            chosen = archive.snapshots.find(snapshot)
            return restore(archive, chosen, Path(target), include, self.observer, overwrite)

    def entries(self, *paths):
        with self.open() as archive:
            return dict(archive.tree(archive.snapshots.find("latest")).walk(paths))

    def assert_restores(self):
        report = self.restore()
        assert not report.failed and not report.not_set, (self.observer.problems, report)
        assert describe("out/src") == describe("src")
