"""Keeps bulk transfers from filling the queue of a slow link, where votes would wait behind them.

TCP sends until that queue overflows. So a bulk stream hands the kernel only a window of
unacknowledged bytes, which shrinks while round trips take longer than on the empty path.
"""

import socket
import struct
import time
from typing import NamedTuple

TARGET_DELAY_S = 0.08
FIRST_BYTES = 8 << 10
MOST_BYTES = 8 << 20
_GAIN = 0.25  # the most that a window grows in one round trip, once it has met a queue
_MEMORY_S = 300.0
_LONGEST_PATH_S = 0.7  # by satellite; it bounds how far a standing queue can pass for distance
_HOSTS = 256
_TCP_INFO = struct.Struct("16xI48xI48xQ20xI")  # of Linux's `struct tcp_info`


class Sample(NamedTuple):
    segment_bytes: int
    round_trip_s: float
    acknowledged: int
    least_round_trip_s: float

    @classmethod
    def of(cls, connection: socket.socket) -> "Sample":
        info = connection.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _TCP_INFO.size)
        segment, round_trip_us, acknowledged, least_us = _TCP_INFO.unpack(info)
        return cls(segment, round_trip_us / 1e6, acknowledged, least_us / 1e6)


class Paths:
    """The shortest recent round trip to each host, for connections born into a queue."""

    def __init__(self) -> None:
        self._least: dict[str, tuple[float, float]] = {}

    def queue_delay_s(self, host: str, sample: Sample) -> float:
        now = time.monotonic()
        least_s, seen_at = self._least.pop(host, (_LONGEST_PATH_S, now))
        if sample.least_round_trip_s <= least_s or now - seen_at > _MEMORY_S:
            least_s, seen_at = min(sample.least_round_trip_s, _LONGEST_PATH_S), now
        self._least[host] = (least_s, seen_at)
        if len(self._least) > _HOSTS:
            del self._least[next(iter(self._least))]
        return sample.round_trip_s - least_s


class Window:
    def __init__(self) -> None:
        self.size = float(FIRST_BYTES)
        self._gain = 1.0
        self._acknowledged = 0
        self._was_filled = False

    def room(self, sample: Sample, delay_s: float, sent: int, wanted: int) -> int:
        """How many of `wanted` bytes may follow the `sent` ones now."""
        least = 2 * sample.segment_bytes  # a lone segment is acknowledged late
        news = min(sample.acknowledged - self._acknowledged, self.size)
        self._acknowledged = sample.acknowledged
        slack = max(-2.0, 1 - delay_s / TARGET_DELAY_S)
        if slack < 0.5:
            self._gain = _GAIN
        if slack < 0 or self._was_filled:
            self.size += news * self._gain * slack
        self.size = min(max(self.size, least), MOST_BYTES)
        room = int(self.size) - (sent - sample.acknowledged)
        self._was_filled = room < wanted
        return min(wanted, room - room % sample.segment_bytes) if room >= least else 0
