"""Chunks by id, for many threads at once, from a cache of bounded size.

A chunk is fetched alone, by its range, unless much of its pack is wanted.
"""

import math
import threading
import time
from collections import defaultdict
from collections.abc import Iterable
from contextlib import suppress
from functools import partial

from bard.archive.pack import FULL_BYTES, Pack
from bard.archive.reader import ChunkReader
from bard.archive.workers import is_damage
from bard.client.view.index import SharedIndex
from bard.client.view.jobs import Jobs, NoAnswer
from bard.client.view.recent import Recent
from bard.errors import BardError, Malformed, ObjectUnreadable

Chunk = bytes | memoryview

PACK_CACHE_BYTES = 64 << 20
CHUNK_CACHE_BYTES = 24 << 20
FAILURE_KEPT_S = 3.0  # the kernel asks again at once for what failed, page by page
_BYTES_PER_ROW = 400
_ONE_READ_BYTES = 16 << 10  # a smaller chunk is read at one go, and not worth keeping decoded
_SMALL_PACK_BYTES = 128 << 10
_USUAL_PACK_BYTES = FULL_BYTES * 3 // 2  # at most; a backup on a fast line makes larger ones
_TIMED_BYTES = 128 << 10  # fewer say little of the line
_MOST_SINGLES = 8  # chunks of one pack; their round trips then cost more than all of it
_LEAST_SHARE = 4  # a pack is read ahead whole if one part in so many is wanted
_FAST_SHARE = 1 / 6  # of a read's time limit, in which a fast line brings a pack
_MOST_PACKS_BY_GUIDE = 16  # each costs round trips to find, so then the whole index is fetched


