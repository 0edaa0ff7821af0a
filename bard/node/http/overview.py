"""What the dashboard and the metrics show. Nothing here runs unless one of them asks."""

import heapq
import time

import msgspec

from bard.home.answers import LogEntry
from bard.home.status import Status
from bard.node.health.reporter import Reporter
from bard.node.health.summaries import Summary
from bard.node.log_entries import log_entries
from bard.node.node import Node
from bard.storage.host import wall_ms

_ENTRIES = 24
_SNAPSHOTS = 6
_SOURCES = 4
# An overview is reused for this many times as long as it took, so watching costs 5% at most.
_REUSE_FACTOR = 20


class SnapshotId(msgspec.Struct, frozen=True):
    """A snapshot that has not been fetched yet."""

    id: str


class SnapshotSummary(SnapshotId, frozen=True):
    time_ms: int
    host: str
    paths: list[str]  # the first few
    more_paths: int
    files: int
    bytes: int
    unreadable: int  # paths that the backup could not read


class Snapshots(msgspec.Struct, frozen=True):
    count: int
    latest: list[SnapshotId]  # the newest first


class Overview(msgspec.Struct, frozen=True):
    """The status report, with the latest snapshots and log entries."""

    status: Status
    now_ms: int
    snapshots: Snapshots
    entries: list[LogEntry]

    def page_json(self) -> bytes:
        """Encode it as the dashboard reads it: flat, and with the traffic's two figures named."""
        traffic = {
            name: {"sent": sent, "received": received}
            for name, (sent, received) in self.status.traffic.items()
        }
        more = {"now_ms": self.now_ms, "snapshots": self.snapshots, "entries": self.entries}
        return msgspec.json.encode(
            msgspec.structs.asdict(self.status) | more | {"traffic": traffic}
        )


def _shown(name: str, summary: Summary | None) -> SnapshotId:
    if summary is None:
        return SnapshotId(name.rpartition("-")[2])
    return SnapshotSummary(
        id=summary.id,
        time_ms=summary.time_ms,
        host=summary.host,
        paths=summary.paths[:_SOURCES],
        more_paths=max(0, len(summary.paths) - _SOURCES),
        files=summary.files,
        bytes=summary.size,
        unreadable=summary.gaps,
    )


class OverviewCache:
    """Builds the overview when it is asked for, and reuses it for a while."""

    def __init__(self, node: Node, reporter: Reporter) -> None:
        self._node = node
        self._reporter = reporter
        self._last: Overview | None = None
        self._fresh_until = 0.0

    async def get(self) -> Overview:
        if self._last is not None and time.monotonic() < self._fresh_until:
            return self._last
        await self._reporter.catch_up()
        started_cpu = time.thread_time()
        status, known = self._reporter.report_now(), self._reporter.summaries.current()
        latest = [_shown(name, known[name]) for name in heapq.nlargest(_SNAPSHOTS, known)]
        entries = log_entries(self._node, status.height - _ENTRIES)[-_ENTRIES:]
        self._last = Overview(status, wall_ms(), Snapshots(len(known), latest), entries)
        self._fresh_until = time.monotonic() + _REUSE_FACTOR * (time.thread_time() - started_cpu)
        return self._last
