"""Chunks by id, from whichever pack still has them.

A few chunks are fetched by their ranges. Once much is read, whole packs are cheaper, and a reader
goes over to those for as long as it makes good use of them.
"""

from collections import Counter, OrderedDict, defaultdict
from collections.abc import Iterable
from concurrent.futures import Future
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import islice

from bard.archive.index import ChunkIndex
from bard.archive.pack import Pack
from bard.archive.pack_parts import MOST_REQUESTS, PackParts
from bard.archive.records import IndexedPack, Ref
from bard.archive.workers import IN_FLIGHT, is_damage
from bard.errors import BardError, Malformed, ObjectMissing, ObjectUnreadable

_KEPT_BYTES = 48 << 20
_BYTES_PER_TABLE_ROW = 300
_KEPT_PART_BYTES = 16 << 20
_KEPT_PARTS = 64
_SMALL_PACK_BYTES = 64 << 10  # its header and one box would cost as much
_MUCH_BYTES = 2 << 20  # half a pack
_MOST_WANTED = 1024  # chunks of one pack
_MOST_TABLES = 32  # that guides lead to, before the indexes themselves are fetched


def _weight(pack: Pack) -> int:
    """Estimate the memory that an open pack takes."""
    return pack.size + _BYTES_PER_TABLE_ROW * len(pack.table)


@dataclass
class _Streak:
    """What was read from packs of one kind since a new one was last opened."""

    chunks: int = 0
    size: int = 0
    last: bytes = b""

    def add(self, chunk_id: bytes, size: int) -> None:
        if chunk_id != self.last:
            self.chunks, self.size, self.last = self.chunks + 1, self.size + size, chunk_id

    @property
    def is_long(self) -> bool:
        return self.chunks > 2 and self.size > _MUCH_BYTES  # one short read can span two chunks