class Chunks:
    """Fetches and checks chunks. One that is slow or lost holds up only those who want it."""

    def __init__(self, index: SharedIndex, jobs: Jobs) -> None:
        self._index = index
        self._jobs = jobs
        self._keeping = threading.Lock()
        self._decoding = threading.Lock()
        self._packs = Recent[str, Pack](PACK_CACHE_BYTES)
        self._holders: dict[bytes, Pack] = {}  # by chunk, for the packs in `_packs`
        self._chunks = Recent[bytes, Chunk](CHUNK_CACHE_BYTES)
        self._singles = Recent[str, int](1024)  # by pack: how many chunks were fetched alone
        self._failures = Recent[bytes | str, tuple[float, BardError]](4096)  # by chunk or pack
        self._whole_packs = 0
        self._has_met_damage = False
        self._is_line_fast = False
        self._chunk_s_per_byte = math.inf  # for the last ones that were fetched alone
        self._untimed = (0.0, 0)  # the seconds and bytes of those since

    def read(self, chunk_id: bytes) -> Chunk:
        if (chunk := self._cached(chunk_id)) is not None:
            return chunk
        self._raise_if_failed(chunk_id)
        try:
            return self._fetch(chunk_id)
        except BardError as error:
            self._note_failure(chunk_id, error)
            self._has_met_damage |= is_damage(error)
            raise

    def prefetch(self, wanted: Iterable[tuple[bytes, int]]) -> None:
        """Begin to fetch these chunks, each given with the bytes around it that are wanted too.

        It may wait for the index, so call it from a job.
        """
        by_pack = defaultdict[str, dict[bytes, int]](dict)
        start = partial(self._jobs.start, is_urgent=False)
        is_last_partial = False
        for chunk_id, size in wanted:
            if pack := self._holders.get(chunk_id):
                self._packs.get(pack.name)  # keeps it
            elif self._chunks.get(chunk_id) is None:
                sizes = by_pack[name := self._locate(chunk_id)]
                sizes[chunk_id] = size
                pack_bytes = self._index.sizes.get(name, 0) * self._index.serves_ranges
                is_last_partial = sum(sizes.values()) * _LEAST_SHARE < pack_bytes
                if not is_last_partial and not self._would_come_late(name):
                    start(name, partial(self._fetch_pack, name))
                    if not self._is_line_fast:  # Several at once might all come too late.
                        break
        if is_last_partial:
            by_pack.popitem()  # The next look ahead may want all of it.
        for name, sizes in by_pack.items():
            if not self._jobs.running(name) and not self._failures.get(name):
                for chunk_id in sizes:
                    start(chunk_id, partial(self._fetch_alone, chunk_id))

    def _cached(self, chunk_id: bytes) -> Chunk | None:
        if (chunk := self._chunks.get(chunk_id)) is not None:
            return chunk
        if (pack := self._holders.get(chunk_id)) is None:
            return None
        # The kernel asks for several parts of a chunk at once. Another pack may have a sound copy.
        with self._decoding, suppress(Malformed):
            if (chunk := self._chunks.get(chunk_id)) is None:
                chunk = pack.read(chunk_id)
                if len(chunk) > _ONE_READ_BYTES:
                    self._chunks.put(chunk_id, chunk, len(chunk))
        return chunk

    def _fetch(self, chunk_id: bytes) -> Chunk:
        run = self._jobs.run
        name = run(("locate", chunk_id), partial(self._locate, chunk_id))
        if not self._jobs.running(chunk_id) and self._is_wanted_whole(name):
            try:
                run(name, partial(self._fetch_pack, name))
            except BardError as error:
                if not is_damage(error):
                    raise
        chunk = self._cached(chunk_id)
        return run(chunk_id, partial(self._fetch_alone, chunk_id)) if chunk is None else chunk

    def _locate(self, chunk_id: bytes) -> str:
        if names := self._index.packs_with(chunk_id):
            return names[0]
        if self._has_met_damage:  # A pack that was out of reach may be listed by now.
            self._has_met_damage = False
            self._index.refresh(lazily=True)
        if self._whole_packs >= _MOST_PACKS_BY_GUIDE:
            self._index.load_put_off()
        return ChunkReader(self._index, in_parts=True).locate(chunk_id)

    def _is_wanted_whole(self, name: str) -> bool:
        """Count one more chunk that is wanted from a pack."""
        singles = self._singles.get(name) or 0
        is_small = self._index.sizes.get(name, 0) <= _SMALL_PACK_BYTES
        is_whole = is_small or singles >= _MOST_SINGLES or bool(self._jobs.running(name))
        self._singles.put(name, 0 if is_whole else singles + 1)
        return (is_whole and not self._would_come_late(name)) or not self._index.serves_ranges

    def _would_come_late(self, name: str) -> bool:
        """Whether a pack is too large for this line to bring within a read's time limit."""
        size = self._index.sizes.get(name, 0)
        if size <= _USUAL_PACK_BYTES or self._is_line_fast or not self._index.serves_ranges:
            return False
        return size * self._chunk_s_per_byte > self._jobs.patience_s / 2

    def _fetch_alone(self, chunk_id: bytes) -> Chunk:
        """Fetch a chunk from any pack that has a sound copy, also after a prune has moved it."""
        if (chunk := self._cached(chunk_id)) is None:
            started_s = time.monotonic()
            chunk = ChunkReader(self._index, in_parts=True).read(chunk_id)
            self._time_line(time.monotonic() - started_s, len(chunk))
            self._chunks.put(chunk_id, chunk, len(chunk) + _BYTES_PER_ROW)
        return chunk

    def _time_line(self, seconds: float, size: int) -> None:
        with self._keeping:
            if size < _TIMED_BYTES:
                seconds, size = seconds + self._untimed[0], size + self._untimed[1]
            self._untimed = (seconds, size) if size < _TIMED_BYTES else (0.0, 0)
            if size >= _TIMED_BYTES:
                self._chunk_s_per_byte = seconds / size

    def _fetch_pack(self, name: str) -> None:
        if self._packs.get(name):
            return
        self._raise_if_failed(name)
        started_s = time.monotonic()
        try:
            pack = self._index.fetch_pack_to_read(name)
        except BardError as error:
            self._note_failure(name, error)
            raise
        if pack.size >= FULL_BYTES // 2:
            self._is_line_fast = time.monotonic() - started_s < self._jobs.patience_s * _FAST_SHARE
        with self._keeping:
            self._whole_packs += 1
            for dropped in self._packs.put(
                name, pack, pack.size + _BYTES_PER_ROW * len(pack.table)
            ):
                for packed in dropped.table:
                    if self._holders.get(packed.id) is dropped:
                        del self._holders[packed.id]
            self._holders.update((packed.id, pack) for packed in pack.table)

    def _note_failure(self, key: bytes | str, error: BardError) -> None:
        # A copy, because the error's traceback would keep a pack's bytes alive.
        kind = ObjectUnreadable if is_damage(error) else NoAnswer
        self._failures.put(key, (time.monotonic() + FAILURE_KEPT_S, kind(str(error))))

    def _raise_if_failed(self, key: bytes | str) -> None:
        if (failure := self._failures.get(key)) and time.monotonic() < failure[0]:
            raise type(failure[1])(str(failure[1]))
