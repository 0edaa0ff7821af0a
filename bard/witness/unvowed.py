"""Requests that this member answered before seeing their vows, as the data path requires.

A vow costs its requester bytes, and the votes of the instances that carry it. So that skipping it
saves nothing, a request whose vow never comes is billed as a debt. A crash can make an honest
member skip a few, which is why this is a price and not an offence.
"""

from collections import deque
from dataclasses import dataclass, field

REQUEST_BYTES = 128
BURST_BYTES = 16 << 10  # for the instances that one vow and its summary would have taken
_BURSTS = 64
_REMEMBERED = 1024


@dataclass
class _Burst:
    """Requests that came close enough together to share a vow."""

    started_ms: int
    service_ms: int
    request_ids: set[bytes] = field(default_factory=set)
    is_vowed: bool = False


class Unvowed:
    """One requester's requests whose vows have not come yet."""

    def __init__(self, linger_ms: int) -> None:
        self._linger_ms = linger_ms
        self._bursts: deque[_Burst] = deque(maxlen=_BURSTS)
        self._early: deque[bytes] = deque(maxlen=_REMEMBERED)  # a vow may overtake its request

    def on_request(self, request_id: bytes, now_ms: int, service_ms: int) -> None:
        if request_id in self._early:
            return
        if not self._bursts or now_ms > self._bursts[-1].started_ms + self._linger_ms:
            self._bursts.append(_Burst(now_ms, service_ms))
        if len(self._bursts[-1].request_ids) < _REMEMBERED:
            self._bursts[-1].request_ids.add(request_id)

    def on_vow(self, request_ids: tuple[bytes, ...]) -> None:
        self._early.extend(request_ids)
        for burst in self._bursts:
            burst.is_vowed |= not burst.request_ids.isdisjoint(request_ids)
            burst.request_ids.difference_update(request_ids)

    def take_overdue(self, before_service_ms: int) -> int:
        """Remove the requests that have waited since then, and return their price in bytes."""
        price = 0
        while self._bursts and self._bursts[0].service_ms < before_service_ms:
            burst = self._bursts.popleft()
            price += len(burst.request_ids) * REQUEST_BYTES + (not burst.is_vowed) * BURST_BYTES
        return price
