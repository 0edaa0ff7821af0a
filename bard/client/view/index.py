"""A private copy of the chunk index."""

import sqlite3
import threading
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from bard.archive.cache import open_cache
from bard.archive.index import ChunkIndex
from bard.archive.keys import Keys
from bard.archive.store import ObjectStore, ranges_of
from bard.archive.workers import Workers


class SharedIndex(ChunkIndex):
    """An index for many threads: each public method runs under one lock, but for fetching packs."""

    def __init__(
        self, store: ObjectStore, keys: Keys, db: sqlite3.Connection, workers: Workers
    ) -> None:
        super().__init__(store, keys, db, workers)
        self.serves_ranges = ranges_of(store) is not None
        self._lock = threading.RLock()
        for name, method in vars(ChunkIndex).items():
            if callable(method) and not name.startswith("_") and not name.startswith("fetch_pack"):
                setattr(self, name, partial(self._locked, method))

    def _locked(self, method: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
        with self._lock:
            return method(self, *arguments, **options)


@contextmanager
def open_index(store: ObjectStore, keys: Keys, cache_dir: Path | None) -> Iterator[SharedIndex]:
    """Open a temporary copy of the home's cache.

    One command at a time has the cache itself, and a backup without it would read every file again.
    """
    # Never closed, since a thread that waits for the store may outlive the view.
    copy = sqlite3.connect("", check_same_thread=False)
    with open_cache(cache_dir, keys.cache_name) as cache:
        cache.backup(copy)
    with closing(Workers()) as workers:
        yield SharedIndex(store, keys, copy, workers)