class ChunkReader:
    """Reads chunks by id. It caches the packs used last, and fetches a damaged one only once."""

    def __init__(self, index: ChunkIndex, in_parts: bool = False) -> None:
        """Without `in_parts`, it fetches only whole packs."""
        self._index = index
        self._in_parts = in_parts
        self._parts: OrderedDict[str, PackParts] = OrderedDict()
        self._read_in_parts: set[str] = set()
        self._streaks = defaultdict[str, _Streak](_Streak)
        self._coming: dict[str, Future[Pack]] = {}
        self._tables_read = 0
        self._kept: OrderedDict[str, Pack] = OrderedDict()
        self._kept_bytes = 0
        self._damaged: dict[str, BardError] = {}
        self._is_stale = False

    def locate(self, chunk_id: bytes) -> str:
        """The name of a pack that holds the chunk."""
        packs = self._index.packs_with(chunk_id) or self._search(chunk_id)
        if not packs and self._index.rebuild_once():
            packs = self._index.packs_with(chunk_id)
        if not packs and (doubt := self._index.doubt):
            raise ObjectUnreadable(f"A pack that it needs is out of reach: {doubt.cause}.")
        if not packs:
            raise ObjectMissing("A pack that it needs is not in the store.")
        return packs[0]

    def read(self, chunk_id: bytes) -> bytes | memoryview:
        """Return the chunk from any pack that has a sound copy.

        Before giving up it refreshes and rebuilds the index, since a prune may have moved the
        chunk.
        """
        while True:
            self.locate(chunk_id)
            for name in self._index.packs_with(chunk_id):
                try:
                    return self._read_from(name, chunk_id)
                except BardError as error:
                    if not is_damage(error):
                        raise
                    damage = error
            if self._is_stale:
                self._is_stale = False
                self._index.refresh()
            elif not self._index.rebuild_once():
                raise damage

    def read_ahead(self, refs: Iterable[Ref]) -> None:
        """Say which chunks will be read next, in order: some dozens of a file's leaves.

        The first few packs that hold much of them are fetched whole in the background.
        """
        wanted = Counter[str]()
        for ref in refs:
            if ref.id and (packs := self._index.packs_with(ref.id) or self._search(ref.id)):
                wanted[packs[0]] += ref.size
        for name in self._coming.keys() - wanted.keys():
            if self._coming[name].done():
                del self._coming[name]
        for name, size in wanted.items():
            is_known = name in self._kept or name in self._coming or name in self._damaged
            if size > _MUCH_BYTES and not is_known and len(self._coming) < IN_FLIGHT:
                fetch = partial(self._index.fetch_pack, name)
                self._coming[name] = self._index.workers.submit(fetch)

    def parts_for(self, name: str, chunk_ids: Iterable[bytes]) -> PackParts | None:
        """Hand over the parts of a pack, if these chunks are so little of it that ranges pay.

        Their `fetch_wanted` may then run on another thread.
        """
        wanted = list(islice(chunk_ids, _MOST_WANTED * self._in_parts))
        if not 0 < len(wanted) < _MOST_WANTED or self._is_small(name) or name in self._damaged:
            return None
        try:
            parts = self._open_parts(name)
            self._parts.pop(name, None)
            return parts if parts and parts.want(wanted) else None
        except BardError as error:
            if not is_damage(error):
                raise
            return None

    def holds(self, name: str, chunk_id: bytes) -> bool:
        """Whether the chunk can be read from this very pack."""
        try:
            self._pack(name).read(chunk_id)
        except BardError as error:
            if not is_damage(error):
                raise
            return False
        return True

    def note_damage(self, name: str, error: BardError) -> None:
        """Remember that a pack cannot be read, so that it is not fetched again."""
        # A copy, because the error's traceback would keep the pack's bytes alive.
        self._damaged[name] = ObjectUnreadable(str(error))
        # A listed pack that has gone was pruned, and its chunks are in a pack that is new to us.
        self._is_stale |= isinstance(error, ObjectMissing) and name in self._index.sizes

    def _search(self, chunk_id: bytes) -> list[str]:
        """Look for a chunk in what the index has put off, the cheapest way first."""
        index = self._index
        for name in index.likely_packs(chunk_id):
            if self._tables_read >= _MOST_TABLES:
                break
            self._tables_read += 1
            try:
                self._open_parts(name)
            except BardError as error:
                if not is_damage(error):
                    raise
            if packs := index.packs_with(chunk_id):
                return packs
        if self._tables_read < _MOST_TABLES:
            index.load_unguided()
        if not index.packs_with(chunk_id):
            index.load_put_off()
        return index.packs_with(chunk_id)

    def _read_from(self, name: str, chunk_id: bytes) -> bytes | memoryview:
        if not self._in_parts or name in self._damaged:
            return self._pack(name).read(chunk_id)
        kind, chunk = name.partition("/")[0], None
        is_busy = self._streaks[kind].is_long
        if name not in self._kept and name not in self._read_in_parts:
            self._streaks[kind] = _Streak()
        if name not in self._kept and name not in self._coming:
            try:
                with suppress(Malformed):  # The whole pack has the last word.
                    chunk = self._read_part(name, chunk_id, is_busy)
            except BardError as error:
                if is_damage(error):
                    self.note_damage(name, error)
                raise
        if chunk is None:
            self._parts.pop(name, None)
            self._read_in_parts.discard(name)
            chunk = self._pack(name).read(chunk_id)
        self._streaks[kind].add(chunk_id, len(chunk))
        return chunk

    def _read_part(self, name: str, chunk_id: bytes, is_busy: bool) -> bytes | memoryview | None:
        """Read a chunk by its range. None if the whole pack is the better buy."""
        if name not in self._parts and (is_busy or self._is_small(name)):
            return None
        if (parts := self._open_parts(name)) is None:
            return None
        if (is_busy or parts.requests >= MOST_REQUESTS) and not parts.has_fetched(chunk_id):
            return None
        self._read_in_parts.add(name)
        return parts.read(chunk_id)

    def _is_small(self, name: str) -> bool:
        return self._index.sizes.get(name, 0) <= _SMALL_PACK_BYTES

    def _open_parts(self, name: str) -> PackParts | None:
        """The parts of a pack. Its table is fetched too, unless the cache has it."""
        if (parts := self._parts.pop(name, None) or self._index.parts_of(name)) is None:
            return None
        if not parts.has_layout:
            self._index.note_table(IndexedPack(name, parts.read_table()))
        kept = self._parts
        while (
            len(kept) >= _KEPT_PARTS
            or sum(one.held_bytes for one in kept.values()) > _KEPT_PART_BYTES
        ):
            kept.popitem(last=False)
        kept[name] = parts
        return parts

    def _pack(self, name: str) -> Pack:
        if name in self._damaged:
            raise self._damaged[name].with_traceback(None)
        if name in self._kept:
            self._kept.move_to_end(name)
            return self._kept[name]
        try:
            coming = self._coming.pop(name, None)
            pack = self._kept[name] = coming.result() if coming else self._index.fetch_pack(name)
        except BardError as error:
            if is_damage(error):
                self.note_damage(name, error)
            raise
        self._kept_bytes += _weight(pack)
        while self._kept_bytes > _KEPT_BYTES:
            self._kept_bytes -= _weight(self._kept.popitem(last=False)[1])
        return pack
