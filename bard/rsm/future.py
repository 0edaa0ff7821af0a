"""Messages for instances that we have not reached yet, within a bound for each peer."""

from collections import Counter

from bard.rsm.messages import Queued
from bard.wire.codec import encode

HORIZON = 256  # instances
PEER_BYTES = 1 << 20
_OVERHEAD_BYTES = 512  # of a decoded message in memory


class FutureMessages:
    def __init__(self) -> None:
        self._kept: dict[int, list[tuple[str, Queued, int]]] = {}
        self._bytes: Counter[str] = Counter()
        self._lost: dict[str, tuple[int, int]] = {}  # by peer: a range of instances, inclusive

    def keep(self, peer: str, message: Queued, height: int) -> None:
        """Keep a message, or mark it lost if it is too far ahead or its peer's room is full."""
        size = len(encode(message)) + _OVERHEAD_BYTES
        if message.instance > height + HORIZON or self._bytes[peer] + size > PEER_BYTES:
            self.mark_lost(peer, message.instance)
            return
        self._bytes[peer] += size
        self._kept.setdefault(message.instance, []).append((peer, message, size))

    def take(self, height: int) -> list[tuple[str, Queued]]:
        """Remove and return the messages for instances up to `height`."""
        if not self._kept:
            return []
        due = []
        for instance in sorted(one for one in self._kept if one <= height):
            for peer, message, size in self._kept.pop(instance):
                self._bytes[peer] -= size
                due.append((peer, message))
        return due

    def mark_lost(self, peer: str, instance: int) -> None:
        first, last = self._lost.get(peer, (instance, instance))
        if instance > last + 1:
            first = instance
        self._lost[peer] = (min(first, instance), max(last, instance))

    def lost_from(self, instance: int) -> list[str]:
        """The peers whose messages for this instance we may have dropped."""
        return [peer for peer, (first, last) in self._lost.items() if first <= instance <= last]
