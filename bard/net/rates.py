"""Token buckets: for counting what a peer does, and for the node's own bandwidth limits."""

import time
from collections.abc import Callable

from bard.net.limit import Limit

_QUANTUM_S = 0.02
_LEAST_QUANTUM_BYTES = 1400
_BURST_S = 0.1
_URGENT_DEBT_S = 1.0


class TokenBucket:
    """Holds up to `burst` tokens, and gains `rate` of them a second."""

    def __init__(self, rate: float, burst: float) -> None:
        self.rate = rate
        self._burst = burst
        self._tokens = burst
        self._filled_at = time.monotonic()

    def allows(self, cost: float = 1) -> bool:
        """Pay `cost` if the bucket holds that much."""
        self._fill()
        if self._tokens < cost:
            return False
        self._tokens -= cost
        return True

    def borrow(self, cost: float = 1) -> float:
        """Pay `cost` in any case. Returns the seconds until the debt is paid off."""
        self._fill()
        self._tokens -= cost
        return max(0.0, -self._tokens / self.rate)

    def _fill(self) -> None:
        now = time.monotonic()
        self._tokens = min(self._burst, self._tokens + (now - self._filled_at) * self.rate)
        self._filled_at = now


def local_minute() -> int:
    now = time.localtime()
    return 60 * now.tm_hour + now.tm_min


class Throttle:
    """Applies a bandwidth limit to one direction of all of a node's traffic.

    Bytes are charged after they have moved, and bulk streams then wait until the debt is paid off.
    """

    def __init__(self, limit: Limit, minute: Callable[[], int] = local_minute) -> None:
        self._limit = limit
        self._minute = minute
        self._bucket = TokenBucket(0, 0)

    def quantum(self, most: int) -> int:
        """How much a bulk stream may move at once. It is small, so that each one keeps moving."""
        bucket = self._current()
        if bucket is None:
            return most
        return min(most, max(_LEAST_QUANTUM_BYTES, int(bucket.rate * _QUANTUM_S)))

    def charge(self, size: int, is_bulk: bool) -> float:
        """Count bytes that have moved, and return the seconds to wait before moving more.

        Other traffic than bulk never waits, and runs up at most `_URGENT_DEBT_S` of debt, so it
        cannot stop bulk.
        """
        bucket = self._current()
        if bucket is None:
            return 0.0
        if is_bulk:
            return bucket.borrow(size)
        bucket.borrow(min(size, max(0.0, _URGENT_DEBT_S - bucket.borrow(0)) * bucket.rate))
        return 0.0

    def _current(self) -> TokenBucket | None:
        """The bucket for the rate that applies now, or None if there is no limit."""
        rate = self._limit.rate_at(self._minute()) if self._limit.periods else None
        if rate is None:
            return None
        if rate != self._bucket.rate:
            self._bucket = TokenBucket(rate, rate * _BURST_S)
        return self._bucket
