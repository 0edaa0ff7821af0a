"""Keeps a release from overtaking a receipt that is stamped later than it is obeyed.

A release by a retired key excuses no receipt from after the key was retired. An honest storer
relies on that as follows: it obeys a key only while that key is current, so its time is then no
later than the retirement, and it obeys only when none of its receipts is stamped later still.
"""

import asyncio
from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import contextmanager

from bard.storage.host import Database
from bard.storage.waiting import Notifier


class EarlyStamps:
    """For each owner, the latest receipt that is stamped ahead of our time."""

    def __init__(self, database: Database) -> None:
        self._db = database
        self._releasing: Counter[str] = Counter()
        self._released = Notifier()
        self._queues = defaultdict[str, asyncio.Lock](asyncio.Lock)
        database.execute("CREATE TABLE IF NOT EXISTS stamps (owner TEXT PRIMARY KEY, ms INTEGER)")
        self._latest_ms: dict[str, int] = dict(database.execute("SELECT * FROM stamps").fetchall())

    async def note(self, owner: str, stamp_ms: int, now_ms: int) -> None:
        """Record the stamp of a receipt before it is signed.

        It waits for the releases that are being carried out.
        """
        async with self._queues[owner]:
            while self._releasing[owner]:
                await self._released.wait()
        if stamp_ms > max(now_ms, self._latest_ms.get(owner, 0)):
            self._latest_ms[owner] = stamp_ms
            self._db.execute("REPLACE INTO stamps VALUES (?, ?)", (owner, stamp_ms))
            self._db.commit()

    async def give_way(self, owner: str) -> None:
        """Let the receipts that wait go before a new release.

        Else an owner could overlap its releases for ever, and convict us of not answering it.
        """
        async with self._queues[owner]:
            return

    def have_passed(self, owner: str, now_ms: int) -> bool:
        """Whether our time has reached the stamp of every receipt to this owner."""
        return self._latest_ms.get(owner, 0) <= now_ms

    @contextmanager
    def releasing(self, owner: str) -> Iterator[None]:
        self._releasing[owner] += 1
        try:
            yield
        finally:
            self._releasing[owner] -= 1
            self._released.fire()
