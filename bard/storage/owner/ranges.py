"""Reads a stretch of an object from the Merkle leaves that hold it.

A leaf is asked for exactly as in a challenge, so every storer of every version serves it, and a
false one is a proof against its storer. The code works byte by byte: a stretch of a data shard
follows from the same stretch of any k shards.
"""

import asyncio
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from bard.storage.owner import coding as codes
from bard.storage.owner import reed_solomon
from bard.storage.owner.catalogue import Coding, PlacedShard
from bard.storage.owner.remote_shards import RemoteShards
from bard.storage.owner.storer_client import Unanswered
from bard.wire.merkle import LEAF_BYTES

_HEDGE_S = 1.0
_LEAVES_PER_HEDGE = 8
_PASSED_OVER_S = 60.0


class _Part(NamedTuple):
    """Some leaves of one data shard."""

    place: int
    leaves: range


class RangeReader:
    """Fetches leaves from the holder of a data shard, or else from k other holders."""

    def __init__(self, remote_shards: RemoteShards, is_reachable: Callable[[str], bool]) -> None:
        self._remote_shards = remote_shards
        self._is_reachable = is_reachable
        self._slow_until_s: dict[str, float] = {}

    async def read(
        self, coding: Coding, known: Sequence[PlacedShard], start: int, stop: int
    ) -> tuple[int, bytes] | None:
        """A stretch that covers `start` to `stop`, and its offset. `known` has the best first.

        None if leaves do not give it, or would cost about as much as the whole object.
        """
        shard_bytes = codes.coded_size(coding.size, coding.k, 1)
        each = -(-coding.size // coding.k)
        head = shard_bytes - each
        known = [one for one in known if one.confirmed and one.shard.size == shard_bytes]
        known.sort(key=lambda one: not self._is_prompt(one.storer))
        parts = list(_parts(start, stop, each, head))
        direct = {one.place for one in known if self._is_prompt(one.storer)}
        leaves = sum(len(one.leaves) * (1 if one.place in direct else coding.k) for one in parts)
        if leaves * LEAF_BYTES >= coding.size * 3 // 4:
            return None
        tasks = [asyncio.create_task(self._read_part(coding.k, known, one)) for one in parts]
        try:
            blocks = [await task for task in tasks]
        finally:
            for task in tasks:
                task.cancel()
        if not all(blocks):
            return None
        offset = parts[0].place * each + max(0, parts[0].leaves.start * LEAF_BYTES - head)
        data = b"".join(
            block if part.leaves.start else block[head:]
            for part, block in zip(parts, blocks, strict=True)
        )
        return offset, data[: coding.size - offset]

    def _is_prompt(self, name: str) -> bool:
        now_s = asyncio.get_running_loop().time()
        return self._is_reachable(name) and now_s >= self._slow_until_s.get(name, 0)

    async def _read_part(self, k: int, known: Sequence[PlacedShard], part: _Part) -> bytes:
        """The part's leaves, or nothing. Whenever those asked stall, one more holder is asked."""
        own = [one for one in known if one.place == part.place and self._is_prompt(one.storer)][:1]
        waiting = [*own, *(one for one in known if one not in own)]
        running: dict[asyncio.Future[bytes], PlacedShard] = {}
        stalled: set[asyncio.Future[bytes]] = set()
        blocks: dict[int, bytes] = {}
        hedge_s = _HEDGE_S * (1 + len(part.leaves) / _LEAVES_PER_HEDGE)

        def is_enough_asked() -> bool:
            hoped = {*blocks, *(one.place for task, one in running.items() if task not in stalled)}
            return part.place in hoped or len(hoped) >= k

        try:
            while part.place not in blocks and len(blocks) < k:
                while waiting and not is_enough_asked():
                    placed = waiting.pop(0)
                    running[asyncio.ensure_future(self._read_leaves(placed, part.leaves))] = placed
                if not running:
                    return b""
                done, _ = await asyncio.wait(
                    running, timeout=hedge_s, return_when=asyncio.FIRST_COMPLETED
                )
                if not done:
                    stalled.update(running)
                for task in [one for one in running if one in done]:
                    place = running.pop(task).place
                    if block := task.result():
                        blocks[place] = block
        finally:
            for task, placed in running.items():
                task.cancel()
                if task in stalled:
                    until_s = asyncio.get_running_loop().time() + _PASSED_OVER_S
                    self._slow_until_s[placed.storer] = until_s
        return reed_solomon.decode_one(blocks, k, part.place)

    async def _read_leaves(self, placed: PlacedShard, leaves: range) -> bytes:
        """These leaves of one shard, each checked against its root. Nothing if one fails."""
        tasks = [asyncio.create_task(self._read_leaf(placed, leaf)) for leaf in leaves]
        try:
            for task in tasks:
                if not await task:
                    return b""
            return b"".join(task.result() for task in tasks)
        finally:
            for task in tasks:
                task.cancel()

    async def _read_leaf(self, placed: PlacedShard, leaf: int) -> bytes:
        try:
            return bytes(await self._remote_shards.read(placed, leaf))
        except Unanswered:
            return b""


def _parts(start: int, stop: int, each: int, head: int) -> Iterator[_Part]:
    """Where a stretch lies, if each data shard has `each` bytes of the object after its `head`."""
    for place in range(start // each, (stop - 1) // each + 1):
        first = head + max(0, start - place * each)
        last = head + min(each, stop - place * each) - 1
        yield _Part(place, range(first // LEAF_BYTES, last // LEAF_BYTES + 1))
