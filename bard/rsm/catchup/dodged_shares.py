"""Catch-up that peers were spared because they did not say in time how far they were.

Only a peer that says it is ahead is asked, so saying it late would leave the work to the others.
"""

from collections import Counter
from collections.abc import Callable, Sequence

from bard.rsm.catchup.flow import LARGEST_PART


class DodgedShares:
    """Adds up each such peer's share of the entries that we fetch, and fines it for that."""

    def __init__(self, fine: Callable[[str, int], None]) -> None:
        self._fine = fine
        self._bytes: Counter[str] = Counter()
        self._limits: Counter[str] = Counter()

    def count(self, dodgers: Sequence[str], share: int, limit: int) -> None:
        """Note an entry. The `limit` is what it added to the tab: beyond that, peers pay slowly."""
        for peer in dodgers:
            self._bytes[peer] += share
            self._limits[peer] += limit

    def is_open(self) -> bool:
        return bool(self._bytes)

    def settle(self, is_present: Callable[[str], bool]) -> None:
        """Call once caught up: only then does the log show who was there, and could have served."""
        while self._bytes:
            peer, size = self._bytes.popitem()
            limit = min(self._limits.pop(peer), LARGEST_PART)
            if is_present(peer):
                self._fine(peer, min(size, limit))
