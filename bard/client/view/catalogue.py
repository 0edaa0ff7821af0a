"""Which snapshots there are, kept up to date while a command runs."""

import time
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from bard.archive.records import Snapshot
from bard.archive.snapshots import Snapshots, describe_doubt, doubt_after, doubtful_ids
from bard.client.view.index import SharedIndex
from bard.client.view.jobs import Jobs
from bard.errors import BardError

REFRESH_PATIENCE_S = 5.0
_RETRY_S = 5.0


class Listing(NamedTuple):
    names: dict[str, str]  # `Snapshot.name` by id, oldest first
    warning: str = ""  # why a later snapshot may exist


class Catalogue:
    """Lists the snapshots and fetches their records. `say` is told when the list is in doubt."""

    def __init__(
        self, snapshots: Snapshots, index: SharedIndex, jobs: Jobs, say: Callable[[str], None]
    ) -> None:
        self._snapshots = snapshots
        self._index = index
        self._jobs = jobs
        self._say = say
        self._records: dict[str, Snapshot] = {}
        self._listing = Listing({})
        self._listed_s = self._retry_s = 0.0
        self._refresh()

    def listing(self, max_age_s: float = 0.0) -> Listing:
        """The snapshots as of now, or else the last known with a warning."""
        now_s = time.monotonic()
        if now_s - self._listed_s >= max_age_s and now_s >= self._retry_s:
            try:
                self._jobs.wait(self._jobs.start(self, self._refresh), REFRESH_PATIENCE_S)
            except BardError as error:
                self._retry_s = time.monotonic() + _RETRY_S
                warning = f"A newer snapshot may exist, since the list is not up to date. {error}"
                self._publish(Listing(self._listing.names, warning))
        return self._listing

    def find(self, prefix: str) -> str | None:
        """The id of the one snapshot whose id starts so."""
        if prefix in self._listing.names:
            return prefix
        if prefix.strip("0123456789abcdef") or not prefix:
            return None
        matches = [one for one in self.listing().names if one.startswith(prefix)]
        return matches[0] if len(matches) == 1 else None

    def record(self, snapshot_id: str) -> Snapshot:
        if snapshot_id not in self._records:
            if (name := self._listing.names.get(snapshot_id)) is None:
                raise BardError(f"Snapshot {snapshot_id[:8]} has been forgotten.")
            self._jobs.run(name, partial(self._fetch, name))
        return self._records[snapshot_id]

    def records(self) -> dict[str, Snapshot | BardError]:
        """Each listed snapshot by id, oldest first, or the reason why it cannot be read."""
        names = self._listing.names
        fetches = {
            snapshot_id: self._jobs.start(name, partial(self._fetch, name))
            for snapshot_id, name in names.items()
            if snapshot_id not in self._records
        }
        found: dict[str, Snapshot | BardError] = {}
        patience_s = None
        for snapshot_id in names:
            try:
                if snapshot_id in fetches:
                    self._jobs.wait(fetches[snapshot_id], patience_s)
                found[snapshot_id] = self._records[snapshot_id]
            except BardError as error:
                found[snapshot_id] = error
                if not fetches[snapshot_id].done():  # The others have had as long.
                    patience_s = 0.0
        return found

    def _fetch(self, name: str) -> None:
        snapshot = self._snapshots.fetch(name)
        self._records[name.partition("-")[2]] = snapshot

    def _refresh(self) -> None:
        started_s, doubt = time.monotonic(), self._snapshots.doubt()
        names = {name.partition("-")[2]: name for name in self._snapshots.names()}
        for snapshot_id in doubtful_ids(doubt):
            names.pop(snapshot_id, None)
        if names.keys() - self._listing.names.keys():
            self._index.refresh(lazily=True)  # after the listing, so as to know their chunks
        doubt = doubt_after(max(names.values(), default=""), doubt)
        self._publish(Listing(names, describe_doubt(doubt) if doubt else ""))
        self._listed_s, self._retry_s = started_s, 0.0

    def _publish(self, listing: Listing) -> None:
        if listing.warning not in ("", self._listing.warning):
            self._say(listing.warning)
        self._listing = listing
