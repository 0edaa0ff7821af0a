"""Runs the deterministic core on an event loop: feeds it, and carries out its effects."""

import asyncio
from collections.abc import Callable

from bard.node.journal import write_journal
from bard.rsm.effects import NEVER
from bard.rsm.engine import Engine
from bard.storage.host import Host
from bard.storage.waiting import monotonic_ms

_COMMIT_AFTER_S = 1.0  # for writes that nothing waits for


class Driver:
    """Polls the engine, and persists its effects before it sends them."""

    def __init__(
        self,
        host: Host,
        engine: Engine,
        after_poll: Callable[[], None],
        other_deadline_ms: Callable[[int], int],
    ) -> None:
        """Make a driver. `other_deadline_ms` says when the upper levels want the next poll."""
        self.host = host
        self.engine = engine
        self.after_poll = after_poll
        self._other_deadline_ms = other_deadline_ms
        self._loop = asyncio.get_running_loop()
        self._failure: asyncio.Future[None] = self._loop.create_future()
        self._is_running = False
        self._is_woken = False
        self._timer: asyncio.TimerHandle | None = None
        self._timer_ms = NEVER
        self._commit_timer: asyncio.TimerHandle | None = None

    async def run(self) -> None:
        """Run until cancelled.

        Raises whatever the core raised: a node with a bug in its log must not go on.
        """
        self._is_running = True
        self.wake()
        try:
            await self._failure
        finally:
            self._is_running = False
            for timer in filter(None, (self._timer, self._commit_timer)):
                timer.cancel()

    def wake(self) -> None:
        """Poll soon. All events of one turn of the loop share a poll, and so an fsync."""
        if self._is_running and not self._is_woken:
            self._is_woken = True
            self._loop.call_soon(self._guarded, self._poll)

    def flush(self) -> bool:
        """Poll now, so that what must be durable is. False if the node has stopped."""
        if self._is_running:
            self._guarded(self._poll)
        return self._is_running and not self._failure.done()

    def on_packet(self, peer: str, packet: bytes) -> None:
        self._guarded(lambda: self.engine.on_packet(peer, packet, monotonic_ms()))
        self.wake()

    def _guarded(self, work: Callable[[], None]) -> None:
        if self._failure.done():
            return
        try:
            work()
        except Exception as error:
            self._failure.set_exception(error)

    def _poll(self) -> None:
        """Carry out the engine's effects: write and sync the journal, and only then send."""
        self._is_woken = False
        now_ms = monotonic_ms()
        effects = self.engine.poll(now_ms, self.host.wall_ms())
        write_journal(self.host.database, effects.persist)
        if effects.sync:
            self.sync()
        elif effects.persist and self._commit_timer is None:
            self._commit_timer = self._loop.call_later(_COMMIT_AFTER_S, self._guarded, self._commit)
        for peer, packet in effects.send:
            self.transmit(peer, packet)
        self.after_poll()
        self._set_timer(min(effects.deadline_ms, self._other_deadline_ms(now_ms)), now_ms)

    def transmit(self, peer: str, packet: bytes) -> None:
        self.host.network.send(peer, packet)

    def sync(self) -> None:
        """Commit the journal, so that what was signed is on disk before it is sent."""
        self.host.database.commit()

    def _commit(self) -> None:
        self._commit_timer = None
        self.host.database.commit()

    def _set_timer(self, deadline_ms: int, now_ms: int) -> None:
        """Wake by the deadline.

        A timer that is too early stays: one idle poll is cheaper than moving it each time.
        """
        if deadline_ms < self._timer_ms:
            if self._timer is not None:
                self._timer.cancel()
            self._timer_ms = deadline_ms
            self._timer = self._loop.call_later(
                (max(0, deadline_ms - now_ms) + 1) / 1000, self._ring
            )

    def _ring(self) -> None:
        self._timer, self._timer_ms = None, NEVER
        self.wake()
