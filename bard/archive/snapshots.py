"""Snapshot objects. Their names hold their order, so finding one fetches no other."""

import os
import re
from collections.abc import Iterator

from bard.archive.keys import Keys
from bard.archive.records import Snapshot
from bard.archive.sealing import open_record, seal_record
from bard.archive.store import ObjectStore
from bard.archive.workers import Workers
from bard.errors import BardError
from bard.text import printable

PREFIX = "snapshot/"
_NAME = re.compile(PREFIX + r"([0-9]{12})-([0-9a-f]{32})")


def _id_of(name: str) -> str:
    return name.rpartition("-")[2]


class Snapshots:
    def __init__(self, store: ObjectStore, keys: Keys, workers: Workers) -> None:
        self._store = store
        self._keys = keys
        self._workers = workers

    def each(self, *, newest_first: bool = False) -> Iterator[tuple[str, Snapshot | BardError]]:
        """Every snapshot's id, with the snapshot or the reason why it cannot be read."""
        names = sorted(self._names(), reverse=newest_first)
        for name, snapshot in self._workers.fetch_each(self._fetch, names):
            yield _id_of(name), snapshot

    def find(self, wanted: str) -> Snapshot:
        """`wanted` is `latest` or the start of an id."""
        names = self._names()
        if not names:
            raise BardError("There are no snapshots yet; make one with `bard backup PATH`.")
        if wanted == "latest":
            return self._fetch(max(names))
        matches = [name for name in names if wanted and _id_of(name).startswith(wanted.lower())]
        if not matches:
            raise BardError(f'There is no snapshot "{printable(wanted)}"; see `bard snapshots`.')
        if len(matches) > 1:
            raise BardError(f"{len(matches)} snapshots begin with {wanted}; give more of the id.")
        return self._fetch(matches[0])

    def next_identity(self) -> tuple[str, int]:
        """An id and a sequence number for a new snapshot."""
        numbers = (int(name.removeprefix(PREFIX).partition("-")[0]) for name in self._names())
        return os.urandom(16).hex(), max(numbers, default=0) + 1

    def save(self, snapshot: Snapshot) -> int:
        """Returns the size stored."""
        name = f"{PREFIX}{snapshot.sequence:012d}-{snapshot.id}"
        data = seal_record(self._keys, name, snapshot)
        self._store.put(name, data)
        return len(data)

    def _names(self) -> list[str]:
        return [item.name for item in self._store.list(PREFIX) if _NAME.fullmatch(item.name)]

    def _fetch(self, name: str) -> Snapshot:
        return open_record(self._keys, name, self._store.get(name), Snapshot)
