"""Bounds on the API's transfers: the memory that bodies take, and how many share the line."""

import asyncio
import time
from collections import deque
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import asynccontextmanager, contextmanager
from dataclasses import dataclass

from bard.storage.waiting import Notifier

SMALL_BYTES = 256 << 10  # Up to this, an object waits for neither bound: a lock or a snapshot, say.
MOST_AT_ONCE = 8
TYPICAL_BYTES = 4 << 20
_TARGET_S = 60.0  # for one transfer; a call to a storer is given up after five minutes or more
_WATCH_S, _LOOK_S = 5.0, 0.05
_BUFFERED_BYTES = 1 << 20  # less may have got no further than some buffers


class Body:
    """What has arrived of a request's body."""

    def __init__(self) -> None:
        self.size = 0
        self._pieces: list[bytes] = []

    def add(self, piece: bytes) -> None:
        self.size += len(piece)
        self._pieces.append(piece)

    def take(self) -> bytes:
        """Return the whole, and drop the pieces. Its size still counts."""
        pieces, self._pieces = self._pieces, []
        return b"".join(pieces)


class BodyMemory:
    """Counts the bytes of the bodies in memory, and holds back reading while they are too many.

    A body counts only for what has arrived, so a client that stalls holds no more than that.
    The oldest large one never waits, or half-read bodies could wait for each other.
    """

    def __init__(self, most_bytes: int) -> None:
        self._most_bytes = most_bytes
        self._bodies: list[Body] = []  # oldest first
        self._freed = Notifier()

    @contextmanager
    def new_body(self) -> Iterator[Body]:
        """Give an empty body, whose size counts until the block ends."""
        self._bodies.append(body := Body())
        try:
            yield body
        finally:
            self._bodies.remove(body)
            self._freed.fire()

    async def room_for(self, body: Body) -> None:
        """Wait until more may be added to this body."""
        await self._freed.until(
            lambda: (
                body.size <= SMALL_BYTES
                or body is next(one for one in self._bodies if one.size > SMALL_BYTES)
                or sum(one.size for one in self._bodies) < self._most_bytes
            )
        )


@dataclass
class Turn:
    size: int  # A read corrects it once it knows.


class TransferQueue:
    """Lets large transfers go in order, as many at once as the line carries in about a minute.

    More would not be faster, and on a slow line they would all run out of time together.
    """

    def __init__(
        self, clock: Callable[[], float] = time.monotonic, arrived: Callable[[], int] | None = None
    ) -> None:
        """With `arrived`, a count of bytes, it judges the line before the first transfer ends."""
        self._clock = clock
        self._arrived = arrived
        self._small = asyncio.Semaphore(MOST_AT_ONCE)
        self._waiting: deque[object] = deque()
        self._running = 0
        self._allowed = 1
        self._measured_s = clock()
        self._changed = Notifier()

    def has_room(self) -> bool:
        """Whether a large transfer would go at once."""
        return not self._waiting and self._running < self._allowed

    @asynccontextmanager
    async def turn(self, size: int) -> AsyncIterator[Turn]:
        """Wait until a transfer of `size` bytes may go, and learn from how long the block takes."""
        turn = Turn(size)
        if size <= SMALL_BYTES:
            async with self._small:
                yield turn
            return
        await self._wait_in_line()
        began_s, is_done = self._clock(), False
        self._running += 1
        watching = asyncio.create_task(self._watch_line()) if self._allowed == 1 else None
        try:
            yield turn
            is_done = True
        finally:
            if watching:
                watching.cancel()
            took_s = self._clock() - began_s
            # Neither a small object nor a quick failure says anything of the line.
            if turn.size > SMALL_BYTES and (is_done or took_s > _TARGET_S):
                self._measure(turn.size * self._running / max(took_s, 0.001), turn.size)
            self._running -= 1
            self._changed.fire()

    async def _watch_line(self) -> None:
        """Let more go as soon as bytes arrive fast. One alone takes many round trips to fill it."""
        if self._arrived is None:
            return
        began_s, before = self._clock(), self._arrived()
        while self._clock() < began_s + _WATCH_S:
            await asyncio.sleep(_LOOK_S)
            if (moved := self._arrived() - before) >= _BUFFERED_BYTES:
                # Halved, since not all of them need be this transfer's.
                self._measure(moved / 2 / max(self._clock() - began_s, _LOOK_S))
                self._changed.fire()
                return

    async def _wait_in_line(self) -> None:
        if not self._running and self._clock() > self._measured_s + _TARGET_S:
            self._allowed = 1  # The line, or its limit, may have changed since.
        self._waiting.append(place := object())
        try:
            await self._changed.until(
                lambda: self._waiting[0] is place and self._running < self._allowed
            )
        finally:
            self._waiting.remove(place)
            self._changed.fire()

    def _measure(self, bytes_per_s: float, size: int = TYPICAL_BYTES) -> None:
        """Allow for the line's rate. After a transfer above the typical size, more may follow."""
        fitting = int(bytes_per_s * _TARGET_S / max(size, TYPICAL_BYTES))
        self._allowed = max(1, min(MOST_AT_ONCE, fitting))
        self._measured_s = self._clock()
