"""What the dashboard and the metrics show. Nothing here runs unless one of them asks."""

import asyncio
import heapq
import time
from collections.abc import Callable, Mapping
from typing import Any

from bard.errors import BardError
from bard.node import report
from bard.node.node import Node
from bard.text import printable

_ENTRIES = 24
_SNAPSHOTS = 6
_SOURCES = 4
_FETCH_WAIT_S = 0.5  # after that the answer goes out, and a later one has the snapshots
_RETRY_S = 15.0
_REST = 20  # times as long as a report took, so that watching costs a large node 5% at most


class RecentSnapshots:
    """The newest snapshots. They never change, so each is fetched from the peers once."""

    def __init__(self, node: Node, secret: bytes) -> None:
        self._owner = node.owner
        self._secret = secret
        self._known: dict[str, dict[str, Any]] = {}
        self._fetching: asyncio.Task[None] | None = None
        self._retry_at = 0.0

    async def look(self) -> dict[str, Any]:
        names = self._owner.catalogue.sizes("snapshot/", counts_remnant=lambda coding: False)
        newest = heapq.nlargest(_SNAPSHOTS, names)
        self._known = {name: self._known[name] for name in newest if name in self._known}
        missing = [name for name in newest if name not in self._known]
        is_idle = self._fetching is None or self._fetching.done()
        if missing and is_idle and time.monotonic() >= self._retry_at:
            self._fetching = asyncio.create_task(self._fetch(missing))
            await asyncio.wait([self._fetching], timeout=_FETCH_WAIT_S)
        latest = [self._known.get(name, {"id": name.rpartition("-")[2]}) for name in newest]
        return {"count": len(names), "latest": latest}

    async def close(self) -> None:
        if self._fetching is not None:
            self._fetching.cancel()
            await asyncio.wait([self._fetching])

    async def _fetch(self, names: list[str]) -> None:
        for name in names:
            try:
                self._known[name] = self._describe(name, await self._owner.get(name))
            except BardError:
                self._retry_at = time.monotonic() + _RETRY_S

    def _describe(self, name: str, sealed: bytes) -> dict[str, Any]:
        from bard.archive.keys import Keys
        from bard.archive.records import Snapshot
        from bard.archive.sealing import open_record

        snapshot = open_record(Keys(self._secret), name, sealed, Snapshot)
        return {
            "id": snapshot.id,
            "time_ms": snapshot.time[0] * 1000,
            "host": printable(snapshot.host),
            "paths": [printable(one.path) for one in snapshot.sources[:_SOURCES]],
            "more_paths": max(0, len(snapshot.sources) - _SOURCES),
            "files": snapshot.totals.files,
            "bytes": snapshot.totals.size,
            "unreadable": snapshot.gap_count,
        }


class Overview:
    def __init__(
        self,
        node: Node,
        secret: bytes,
        status: Callable[[], dict[str, Any]],
        traffic: Callable[[], Mapping[str, tuple[int, int]]],
    ) -> None:
        self._node = node
        self._status = status
        self._traffic = traffic
        self._snapshots = RecentSnapshots(node, secret)
        self._last: dict[str, Any] = {}
        self._fresh_until = 0.0

    async def look(self) -> dict[str, Any]:
        if time.monotonic() < self._fresh_until:
            return self._last
        snapshots = await self._snapshots.look()
        started_cpu = time.thread_time()
        status = self._status()
        self._last = status | {
            "now_ms": time.time_ns() // 1_000_000,
            "snapshots": snapshots,
            "entries": report.log(self._node, status["height"] - _ENTRIES)[-_ENTRIES:],
            "traffic": {
                name: {"sent": sent, "received": received}
                for name, (sent, received) in self._traffic().items()
            },
        }
        self._fresh_until = time.monotonic() + _REST * (time.thread_time() - started_cpu)
        return self._last

    async def close(self) -> None:
        await self._snapshots.close()
