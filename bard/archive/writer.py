"""Chunks on their way into the store: deduplicated, packed, checked and sent."""

import mmap
import os
import time
from collections import deque
from collections.abc import Set
from concurrent.futures import FIRST_COMPLETED, Future, wait
from functools import cache, partial

from bard.archive.index import ChunkIndex
from bard.archive.keys import Keys
from bard.archive.pack import HANDOFF_BYTES, PackBuilder
from bard.archive.records import IndexedPack, Kind
from bard.archive.sealing import compress
from bard.archive.store import MAX_OBJECT_BYTES, ObjectStore
from bard.archive.workers import IN_FLIGHT, Workers
from bard.errors import BardError

_COMMIT_EVERY_SECONDS = 2
_BATCH_BYTES = 1 << 20
_COMPRESSORS = min(4, os.cpu_count() or 1)

_Batch = list[tuple[Kind, bytes, bytes]]  # kind, id, chunk


@cache
def _compressors(process_id: int) -> Workers:
    """Apart from the store's threads, which may all be waiting for a peer. A fork gets its own."""
    return Workers(_COMPRESSORS)


def _compress_all(batch: _Batch) -> list[bytes]:
    return [compress(chunk) for _, _, chunk in batch]


class ChunkWriter:
    """Other threads compress, this one encrypts, and workers check each pack and send it."""

    def __init__(
        self,
        store: ObjectStore,
        keys: Keys,
        index: ChunkIndex,
        workers: Workers,
        headroom: bool = False,
    ) -> None:
        self.stored_bytes = 0
        self.needed_packs: set[str] = set()
        self._headroom = headroom
        self._store = store
        self._keys = keys
        self._index = index
        self._workers = workers
        self._batch: _Batch = []
        self._batch_bytes = 0
        self._compressing: deque[tuple[_Batch, Future[list[bytes]]]] = deque()
        self._filling: dict[Kind, PackBuilder] = {}
        self._sending: dict[Future[int], PackBuilder] = {}
        self._unsent: dict[bytes, str | None] = {}  # by chunk id: its pack, once it is in one
        self._spare_buffers: list[memoryview] = []
        self._committed_at = time.monotonic()

    def adopt_unindexed_packs(self) -> None:
        """Reuse what a killed backup had already sent."""
        for pack in self._index.unindexed_packs():
            self._record(pack)

    def reuse(self, chunk_id: bytes) -> str | bool:
        """The pack that has the chunk, which the backup now depends on; else whether the chunk is
        on its way into one.
        """
        if chunk_id in self._unsent:
            return self._unsent[chunk_id] or True
        if pack := self._index.usable_pack(chunk_id):
            self.needed_packs.add(pack)
        return pack or False

    def reuse_packs(self, packs: Set[str]) -> bool:
        """Whether the backup can depend on all of them. If so, it now does."""
        if packs <= self.needed_packs:
            return True
        if packs <= self._index.sizes.keys() and packs.isdisjoint(self._index.retired):
            self.needed_packs |= packs
            return True
        return False

    def save(self, kind: Kind, chunk: bytes | memoryview) -> bytes:
        """Returns the chunk's id. It is durable after `flush`."""
        chunk_id = self._keys.chunk_id(kind, chunk)
        if not self.reuse(chunk_id):
            self.add(kind, chunk_id, chunk)
        return chunk_id

    def add(self, kind: Kind, chunk_id: bytes, chunk: bytes | memoryview) -> None:
        """Store a chunk, whether or not another pack has it."""
        self._unsent[chunk_id] = None
        if len(chunk) < HANDOFF_BYTES:
            self._pack(kind, chunk_id, bytes(chunk))
            return
        self._batch.append((kind, chunk_id, bytes(chunk)))
        self._batch_bytes += len(chunk)
        if self._batch_bytes >= _BATCH_BYTES:
            self._submit_batch(leave=2 * _COMPRESSORS)

    def poll(self) -> None:
        """Take note of the packs that have arrived, and raise the store's error if one failed."""
        for future in list(filter(Future.done, self._sending)):
            self.stored_bytes += future.result()
            pack = self._sending.pop(future)
            self.needed_packs.add(pack.name)
            self._record(IndexedPack(pack.name, pack.table))
            for packed in pack.table:
                self._unsent.pop(packed.id, None)
            self._spare_buffers.append(pack.buffer)
        if time.monotonic() - self._committed_at > _COMMIT_EVERY_SECONDS:
            self._index.commit()
            self._committed_at = time.monotonic()

    def flush(self) -> None:
        """Store the remaining packs, and then their index."""
        self._submit_batch(leave=0)
        while self._filling:
            self._send(self._filling.popitem()[1])
        self._wait_until_sending(0)
        if self._unsent:
            raise RuntimeError("A pack was dropped before it was stored.")
        self.stored_bytes += self._index.write_batch(self._store, self._headroom)

    def _submit_batch(self, leave: int) -> None:
        if batch := self._batch:
            future = _compressors(os.getpid()).submit(partial(_compress_all, batch))
            self._compressing.append((batch, future))
            self._batch, self._batch_bytes = [], 0
        while len(self._compressing) > leave:
            batch, future = self._compressing.popleft()
            for item, stored in zip(batch, future.result(), strict=True):
                self._pack(*item, stored)
        self.poll()

    def _pack(self, kind: Kind, chunk_id: bytes, chunk: bytes, stored: bytes | None = None) -> None:
        if (pack := self._filling.get(kind)) is None:
            pack = self._filling[kind] = PackBuilder(self._keys, kind, self._take_buffer())
        pack.add(chunk_id, chunk, stored)
        self._unsent[chunk_id] = pack.name
        if pack.full:
            self._send(self._filling.pop(kind))

    def _record(self, pack: IndexedPack) -> None:
        self._index.add(pack)
        if self._index.batch_is_full:
            self.stored_bytes += self._index.write_batch(self._store, self._headroom)

    def _take_buffer(self) -> memoryview:
        # Buffers go round, because faulting in fresh pages costs as much as encrypting them.
        if self._spare_buffers:
            return self._spare_buffers.pop()
        return memoryview(mmap.mmap(-1, MAX_OBJECT_BYTES, flags=mmap.MAP_PRIVATE))

    def _send(self, pack: PackBuilder) -> None:
        self._wait_until_sending(IN_FLIGHT - 1)
        self._sending[self._workers.submit(partial(self._check_and_put, pack))] = pack

    def _check_and_put(self, pack: PackBuilder) -> int:
        data = pack.finish()
        try:
            self._store.put(pack.name, data, self._headroom)
        except OSError as error:  # The walk would take this for one unreadable file.
            raise BardError(f"Backup not saved: the store failed ({error}).") from error
        return len(data)

    def _wait_until_sending(self, at_most: int) -> None:
        self.poll()
        while len(self._sending) > at_most:
            wait(self._sending, return_when=FIRST_COMPLETED)
            self.poll()
