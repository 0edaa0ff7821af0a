"""What the node knows of each snapshot. They never change, so each is read once and noted."""

import asyncio
import time
from contextlib import suppress

import msgspec

from bard.errors import BardError, Malformed
from bard.storage.owner.owner import Owner
from bard.text import printable
from bard.wire.codec import decode, encode

PREFIX = "snapshot/"
_RETRY_S = 5.0


class Summary(msgspec.Struct, frozen=True):
    """A snapshot, less its tree."""

    id: str
    time_ms: int
    host: str
    paths: list[str]  # as they are stored
    origins: list[str]  # as they were read
    tags: list[str]
    files: int
    size: int
    gaps: int  # paths that the backup could not read


class Summaries:
    """The summaries by object name, in the node's database."""

    def __init__(self, owner: Owner, secret: bytes) -> None:
        self._owner = owner
        self._db = owner.host.database
        self._secret = secret
        self._fetching: asyncio.Task[None] | None = None
        self._retry_at = 0.0
        self._known: dict[str, tuple[int, Summary]] = {}  # with the object's generation
        self.failures: dict[str, str] = {}
        self._db.execute(
            "CREATE TABLE IF NOT EXISTS summaries (name TEXT PRIMARY KEY, generation INTEGER, "
            "summary BLOB)"
        )
        for name, generation, data in self._db.execute("SELECT * FROM summaries"):
            with suppress(Malformed):
                self._known[name] = generation, decode(data, Summary)

    def current(self) -> dict[str, Summary | None]:
        """Every snapshot, oldest first. One that has yet to be read has no summary."""
        generations = self._owner.catalogue.generations(PREFIX)
        for name in [name for name, one in self._known.items() if generations.get(name) != one[0]]:
            del self._known[name]
            self._db.execute("DELETE FROM summaries WHERE name = ?", (name,))
        return {name: self._known[name][1] if name in self._known else None for name in generations}

    def note(self, name: str, sealed: bytes) -> None:
        """Note a snapshot that is stored. Raises `BardError` if it does not open."""
        from bard.archive.keys import Keys
        from bard.archive.records import Snapshot
        from bard.archive.sealing import open_record

        snapshot = open_record(Keys(self._secret), name, sealed, Snapshot)
        summary = Summary(
            id=printable(snapshot.id),
            time_ms=max(0, min(snapshot.time[0], 2**40)) * 1000 + snapshot.time[1] // 1_000_000,
            host=printable(snapshot.host),
            paths=[printable(one.path) or "." for one in snapshot.sources],
            origins=[printable(one.origin) for one in snapshot.sources],
            tags=list(snapshot.tags),
            files=snapshot.totals.files,
            size=snapshot.totals.size,
            gaps=snapshot.gap_count,
        )
        for coding in self._owner.current(name)[:1]:
            self._known[name] = coding.generation, summary
            row = (name, coding.generation, encode(summary))
            self._db.execute("REPLACE INTO summaries VALUES (?, ?, ?)", row)

    async def refresh(self, patience_s: float) -> None:
        """Fetch the snapshots that have no summary, and wait so long for that."""
        if self._fetching is None or self._fetching.done():
            missing = [name for name, summary in self.current().items() if summary is None]
            is_new = not self.failures.keys() >= set(missing)
            if not missing or not (is_new or time.monotonic() >= self._retry_at):
                return
            self._fetching = asyncio.create_task(self._fetch(missing[::-1]))
            await asyncio.wait([self._fetching], timeout=patience_s)

    async def close(self) -> None:
        if self._fetching is not None:
            self._fetching.cancel()
            await asyncio.wait([self._fetching])

    async def _fetch(self, names: list[str]) -> None:
        failures = {}
        for name in names:
            try:
                self.note(name, await self._owner.get(name))
            except BardError as error:
                failures[name] = str(error)
        self.failures, self._retry_at = failures, time.monotonic() + _RETRY_S


class NotingObjects:
    """The owner's objects, for the API. A snapshot is noted as it passes, and so never fetched."""

    def __init__(self, owner: Owner, summaries: Summaries) -> None:
        self.get, self.list, self.delete = owner.get, owner.list, owner.delete
        self.get_range, self.get_unchecked = owner.get_range, owner.get_unchecked
        self._owner = owner
        self._summaries = summaries

    async def put(self, name: str, data: bytes, headroom: bool = False) -> None:
        await self._owner.put(name, data, headroom)
        if name.startswith(PREFIX):
            with suppress(BardError):
                self._summaries.note(name, data)
