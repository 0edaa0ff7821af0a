"""Chunks by id, from whichever pack still has them."""

from collections import OrderedDict

from bard.archive.index import ChunkIndex
from bard.archive.pack import Pack
from bard.archive.workers import is_damage
from bard.errors import BardError, ObjectMissing, ObjectUnreadable

_KEPT_BYTES = 48 << 20
_BYTES_PER_TABLE_ROW = 300


def _weight(pack: Pack) -> int:
    return pack.size + _BYTES_PER_TABLE_ROW * len(pack.table)


class ChunkReader:
    """Keeps the packs that it used last, and asks for a damaged one only once."""

    def __init__(self, index: ChunkIndex) -> None:
        self._index = index
        self._kept: OrderedDict[str, Pack] = OrderedDict()
        self._kept_bytes = 0
        self._damaged: dict[str, BardError] = {}
        self._is_stale = False

    def locate(self, chunk_id: bytes) -> str:
        """The name of a pack that holds the chunk."""
        packs = self._index.packs_with(chunk_id)
        if not packs and self._index.rebuild_once():
            packs = self._index.packs_with(chunk_id)
        if not packs:
            raise ObjectMissing("A pack that it needs is not in the store.")
        return packs[0]

    def read(self, chunk_id: bytes) -> bytes | memoryview:
        while True:
            self.locate(chunk_id)
            for name in self._index.packs_with(chunk_id):
                try:
                    return self._pack(name).read(chunk_id)
                except BardError as error:
                    if not is_damage(error):
                        raise
                    damage = error
            if self._is_stale:
                self._is_stale = False
                self._index.refresh()
            elif not self._index.rebuild_once():
                raise damage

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
        # A copy, because the error's traceback would keep the pack's bytes alive.
        self._damaged[name] = ObjectUnreadable(str(error))
        # A listed pack that has gone was pruned, and its chunks are in a pack that is new to us.
        self._is_stale |= isinstance(error, ObjectMissing) and name in self._index.sizes

    def _pack(self, name: str) -> Pack:
        if name in self._damaged:
            raise self._damaged[name].with_traceback(None)
        if name in self._kept:
            self._kept.move_to_end(name)
            return self._kept[name]
        try:
            pack = self._kept[name] = self._index.fetch_pack(name)
        except BardError as error:
            if is_damage(error):
                self.note_damage(name, error)
            raise
        self._kept_bytes += _weight(pack)
        while self._kept_bytes > _KEPT_BYTES:
            self._kept_bytes -= _weight(self._kept.popitem(last=False)[1])
        return pack
