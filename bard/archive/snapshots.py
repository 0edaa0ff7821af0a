"""Snapshot objects. Their names hold their order, so finding one fetches no other."""

import os
import re
from collections.abc import Collection, Iterator

from bard.archive.keys import Keys
from bard.archive.records import Snapshot
from bard.archive.sealing import open_record, seal_record
from bard.archive.store import ObjectStore, doubt_of
from bard.archive.workers import Workers
from bard.doubt import Doubt
from bard.errors import BardError, ObjectMissing
from bard.text import join_names, printable

PREFIX = "snapshot/"
PENDING = "pending/"
_NAMED_IDS = 5
_NAME = re.compile(r"[0-9]{12}-[0-9a-f]{32}")


def _id_of(name: str) -> str:
    return name.rpartition("-")[2]


def _doubtful_names(doubt: Doubt) -> set[str]:
    """The names of the snapshots, finished or pending, that were found only in part."""
    return set(filter(_NAME.fullmatch, (name.partition("/")[2] for name in doubt.names)))


def doubtful_ids(doubt: Doubt) -> list[str]:
    """The ids of the snapshots, finished or pending, that were found only in part. Oldest first."""
    return [_id_of(name) for name in sorted(_doubtful_names(doubt))]


def doubt_after(name: str, doubt: Doubt) -> Doubt:
    """The part of a doubt that is about snapshots later than this one."""
    return doubt.about(lambda other: other > PREFIX + name)


def describe_doubt(doubt: Doubt) -> str:
    """Word the warning that a newer snapshot may exist, and say who must come back."""
    seen = join_names([one[:8] for one in doubtful_ids(doubt)[-_NAMED_IDS:]])
    found = f" Too little was found of {seen}." if seen else ""
    return f"A newer snapshot may exist: {doubt.cause}.{found} {doubt.remedy}"


class Snapshots:
    """Lists, finds, saves and removes the snapshots in a store, finished or pending.

    A *name* here is `Snapshot.name`: the object's name, less its prefix.
    """

    def __init__(self, store: ObjectStore, keys: Keys, workers: Workers) -> None:
        self._store = store
        self._keys = keys
        self._workers = workers

    def names(self) -> list[str]:
        """The names of the finished snapshots, oldest first."""
        return self._names(PREFIX)

    def doubt(self) -> Doubt:
        """What `names` may lack. Ask before calling `names`: the doubt can clear in between."""
        return doubt_of(self._store, PREFIX)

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
        return self.resolve_with_doubt(wanted)[0]

    def resolve_with_doubt(self, wanted: str) -> tuple[str, Doubt]:
        """Like `resolve`, and for `latest` also the doubt whether a later one exists."""
        if wanted != "latest":
            return self._match(wanted), Doubt()
        names, doubt = self.certain_names()
        return names[0], doubt_after(names[0], doubt)

    def certain_names(self) -> tuple[list[str], Doubt]:
        """The names of the snapshots that were found whole, newest first, and the doubt."""
        doubt = self.doubt()
        if not (names := set(self.names()) - _doubtful_names(doubt)):
            raise self._none_found(doubt)
        return sorted(names, reverse=True), doubt

    def _match(self, wanted: str) -> str:
        """The name of the one snapshot whose id starts with `wanted`.

        One found only in part matches too, so that it can be forgotten and is not called missing.
        """
        doubt = doubt_of(self._store, PENDING, PREFIX)
        if not (names := {*self.names(), *_doubtful_names(doubt)}):
            raise self._none_found(doubt)
        matches = [name for name in names if wanted and _id_of(name).startswith(wanted.lower())]
        if not matches and doubt.is_unbounded:
            raise BardError(
                f'No snapshot "{printable(wanted)}" is within reach: {doubt.cause}. {doubt.remedy}'
            )
        if not matches:
            raise BardError(f'There is no snapshot "{printable(wanted)}"; see `bard snapshots`.')
        if len(matches) > 1:
            raise BardError(f"{len(matches)} snapshots begin with {wanted}; give more of the id.")
        return matches[0]

    def _none_found(self, doubt: Doubt) -> BardError:
        if doubt:
            return BardError(f"No snapshot is within reach: {doubt.cause}. {doubt.remedy}")
        return BardError("There are no snapshots yet; make one with `bard backup PATH`.")

    def find(self, wanted: str) -> Snapshot:
        """Fetch `latest`, or the one snapshot whose id starts with `wanted`."""
        return self.fetch(self.resolve(wanted))

    def next_identity(self) -> tuple[str, int]:
        """An id and a sequence number for a new snapshot, after any that may yet turn up."""
        doubtful = _doubtful_names(doubt_of(self._store, PENDING, PREFIX))
        names = [*doubtful, *self.pending_names(), *self.names()]
        numbers = (int(name.partition("-")[0]) for name in names)
        return os.urandom(16).hex(), max(numbers, default=0) + 1

    def save(self, snapshot: Snapshot, headroom: bool = False) -> None:
        name = PREFIX + snapshot.name
        self._store.put(name, seal_record(self._keys, name, snapshot), headroom)

    def remove(self, name: str) -> None:
        self.drop_pending(name)  # or a prune would finish it again
        self._store.delete(PREFIX + name)

    def save_pending(self, snapshot: Snapshot) -> int:
        """Store a snapshot as pending, the first step of `commit`. Returns the size stored."""
        name = PENDING + snapshot.name
        data = seal_record(self._keys, name, snapshot)
        self._store.put(name, data)
        return len(data)

    def pending_names(self) -> list[str]:
        return self._names(PENDING)

    def each_pending(self, skip: Collection[str]) -> Iterator[tuple[str, Snapshot | BardError]]:
        """Each pending snapshot's name, with the snapshot or the reason why it is unreadable."""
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
