"""A member's objects, read straight from its storers with the kit's read-only key."""

import asyncio
import threading
from collections.abc import Callable, Coroutine, Sequence
from concurrent.futures import CancelledError
from contextlib import AsyncExitStack
from random import SystemRandom
from typing import Any, NoReturn, TypeVar, cast

import uvloop

from bard.archive.store import Listed
from bard.errors import BardError
from bard.net.tls_network import TlsNetwork
from bard.node.discovery import find_with_kit, reader_of, with_addresses
from bard.node.disk import SqliteDatabase
from bard.storage.host import Files, Host
from bard.storage.kit_reader import KitReader
from bard.wire.codec import Buffer
from bard.wire.keys import MasterSeed
from bard.wire.kit import Kit

T = TypeVar("T")

_CLOSED = "The kit's connections are closed. Open it again."


async def _inline(work: Callable[[], T], /) -> T:
    return work()


class KitStore:
    """An `ObjectStore` for any thread. The work is done on an event loop in a thread of its own."""

    def __init__(self, kit: Kit, peers: Sequence[str]) -> None:
        self._loop = uvloop.new_event_loop()
        self._lock = threading.Lock()
        self._is_closed = False
        self._resources = AsyncExitStack()
        self._thread = threading.Thread(target=self._loop.run_forever, name="kit", daemon=True)
        self._thread.start()
        try:
            self._reader = self._run(self._open(kit, peers))
        except BaseException:
            self.close()
            raise

    async def _open(self, kit: Kit, peers: Sequence[str]) -> KitReader:
        signer, chain = reader_of(kit), await find_with_kit(kit, peers)
        network = TlsNetwork(signer, await with_addresses(signer, chain.latest, peers))
        database = SqliteDatabase(":memory:")
        self._resources.callback(database.close)
        self._resources.push_async_callback(network.close)
        host = Host(network, database, cast(Files, None), _inline, lambda: 0, SystemRandom())
        reader = KitReader(host, signer, chain.latest, MasterSeed(kit.seed).data_secret())
        self._survey = asyncio.create_task(reader.survey_all())
        return reader

    def get(self, name: str) -> bytes:
        return self._run(self._reader.get(name))

    def list(self, prefix: str) -> list[Listed]:
        return sorted(Listed(*entry) for entry in self._run(self._reader.list(prefix)))

    def put(self, name: str, data: Buffer, headroom: bool = False) -> None:
        self._refuse()

    def delete(self, name: str) -> None:
        self._refuse()

    def _refuse(self) -> NoReturn:
        raise BardError(
            "A recovery kit can only read. To change the backups, use the member's home, "
            "or make a new one with `bard recover`."
        )

    def _run(self, work: Coroutine[Any, Any, T]) -> T:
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
        """Also wakes the threads that still wait for an answer."""
        with self._lock:
            if self._is_closed:
                return
            self._is_closed = True
        asyncio.run_coroutine_threadsafe(self._wind_up(), self._loop).result()
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()

    async def _wind_up(self) -> None:
        others = asyncio.all_tasks() - {asyncio.current_task()}
        for task in others:
            task.cancel()
        await asyncio.gather(*others, return_exceptions=True)
        await self._resources.aclose()
