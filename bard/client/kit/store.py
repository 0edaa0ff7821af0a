"""A member's objects, read straight from its storers with the kit's read-only key."""

import asyncio
import threading
from collections.abc import Coroutine, Sequence
from concurrent.futures import CancelledError
from contextlib import AsyncExitStack
from random import SystemRandom
from typing import Any, NoReturn, TypeVar, cast

import uvloop

from bard.archive.store import Listed
from bard.client.kit.discovery import find_with_kit, read_only_signer, update_addresses
from bard.doubt import Doubt
from bard.errors import BardError
from bard.net.tls_network import TlsNetwork
from bard.node.disk import SqliteDatabase
from bard.storage.host import Files, Host, run_inline, wall_ms
from bard.storage.owner.kit_reader import KitReader
from bard.storage.owner.past_reader import PastReader
from bard.units import format_duration
from bard.wire.codec import Buffer
from bard.wire.keys import MasterSeed
from bard.wire.kit import Kit

T = TypeVar("T")

_CLOCK_TOLERANCE_MS = 60_000
_CLOSED = "The kit's connections are closed. Open it again."


class KitStore:
    """A read-only `ObjectStore`, safe from any thread. It runs an event loop in one of its own."""

    def __init__(
        self, kit: Kit, peers: Sequence[str], as_of_ms: int | None = None, only_reads: bool = False
    ) -> None:
        """With `as_of_ms` it shows the objects as they stood at that time; see `PastReader`."""
        self._only_reads = only_reads
        self._loop = uvloop.new_event_loop()
        self._lock = threading.Lock()
        self._is_closed = False
        self._resources = AsyncExitStack()
        self._thread = threading.Thread(target=self._loop.run_forever, name="kit", daemon=True)
        self._thread.start()
        try:
            self.reader = self.run(self._open(kit, peers, as_of_ms))
        except BaseException:
            self.close()
            raise

    async def _open(self, kit: Kit, peers: Sequence[str], as_of_ms: int | None) -> KitReader:
        signer, chain = read_only_signer(kit), await find_with_kit(kit, peers)
        network = TlsNetwork(signer, await update_addresses(signer, chain.latest, peers))
        database = SqliteDatabase(":memory:")
        self._resources.callback(database.close)
        self._resources.push_async_callback(network.close)
        host = Host(network, database, cast(Files, None), run_inline, wall_ms, SystemRandom())
        keys = (host, signer, chain.latest, MasterSeed(kit.seed).data_secret())
        if as_of_ms is None:
            reader = KitReader(*keys)
        else:
            reader = PastReader(*keys, as_of_ms, self._only_reads)
        self._survey = asyncio.create_task(reader.survey_all())
        return reader

    def get(self, name: str) -> bytes:
        return self.run(self.reader.get(name))

    def get_unchecked(self, name: str) -> bytes:
        return b"".join(self.run(self.reader.get_unchecked(name)))

    def get_range(self, name: str, start: int, stop: int) -> tuple[int, bytes]:
        return self.run(self.reader.get_range(name, start, stop))

    def list(self, prefix: str) -> list[Listed]:
        return sorted(Listed(*entry) for entry in self.run(self.reader.list(prefix)))

    def doubt(self, prefix: str) -> Doubt:
        async def once_surveyed() -> Doubt:
            await self.reader.surveyed()
            return self.reader.doubt(prefix)

        return self.run(once_surveyed())

    def warning(self) -> str:
        """Say so if the clock seems wrong, or the undo window does not reach back so far."""
        if not isinstance(reader := self.reader, PastReader):
            return ""
        self.run(reader.surveyed())
        if abs(ahead_ms := reader.clock_ahead_ms) > _CLOCK_TOLERANCE_MS:
            return (
                f"This machine's clock is {format_duration(abs(ahead_ms))} "
                f"{'ahead of' if ahead_ms > 0 else 'behind'} the group's, and a date is read by "
                "it. Set it, or give a duration, as in --as-of 3d."
            )
        if reader.is_covered() or not reader.remote_shards.listed:
            return ""
        if not (covered_ms := reader.covered_ms()):
            return "This member has no undo window, so what was deleted since then is gone."
        return (
            f"The undo window reaches back only {format_duration(covered_ms)}. "
            "What was deleted before that is gone."
        )

    def put(self, name: str, data: Buffer, headroom: bool = False) -> None:
        self._refuse()

    def delete(self, name: str) -> None:
        self._refuse()

    def _refuse(self) -> NoReturn:
        raise BardError(
            "A recovery kit can only read. To change the backups, use the member's home, "
            "or make a new one with `bard recover`."
        )

    def run(self, work: Coroutine[Any, Any, T]) -> T:
        """Run a coroutine on the store's loop, and wait for its result."""
        with self._lock:
            if self._is_closed:
                work.close()
                raise BardError(_CLOSED)
            future = asyncio.run_coroutine_threadsafe(work, self._loop)
        try:
            return future.result()
        except CancelledError:
            raise BardError(_CLOSED) from None

    def close(self) -> None:
        """Close the connections. Calls that still wait for an answer raise `BardError`."""
        with self._lock:
            if self._is_closed:
                return
            self._is_closed = True
        asyncio.run_coroutine_threadsafe(self._shut_down(), self._loop).result()
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()

    async def _shut_down(self) -> None:
        others = asyncio.all_tasks() - {asyncio.current_task()}
        for task in others:
            task.cancel()
        await asyncio.gather(*others, return_exceptions=True)
        await self._resources.aclose()
