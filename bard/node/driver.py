"""Runs the deterministic core on an event loop: feeds it, and carries out its effects."""

import asyncio
from collections.abc import Callable, Sequence

from bard.rsm.effects import NEVER
from bard.rsm.engine import Engine
from bard.rsm.notary import Notarized
from bard.storage.group import monotonic_ms
from bard.storage.host import Database, Host
from bard.wire.codec import encode

_COMMIT_AFTER_S = 1.0  # for writes that nothing waits for
# REPLACE would move the row, and so write its index too.
_WRITE = "INSERT INTO journal VALUES (?, ?) ON CONFLICT (key) DO UPDATE SET value = excluded.value"


def read_journal(database: Database) -> dict[str, bytes]:
    database.execute("CREATE TABLE IF NOT EXISTS journal (key TEXT PRIMARY KEY, value BLOB)")
    return dict(database.execute("SELECT key, value FROM journal").fetchall())


def seed_journal(database: Database, handovers: Sequence[Notarized]) -> None:
    """Let a new home start out knowing who the members are now, and where."""
    read_journal(database)
    for epoch, handover in enumerate(handovers, start=1):
        row = (f"handover/{epoch:016}", encode(handover))
        database.execute(_WRITE, row)
    database.commit()


class Driver:
    def __init__(self, host: Host, engine: Engine) -> None:
        self.host = host
        self.engine = engine
        self.after_poll: Callable[[], None] = lambda: None
        self.other_deadline_ms: Callable[[int], int] = lambda now_ms: NEVER
        self._loop = asyncio.get_running_loop()
        self._failure: asyncio.Future[None] = self._loop.create_future()
        self._is_running = False
        self._is_woken = False
        self._timer: asyncio.TimerHandle | None = None
        self._timer_ms = NEVER
        self._commit_timer: asyncio.TimerHandle | None = None

    async def run(self) -> None:
        """Raises whatever the core raised: a node with a bug in its log must not go on."""
        self._is_running = True
        self.wake()
        try:
            await self._failure
        finally:
            self._is_running = False
            for timer in filter(None, (self._timer, self._commit_timer)):
                timer.cancel()

    def wake(self) -> None:
        """All events of one turn of the loop share a poll, and so an fsync."""
        if self._is_running and not self._is_woken:
            self._is_woken = True
            self._loop.call_soon(self._guarded, self._poll)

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
        self._is_woken = False
        database, now_ms = self.host.database, monotonic_ms()
        effects = self.engine.poll(now_ms, self.host.wall_ms())
        for key, value in effects.persist.items():
            if value is None:
                database.execute("DELETE FROM journal WHERE key = ?", (key,))
            else:
                database.execute(_WRITE, (key, value))
        if effects.sync:
            self.sync()
        elif effects.persist and self._commit_timer is None:
            self._commit_timer = self._loop.call_later(_COMMIT_AFTER_S, self._guarded, self._commit)
        for peer, packet in effects.send:
            self.transmit(peer, packet)
        self.after_poll()
        self._set_timer(min(effects.deadline_ms, self.other_deadline_ms(now_ms)), now_ms)

    def transmit(self, peer: str, packet: bytes) -> None:
        self.host.network.send(peer, packet)

    def sync(self) -> None:
        """What was signed is on disk before it is sent."""
        self.host.database.commit()

    def _commit(self) -> None:
        self._commit_timer = None
        self.host.database.commit()

    def _set_timer(self, deadline_ms: int, now_ms: int) -> None:
        """A timer that is too early stays: one idle poll is cheaper than moving it each time."""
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
