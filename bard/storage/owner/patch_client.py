"""Asks holders about their shards and patches. An answer that does not fit counts as none."""

import asyncio
from collections.abc import Awaitable, Callable, Coroutine, Iterable, Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple, TypeVar

from bard.errors import Malformed
from bard.net.transport import Parcel, Unreachable
from bard.rsm.ration import Ration
from bard.storage import patch_records as p
from bard.storage.owner import patch_code
from bard.storage.owner.storer_client import StorerClient
from bard.storage.owner.stragglers import await_most
from bard.storage.waiting import monotonic_ms
from bard.wire import merkle
from bard.wire.codec import decode, encode

T = TypeVar("T")

_TRICKLE = 60  # times the patience: the most that a shard may take, however its bytes move
_LATENESS_REFILL = 30  # a holder may keep us waiting for one part in this many of the time


class Fetched(NamedTuple):
    """One holder's answer. Its shard matches its `StoreInfo`, and nothing else is checked."""

    head: p.Patched
    piece: patch_code.Piece

    @property
    def sources(self) -> tuple[p.Attested, ...]:
        return (self.head.shard, *self.head.patch.sources)


class PatchClient:
    def __init__(self, storer_client: StorerClient) -> None:
        self._storer_client = storer_client
        self._lateness = Ration()

    async def _call(self, name: str, call: p.PatchCall, patiences: int) -> Parcel:
        network, patience_s = self._storer_client.host.network, self._storer_client.patience_s
        async with asyncio.timeout(patiences * patience_s):
            return await network.call(name, Parcel(encode(call)), patience_s)

    async def holdings(self, name: str, owner: str, codings: Sequence[bytes]) -> p.Holdings | None:
        with suppress(Unreachable, Malformed, TimeoutError):
            answer = await self._call(name, p.AskHoldings(owner, tuple(codings)), 1)
            return decode(answer.head, p.Holdings)
        return None

    async def fetch(self, name: str, owner: str, coding: bytes) -> Fetched | None:
        with suppress(Unreachable, Malformed, TimeoutError):
            answer = await self._call(name, p.AskPatched(owner, coding), _TRICKLE)
            head = decode(answer.head, p.Patched)
            info, depth = head.shard.info, head.patch.depth
            is_asked_for = (info.owner, info.coding) == (owner, coding) and info.index < info.width
            if is_asked_for and depth <= patch_code.deepest(info):
                sizes = patch_code.layer_sizes(info, depth)
                layers = patch_code.cut(answer.payload, sizes)
                if sum(sizes) == len(answer.payload) and merkle.root(layers[0]) == info.root:
                    return Fetched(head, patch_code.Piece(info.index, layers))
        return None

    async def marks(self, name: str, owner: str, probes: Sequence[p.Probe]) -> Sequence[bytes]:
        with suppress(Unreachable, Malformed, TimeoutError):
            answer = await self._call(name, p.AskMarks(owner, tuple(probes)), p.PROBES)
            return decode(answer.head, p.Marks).marks
        return ()

    async def collect_toll(self, name: str, owner: str, size: int) -> bool:
        with suppress(Unreachable, TimeoutError):
            return len((await self._call(name, p.AskToll(owner, size), _TRICKLE)).payload) >= size
        return False

    async def use_pieces(
        self,
        names: Iterable[str],
        owner: str,
        coding: bytes,
        attempt: Callable[[Mapping[str, Fetched]], Awaitable[T | None]],
    ) -> tuple[T | None, Mapping[str, Fetched]]:
        """Fetch from all of these holders, and return what `attempt` makes of their answers.

        The last f are waited for within a ration, and beyond it only while the attempt fails.
        """
        tasks = {name: asyncio.create_task(self.fetch(name, owner, coding)) for name in names}
        try:
            await await_most(tasks.values(), self._stragglers(len(tasks)), 0)
            await asyncio.gather(*(self._await_late(*one) for one in tasks.items()))
            while True:
                unfinished = [task for task in tasks.values() if not task.done()]
                answers = _answers(tasks)
                if (result := await attempt(answers)) is not None or not unfinished:
                    return result, answers
                await asyncio.wait(unfinished, return_when=asyncio.FIRST_COMPLETED)
        finally:
            for task in tasks.values():
                task.cancel()

    async def _await_late(self, name: str, task: asyncio.Task[Fetched | None]) -> None:
        began_ms, patience_ms = monotonic_ms(), int(1000 * self._storer_client.patience_s)
        ration = (name, began_ms, patience_ms, _LATENESS_REFILL * patience_ms)
        if not task.done() and self._lateness.allows(*ration):
            await asyncio.wait([task], timeout=patience_ms / 1000)
            self._lateness.spend(name, monotonic_ms() - began_ms)

    def _stragglers(self, asked: int) -> int:
        return min(max(1, self._storer_client.view.roster.rules.f), asked - 1)

    async def from_each(
        self, names: Iterable[str], ask: Callable[[str], Coroutine[Any, Any, T | None]]
    ) -> dict[str, T]:
        """Ask all of these members at once, and wait only a bounded time for the last f."""
        tasks = {name: asyncio.create_task(ask(name)) for name in names}
        try:
            stragglers = self._stragglers(len(tasks))
            await await_most(tasks.values(), stragglers, self._storer_client.patience_s)
            return _answers(tasks)
        finally:
            for task in tasks.values():
                task.cancel()


def _answers(tasks: Mapping[str, asyncio.Task[T | None]]) -> dict[str, T]:
    done = {name: task.result() for name, task in tasks.items() if task.done()}
    return {name: one for name, one in done.items() if one is not None}
