"""Commands that share a store, and can be killed or suspended between any two of its calls."""

import tempfile
import threading
from pathlib import Path

from bard.archive.archive import open_archive
from bard.archive.backup.archiver import backup
from bard.archive.maintenance.check import check
from bard.archive.maintenance.prune import prune
from bard.archive.restore.restorer import restore
from bard.archive.stores.memory import MemoryStore
from bard.errors import BardError
from tests.archive.rig import SECRET, describe


class Killed(BaseException):
    """Passes every handler, as SIGKILL does."""


class Process:
    """One command's view of the store. `events` maps a call's number to what happens before it."""

    def __init__(self, store, events, counted):
        self.calls = 0
        self._store, self._events, self._counted = store, events, counted
        self._lock = threading.Lock()  # All its threads stop together.
        self._is_dead = False

    def __getattr__(self, method):
        def call(*arguments, **options):
            with self._lock:
                if self._is_dead:
                    raise Killed
                if method in self._counted:
                    self.calls += 1
                    try:
                        self._events.pop(self.calls, lambda: None)()
                    except Killed:
                        self._is_dead = True
                        raise
                return getattr(self._store, method)(*arguments, **options)

        return call

    def end(self):
        with self._lock:
            self._is_dead = True


def kill():
    raise Killed


class QuotaStore(MemoryStore):
    """Refuses to hold more than `quota` bytes, plus `headroom` for a caller that asks for it."""

    quota = headroom = 1 << 40

    def used(self):
        return sum(map(len, self.objects.values()))

    def put(self, name, data, headroom=False):
        if self.used() + len(data) > self.quota + headroom * self.headroom:
            raise BardError("Over quota: nothing more fits.")
        super().put(name, data)


class World:
    """Runs commands on one store, in the current folder. A killed command returns None."""

    def __init__(self):
        self.store = QuotaStore()
        self.cache = None

    def run(self, work, events=None, counted=("put", "delete", "list")):
        process = Process(self.store, {} if events is None else events, counted)
        try:
            with open_archive(process, SECRET, self.cache) as archive:
                return work(archive)
        except Killed:
            return None
        finally:
            process.end()

    def backup(self, *arguments, path="src"):
        return self.run(lambda archive: backup(archive, [path]).snapshot, *arguments)

    def prune(self, *arguments, **options):
        options = {"max_unused": 0} | options
        return self.run(lambda archive: prune(archive, **options), *arguments)

    def forget(self, snapshot, *arguments):
        return self.run(lambda archive: archive.snapshots.remove(snapshot.name), *arguments)

    def check(self, **options):
        return self.run(lambda archive: check(archive, **options))

    def snapshots(self):
        return self.run(lambda archive: [one for _, one in archive.snapshots.each()])

    def names(self, *prefixes):
        return sorted(name for name in self.store.objects if name.startswith(prefixes))

    def restored(self, snapshot):
        """What the snapshot holds, read with the secret alone."""
        with (
            open_archive(self.store, SECRET) as archive,
            tempfile.TemporaryDirectory(dir=".") as to,
        ):
            report = restore(archive, snapshot, Path(to))
            assert not report.failed and not report.not_set
            return describe(Path(to, snapshot.sources[0].path.decode()))
