"""Bounds the listed shards that their owner cannot have made.

An intruder may have stored those, so they are no lie. But a storer could make them up without end.
"""

from collections.abc import Callable
from itertools import count

from bard.errors import Malformed
from bard.storage.ledger.shares import most_foreign
from bard.storage.owner.storer_client import StorerClient
from bard.storage.waiting import monotonic_ms

_LISTS = 16  # full of them in an audit period: a storer can have us start its list again at will

CountForeign = Callable[[], None]


class ForeignShards:
    def __init__(self, storer_client: StorerClient) -> None:
        self._storer_client = storer_client
        self._passed: dict[str, tuple[int, int]] = {}  # the bound, and until when that is held
        self._totals: dict[str, tuple[int, int]] = {}  # over all lists, and when that starts anew

    def counter(self, storer: str) -> CountForeign:
        """What to call for each such shard in one list. Past a bound it raises `Malformed`.

        For an audit period after that the storer may list none, unless the bound is raised.
        """
        counted = count(1)

        def count_one() -> None:
            roster, now_ms = self._storer_client.view.roster, monotonic_ms()
            most = most_foreign(roster, storer, self._storer_client.me)
            passed, until_ms = self._passed.get(storer, (0, 0))
            if most > passed or now_ms >= until_ms:
                if next(counted) <= most and self._add_to_total(storer) <= _LISTS * most:
                    return
                self._passed[storer] = most, now_ms + roster.rules.audit_period_ms
            raise Malformed("It lists more shards that are not ours than it would have taken.")

        return count_one

    def _add_to_total(self, storer: str) -> int:
        total, until_ms = self._totals.get(storer, (0, 0))
        if (now_ms := monotonic_ms()) >= until_ms:
            total, until_ms = 0, now_ms + self._storer_client.view.roster.rules.audit_period_ms
        self._totals[storer] = total + 1, until_ms
        return total + 1
