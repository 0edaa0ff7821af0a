"""Picks the part of a storer's history that a kit keeps in memory.

An intruder can plant millions of tiny shards, but cannot back-date them. Its quota bounds the
large ones, and an honest member has few that are small.
"""

from bard.storage.owner.history import Entry

SMALL_OBJECT = 1 << 20
_MOST_CRUMBS = 100_000  # for each storer, at about a kilobyte each


class HistorySieve:
    """Keeps the earliest *crumbs*: shards from after `time_ms` that are small or do not open.

    Of the rest, it keeps all that open.
    """

    def __init__(self, time_ms: int, small_shard: int) -> None:
        self._time_ms = time_ms
        self._small_shard = small_shard
        self._kept: list[Entry] = []
        self._crumbs: list[Entry] = []
        self.has_dropped_crumbs = False

    def add(self, entry: Entry) -> None:
        is_late, opens = entry.arrived_ms > self._time_ms, entry.descriptor is not None
        if opens and not (is_late and entry.info.size < self._small_shard):
            self._kept.append(entry)
        elif is_late:
            self._crumbs.append(entry)
            if len(self._crumbs) > _MOST_CRUMBS * 5 // 4:
                self._trim()

    def entries(self) -> list[Entry]:
        """What is kept, in the storer's order."""
        self._trim()
        return sorted(self._kept + self._crumbs, key=lambda one: one.info.shard.key)

    def _trim(self) -> None:
        self._crumbs.sort(key=lambda one: one.arrived_ms)
        self.has_dropped_crumbs |= len(self._crumbs) > _MOST_CRUMBS
        del self._crumbs[_MOST_CRUMBS:]
