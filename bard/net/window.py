"""Keeps bulk transfers from filling the queue of a slow link, where votes would wait behind them.

TCP sends until that queue overflows. So the bulk streams to a host hand the kernel only a window of
unacknowledged bytes, which shrinks while round trips take longer than on the empty path.
"""

import socket
import time
from typing import NamedTuple

from bard.system import sockets

TARGET_DELAY_S = 0.08
FIRST_BYTES = 16 << 10
MOST_BYTES = 8 << 20
LEAST_POLL_S, MOST_POLL_S = 0.002, 0.1  # no event tells of an acknowledgement
_LEAST_BYTES = 2 << 10
_GAIN = 0.25  # the most that a window grows in one round trip while there is a queue
_EMPTY_SLACK = 0.75
_MEMORY_S = 300.0
_LONGEST_PATH_S = 0.7  # by satellite; it bounds how far a standing queue can pass for distance
_HOSTS = 256


class Sample(NamedTuple):
    """What the kernel knows of one TCP connection at one moment."""

    segment_bytes: int
    round_trip_s: float
    acknowledged: int
    least_round_trip_s: float

    @classmethod
    def of(cls, connection: socket.socket) -> "Sample":
        return cls(*sockets.round_trips(connection))


class BaseRoundTrips:
    """The shortest recent round trip to each host.

    A connection that opens while the queue is full never sees the empty path itself.
    """

    def __init__(self) -> None:
        self._least: dict[str, tuple[float, float]] = {}

    def queue_delay_s(self, host: str, sample: Sample) -> float:
        """Record a sample, and return how far its round trip exceeds the shortest."""
        now = time.monotonic()
        least_s, seen_at = self._least.pop(host, (_LONGEST_PATH_S, now))
        if sample.least_round_trip_s <= least_s or now - seen_at > _MEMORY_S:
            least_s, seen_at = min(sample.least_round_trip_s, _LONGEST_PATH_S), now
        self._least[host] = (least_s, seen_at)
        if len(self._least) > _HOSTS:
            del self._least[next(iter(self._least))]
        return sample.round_trip_s - least_s


class Window:
    """How many unacknowledged bytes may be on the way to one host, steered to `TARGET_DELAY_S`.

    The streams that are sending split it evenly. So a new one starts at the path's speed, and
    when one ends, the others take its part at once.
    """

    def __init__(self) -> None:
        self.size = float(FIRST_BYTES)
        self.acknowledged = 0
        self._sending_until: dict[object, float] = {}

    def steer(self, acknowledged: int, delay_s: float, was_filled: bool) -> None:
        """Grow or shrink for bytes that have arrived. On an empty path it doubles each trip."""
        self.acknowledged += acknowledged
        slack = max(-2.0, 1 - delay_s / TARGET_DELAY_S)
        if slack < 0 or was_filled:
            gain = 1.0 if slack > _EMPTY_SLACK else _GAIN
            self.size += min(acknowledged, self.size) * gain * slack
        self.size = min(max(self.size, _LEAST_BYTES), MOST_BYTES)

    def part_for(self, sender: object, now_s: float, round_trip_s: float) -> int:
        """The bytes that fall to one sender, which counts as sending for another round trip."""
        others = {one: until for one, until in self._sending_until.items() if until > now_s}
        self._sending_until = others | {sender: now_s + round_trip_s + MOST_POLL_S}
        return int(self.size) // len(self._sending_until)


class WindowShare:
    """One bulk stream's use of its host's window."""

    def __init__(self, window: Window) -> None:
        self._window = window
        self._key = object()
        self._acknowledged = 0
        self._was_filled = False

    def room(self, sample: Sample, delay_s: float, sent: int, wanted: int, now_s: float) -> int:
        """How many of `wanted` bytes may follow the `sent` ones now."""
        least = 2 * sample.segment_bytes  # a lone segment is acknowledged late
        self._window.steer(sample.acknowledged - self._acknowledged, delay_s, self._was_filled)
        self._acknowledged = sample.acknowledged
        part = max(least, self._window.part_for(self._key, now_s, sample.round_trip_s))
        room = part - (sent - sample.acknowledged)
        self._was_filled = room < wanted
        return min(wanted, room - room % sample.segment_bytes) if room >= least else 0
