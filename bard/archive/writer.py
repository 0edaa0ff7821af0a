"""Chunks on their way into the store: deduplicated, packed, checked and sent."""

import mmap
import time
from concurrent.futures import FIRST_COMPLETED, Future, wait
from functools import partial

from bard.archive.index import ChunkIndex
from bard.archive.keys import Keys
from bard.archive.pack import PackBuilder
from bard.archive.records import IndexedPack, Kind
from bard.archive.store import MAX_OBJECT_BYTES, ObjectStore
from bard.archive.workers import IN_FLIGHT, Workers
from bard.errors import BardError

_COMMIT_EVERY_SECONDS = 2


class ChunkWriter:
    """Compresses and encrypts on the caller's thread; workers check each pack and send it."""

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
        self._filling: dict[Kind, PackBuilder] = {}
        self._sending: dict[Future[int], PackBuilder] = {}
        self._unsent_ids: set[bytes] = set()
        self._spare_buffers: list[memoryview] = []
        self._committed_at = time.monotonic()

    def adopt_unindexed_packs(self) -> None:
        """Reuse what a killed backup had already sent."""
        for pack in self._index.unindexed_packs():
            self._record(pack)

    def reuse(self, chunk_id: bytes) -> bool:
        """Whether the chunk is stored or on its way. If so, the backup now depends on it."""
        if chunk_id in self._unsent_ids:
            return True
        if pack := self._index.usable_pack(chunk_id):
            self.needed_packs.add(pack)
        return pack is not None

    def save(self, kind: Kind, chunk: bytes | memoryview) -> bytes:
        """Returns the chunk's id. It is durable after `flush`."""
        chunk_id = self._keys.chunk_id(kind, chunk)
        if not self.reuse(chunk_id):
            self.add(kind, chunk_id, chunk)
        return chunk_id

    def add(self, kind: Kind, chunk_id: bytes, chunk: bytes | memoryview) -> None:
        """Store a chunk, whether or not another pack has it."""
        if kind not in self._filling:
            self._filling[kind] = PackBuilder(self._keys, kind, self._take_buffer())
        self._filling[kind].add(chunk_id, chunk)
        self._unsent_ids.add(chunk_id)
        if self._filling[kind].full:
            self._send(self._filling.pop(kind))

    def poll(self) -> None:
        """Take note of the packs that have arrived, and raise the store's error if one failed."""
        for future in [future for future in self._sending if future.done()]:
            self.stored_bytes += future.result()
            pack = self._sending.pop(future)
            self.needed_packs.add(pack.name)
            self._record(IndexedPack(pack.name, pack.table))
            self._unsent_ids.difference_update(packed.id for packed in pack.table)
            self._spare_buffers.append(pack.buffer)
        if time.monotonic() - self._committed_at > _COMMIT_EVERY_SECONDS:
            self._index.commit()
            self._committed_at = time.monotonic()

    def flush(self) -> None:
        """Store the remaining packs, and then their index."""
        while self._filling:
            self._send(self._filling.popitem()[1])
        self._wait_until_sending(0)
        if self._unsent_ids:
            raise RuntimeError("A pack was dropped before it was stored.")
        self.stored_bytes += self._index.write_batch(self._store, self._headroom)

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
