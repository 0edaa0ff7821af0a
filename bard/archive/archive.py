"""An open archive: a store, the keys to it, and a cache of what it holds."""

import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from bard.archive.cache import open_cache
from bard.archive.index import ChunkIndex
from bard.archive.keys import Keys
from bard.archive.reader import ChunkReader
from bard.archive.records import Snapshot
from bard.archive.snapshots import Snapshots
from bard.archive.store import ObjectStore
from bard.archive.tree import Tree
from bard.archive.workers import Workers


class Archive:
    """One member's snapshots and chunks in an object store. Use it from one thread only."""

    def __init__(
        self, store: ObjectStore, keys: Keys, cache: sqlite3.Connection, workers: Workers
    ) -> None:
        self.store = store
        self.keys = keys
        self.cache = cache
        self.workers = workers
        self.own_folders: list[Path] = []  # the member's home and cache, for backups to leave out
        self.index = ChunkIndex(store, keys, cache, workers)
        self.snapshots = Snapshots(store, keys, workers)

    def reader(self, *, whole: bool = False) -> ChunkReader:
        """Refresh the index, and return a reader of every chunk that is stored by now.

        It fetches only what is read, until that is a lot. One that will read `whole` snapshots
        takes the whole index and whole packs from the start.
        """
        self.index.refresh(lazily=not whole)
        return ChunkReader(self.index, in_parts=not whole)

    def tree(self, snapshot: Snapshot) -> Tree:
        return Tree(snapshot, self.reader().read)

    @contextmanager
    def uncached(self) -> Iterator["Archive"]:
        """The same archive, with an empty cache that is thrown away afterwards."""
        with open_cache(None, "") as cache:
            yield Archive(self.store, self.keys, cache, self.workers)


@contextmanager
def open_archive(
    store: ObjectStore, secret: bytes, cache_dir: Path | None = None
) -> Iterator[Archive]:
    """Open the archive that `secret` unlocks in `store`.

    Without `cache_dir` the cache is temporary, and nothing is left on this machine.
    """
    keys = Keys(secret)
    with open_cache(cache_dir, keys.cache_name) as cache, closing(Workers()) as workers:
        yield Archive(store, keys, cache, workers)
