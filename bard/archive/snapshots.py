"""Snapshot objects. Their names hold their order, so finding one fetches no other."""

import os
import re
from collections.abc import Collection, Iterator

from bard.archive.keys import Keys
from bard.archive.records import Snapshot
from bard.archive.sealing import open_record, seal_record
from bard.archive.store import ObjectStore
from bard.archive.workers import Workers
from bard.errors import BardError, ObjectMissing
from bard.text import printable

PREFIX = "snapshot/"
PENDING = "pending/"
_NAME = re.compile(r"[0-9]{12}-[0-9a-f]{32}")


def _id_of(name: str) -> str:
    return name.rpartition("-")[2]


class Snapshots:
    """A *name* here is `Snapshot.name`: the object's, less its prefix."""

    def __init__(self, store: ObjectStore, keys: Keys, workers: Workers) -> None:
        self._store = store
        self._keys = keys
        self._workers = workers

    def names(self) -> list[str]:
        """Oldest first."""
        return self._names(PREFIX)

    def fetch(self, name: str) -> Snapshot:
        return self._fetch(PREFIX + name)

    def each(self, *, newest_first: bool = False) -> Iterator[tuple[str, Snapshot | BardError]]:
        """Every snapshot's id, with the snapshot or the reason why it cannot be read."""
        names = sorted(self.names(), reverse=newest_first)
        for name, snapshot in self._workers.fetch_each(self.fetch, names):
            if not isinstance(snapshot, ObjectMissing):  # forgotten since the listing
                yield _id_of(name), snapshot

    def resolve(self, wanted: str) -> str:
        """The name of `latest`, or of the one snapshot whose id starts with `wanted`."""
        names = self.names()
        if not names:
            raise BardError("There are no snapshots yet; make one with `bard backup PATH`.")
        if wanted == "latest":
            return names[-1]
        matches = [name for name in names if wanted and _id_of(name).startswith(wanted.lower())]
        if not matches:
            raise BardError(f'There is no snapshot "{printable(wanted)}"; see `bard snapshots`.')
        if len(matches) > 1:
            raise BardError(f"{len(matches)} snapshots begin with {wanted}; give more of the id.")
        return matches[0]

    def find(self, wanted: str) -> Snapshot:
        return self.fetch(self.resolve(wanted))

    def next_identity(self) -> tuple[str, int]:
        """An id and a sequence number for a new snapshot."""
        numbers = (int(name.partition("-")[0]) for name in self.pending_names() + self.names())
        return os.urandom(16).hex(), max(numbers, default=0) + 1

    def save(self, snapshot: Snapshot, headroom: bool = False) -> None:
        name = PREFIX + snapshot.name
        self._store.put(name, seal_record(self._keys, name, snapshot), headroom)

    def remove(self, name: str) -> None:
        self.drop_pending(name)  # or a prune would finish it again
        self._store.delete(PREFIX + name)

    def save_pending(self, snapshot: Snapshot) -> int:
        """Returns the size stored."""
        name = PENDING + snapshot.name
        data = seal_record(self._keys, name, snapshot)
        self._store.put(name, data)
        return len(data)

    def pending_names(self) -> list[str]:
        return self._names(PENDING)

    def each_pending(self, skip: Collection[str]) -> Iterator[tuple[str, Snapshot | BardError]]:
        names = [PENDING + name for name in self.pending_names() if name not in skip]
        for name, snapshot in self._workers.fetch_each(self._fetch, names):
            if not isinstance(snapshot, ObjectMissing):
                yield name.removeprefix(PENDING), snapshot

    def drop_pending(self, name: str) -> None:
        self._store.delete(PENDING + name)

    def _names(self, prefix: str) -> list[str]:
        names = (item.name.removeprefix(prefix) for item in self._store.list(prefix))
        return sorted(filter(_NAME.fullmatch, names))

    def _fetch(self, name: str) -> Snapshot:
        return open_record(self._keys, name, self._store.get(name), Snapshot)
