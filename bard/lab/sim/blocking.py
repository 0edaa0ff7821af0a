"""Runs the archive's blocking code in virtual time, so that a seed replays it exactly.

The code runs on a thread of its own, in lockstep with the loop: one of the two always waits.
"""

import asyncio
import builtins
import threading
from collections.abc import Awaitable, Callable
from concurrent.futures import Future
from contextlib import ExitStack
from queue import SimpleQueue
from random import Random
from typing import Any, TypeVar, cast
from unittest.mock import patch

from bard.archive.archive import Archive
from bard.archive.cache import open_cache
from bard.archive.keys import Keys
from bard.archive.store import Listed
from bard.archive.workers import Workers
from bard.doubt import Doubt
from bard.errors import BardError
from bard.storage.owner.owner import Owner
from bard.storage.owner.reader import Reader
from bard.wire.codec import Buffer

T = TypeVar("T")

_Request = Callable[[], Awaitable[Any]]


class _InlineWorkers(Workers):
    """Does each job at once, on the caller's thread."""

    def __init__(self) -> None:
        super().__init__(0)

    def submit(self, job: Callable[[], T]) -> Future[T]:
        future: Future[T] = Future()
        try:
            future.set_result(job())
        except BardError as error:
            future.set_exception(error)
        return future


class _Store:
    """An `ObjectStore` that hands each call to the loop, and blocks until it is answered."""

    def __init__(self, reader: Reader) -> None:
        self._reader = reader
        self.requests: SimpleQueue[_Request | None] = SimpleQueue()  # None when the work is over
        self.answers: SimpleQueue[Any] = SimpleQueue()

    def _ask(self, request: _Request) -> Any:
        self.requests.put(request)
        if isinstance(answer := self.answers.get(), BardError):
            raise answer
        return answer

    @property
    def _owner(self) -> Owner:
        return cast(Owner, self._reader)

    def put(self, name: str, data: Buffer, headroom: bool = False) -> None:
        self._ask(lambda: self._owner.put(name, bytes(data), headroom))

    def get(self, name: str) -> bytes:
        return bytes(self._ask(lambda: self._reader.get(name)))

    def list(self, prefix: str) -> builtins.list[Listed]:
        return sorted(Listed(*entry) for entry in self._ask(lambda: self._reader.list(prefix)))

    def delete(self, name: str) -> None:
        self._ask(lambda: self._owner.delete(name))

    def doubt(self, prefix: str) -> Doubt:
        async def once_surveyed() -> Doubt:
            await self._reader.surveyed()
            return self._reader.doubt(prefix)

        doubt: Doubt = self._ask(once_surveyed)
        return doubt


def _seeded(random: Random) -> ExitStack:
    """Replace what the archive takes from the machine: randomness, the time and the user."""
    now_ns, stack = int(asyncio.get_running_loop().time() * 1e9), ExitStack()
    stack.enter_context(patch("os.urandom", random.randbytes))
    stack.enter_context(patch("time.time_ns", lambda: now_ns))
    stack.enter_context(patch("os.getuid", lambda: 0))
    stack.enter_context(patch("os.getgid", lambda: 0))
    return stack


async def with_archive(
    reader: Reader, secret: bytes, random: Random, work: Callable[[Archive], T]
) -> T:
    """Do blocking work on the archive that a node or a kit reaches, and return its result."""
    store = _Store(reader)
    outcome: Future[T] = Future()

    def run() -> None:
        try:
            with open_cache(None, "") as cache:
                outcome.set_result(work(Archive(store, Keys(secret), cache, _InlineWorkers())))
        except BaseException as error:
            outcome.set_exception(error)
        store.requests.put(None)

    def resume(answer: Any) -> _Request | None:
        with _seeded(random):
            store.answers.put(answer)
            return store.requests.get()

    with _seeded(random):
        threading.Thread(target=run, daemon=True).start()
        request = store.requests.get()
    try:
        while request is not None:
            try:
                answer = await request()
            except BardError as error:
                answer = error
            request = resume(answer)
    finally:
        while request is not None:  # we were cancelled, as by a crash
            request = resume(BardError("The node has stopped."))
    return outcome.result()
