"""Chunks on their way into the store: deduplicated, packed, checked and sent."""

import mmap
import os
import time
from collections import deque
from collections.abc import Sequence, Set
from concurrent.futures import FIRST_COMPLETED, Future, wait
from functools import cache, cached_property, partial

from bard.archive.compression import HANDOFF_BYTES, compress, looks_random
from bard.archive.index import ChunkIndex
from bard.archive.keys import Keys
from bard.archive.pack import PackBuilder
from bard.archive.records import MAX_CHUNK_BYTES, VERSION, IndexedPack, Kind, Ref
from bard.archive.sealing import AES_VERSION
from bard.archive.store import MAX_OBJECT_BYTES, ObjectStore, readers_version
from bard.archive.workers import IN_FLIGHT, Workers
from bard.errors import BardError
from bard.system.processes import has_aes_instructions

_COMMIT_EVERY_SECONDS = 2
_BATCH_BYTES = 1 << 20
_FAST_BYTES_PER_S, _LEAST_FAST_BYTES = 25 << 20, 32 << 20
_LARGE_IN_FLIGHT = 4  # as many bytes as `IN_FLIGHT` packs of the usual size
_MANY_CHUNKS = 1024
_COMPRESSORS = min(4, os.cpu_count() or 1)

_Batch = list[tuple[Kind, bytes, bytes]]  # kind, id, chunk


@cache
def _compressors(process_id: int) -> Workers:
    """Return this process's pool for compression. A fork gets its own.

    It is apart from the store's threads, which may all be waiting for a peer.
    """
    return Workers(_COMPRESSORS)


def _compress_all(batch: _Batch) -> list[bytes]:
    return [compress(chunk) for _, _, chunk in batch]


class ChunkWriter:
    """Stores chunks in packs, and notes in `needed_packs` which packs they are in.

    Other threads compress, the calling one encrypts, and workers check each pack and send it.
    """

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
        self.keys = keys
        self._index = index
        self._workers = workers
        self._batch: _Batch = []
        self._batch_bytes = 0
        self._compressing: deque[tuple[_Batch, Future[list[bytes]]]] = deque()
        self._filling: dict[Kind, PackBuilder] = {}
        self._sending: dict[Future[int], PackBuilder] = {}
        self._unsent: dict[bytes, str | None] = {}  # by chunk id: its pack, once it is in one
        self._spare_buffers: list[memoryview] = []
        self._began_at = self._committed_at = time.monotonic()

    def adopt_unindexed_packs(self) -> None:
        """Reuse what a killed backup had already sent."""
        for pack in self._index.unindexed_packs():
            self._record(pack)

    def reuse(self, chunk_id: bytes) -> str | bool:
        """Depend on an existing copy of the chunk, if there is one.

        Returns the name of its pack, True if it is queued but in no pack yet, or False if it must
        be stored.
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
        """Store a chunk unless a usable pack has it, and return its id. Durable after `flush`."""
        chunk_id = self.keys.chunk_id(kind, chunk)
        if not self.reuse(chunk_id):
            self.add(kind, chunk_id, chunk)
        return chunk_id

    def save_small(self, chunks: Sequence[tuple[Ref, bytes]]) -> list[str | None]:
        """`save` for many data chunks. Those below `HANDOFF_BYTES` come compressed.

        Returns for each the name of its pack, if it is in one yet.
        """
        unsent, packs = self._unsent, list[str | None]()
        ids = [ref.id or b"" for ref, _ in chunks]
        # One that is unsent now may have moved to the index by its turn.
        found: dict[bytes, str | None] = {**self._index.usable_packs(ids)}
        self.needed_packs.update(filter(None, found.values()))
        found.update((one, unsent[one]) for one in unsent.keys() & ids)
        for chunk_id, (ref, data) in zip(ids, chunks, strict=True):
            if chunk_id in found:
                pass
            elif ref.size < HANDOFF_BYTES:
                found[chunk_id] = self._pack(Kind.DATA, chunk_id, ref.size, data)
            else:
                found[chunk_id] = None
                self.add(Kind.DATA, chunk_id, data)
            packs.append(found[chunk_id])
        self.poll()
        return packs

    def add(self, kind: Kind, chunk_id: bytes, chunk: bytes | memoryview) -> None:
        """Store a chunk, whether or not another pack has it."""
        if len(chunk) > MAX_CHUNK_BYTES:
            raise ValueError(f"A chunk of {len(chunk)} bytes does not fit the format.")
        self._unsent[chunk_id] = None
        if len(chunk) < HANDOFF_BYTES:
            self._pack(kind, chunk_id, len(chunk), compress(bytes(chunk)))
            return
        if looks_random(chunk):
            self._pack(kind, chunk_id, len(chunk), chunk)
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
        """Start compressing the batch, and pack all but the last `leave` batches under way."""
        if batch := self._batch:
            future = _compressors(os.getpid()).submit(partial(_compress_all, batch))
            self._compressing.append((batch, future))
            self._batch, self._batch_bytes = [], 0
        while len(self._compressing) > leave:
            batch, future = self._compressing.popleft()
            for (kind, chunk_id, chunk), stored in zip(batch, future.result(), strict=True):
                self._pack(kind, chunk_id, len(chunk), stored)
        self.poll()

    def _pack(self, kind: Kind, chunk_id: bytes, size: int, stored: bytes | memoryview) -> str:
        if kind in self._filling and not self._filling[kind].has_room_for(len(stored)):
            self._send(self._filling.pop(kind))
        if (pack := self._filling.get(kind)) is None:
            version = self._data_version if kind is Kind.DATA else VERSION
            pack = self._filling[kind] = PackBuilder(self.keys, kind, self._take_buffer(), version)
            pack.is_large = kind is Kind.DATA and self._is_store_fast()
        pack.add_stored(chunk_id, size, stored)
        self._unsent[chunk_id] = pack.name
        if pack.full:
            self._send(self._filling.pop(kind))
        return pack.name

    def _is_store_fast(self) -> bool:
        """Whether the work for each object sets the pace, so that larger ones pay.

        A slow line keeps small ones, which lose less to an interruption or a time limit.
        """
        expected = _FAST_BYTES_PER_S * (time.monotonic() - self._began_at)
        return self.stored_bytes >= max(_LEAST_FAST_BYTES, expected)

    @cached_property
    def _data_version(self) -> int:
        is_aes = has_aes_instructions() and readers_version(self._store) >= AES_VERSION
        return AES_VERSION if is_aes else VERSION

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
        self._wait_until_sending((_LARGE_IN_FLIGHT if pack.is_large else IN_FLIGHT) - 1)
        # Two threads at small chunks would spend their time on passing the interpreter's lock.
        checked = pack.finish() if len(pack.table) > _MANY_CHUNKS else None
        self._sending[self._workers.submit(partial(self._check_and_put, pack, checked))] = pack

    def _check_and_put(self, pack: PackBuilder, checked: memoryview | None) -> int:
        data = checked or pack.finish()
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
