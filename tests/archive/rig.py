"""A source folder, a store that records its calls, and ways to compare trees."""

import os
import random
import stat
import time
from contextlib import contextmanager
from pathlib import Path

from bard.archive.archive import open_archive
from bard.archive.backup import BackupOptions, backup
from bard.archive.folder_store import FolderStore
from bard.archive.report import Observer
from bard.archive.restore import restore

SECRET = bytes(range(32))
MIB = 1 << 20
NOBODY = 65534


def noise(size, seed=0):
    return random.Random(seed).randbytes(size)


def let_times_settle():
    """The file cache distrusts a file that changed within a clock tick of being read."""
    time.sleep(0.03)


@contextmanager
def unprivileged():
    """Root ignores permissions, so it acts as another user on the current folder."""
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


class Heard(Observer):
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
    """Lives in the current folder: `src`, `store`, `cache`, and `out` after a restore."""

    def __init__(self):
        self.store = RecordingStore(Path("store"))
        self.cache = Path("cache")
        self.heard = Heard()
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
            return backup(archive, paths or ["src"], BackupOptions(**options), self.heard)

    def restore(self, *include, snapshot="latest", target="out", overwrite="always"):
        self.store.gets.clear()
        with self.open() as archive:
            chosen = archive.snapshots.find(snapshot)
            return restore(archive, chosen, Path(target), include, self.heard, overwrite)

    def entries(self, *paths):
        with self.open() as archive:
            return dict(archive.tree(archive.snapshots.find("latest")).walk(paths))

    def assert_restores(self):
        report = self.restore()
        assert not report.failed and not report.not_set, (self.heard.problems, report)
        assert describe("out/src") == describe("src")
