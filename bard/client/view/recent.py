"""A cache of bounded weight."""

import threading
from collections import OrderedDict
from typing import Generic, TypeVar

K = TypeVar("K")
V = TypeVar("V")


class Recent(Generic[K, V]):
    """Keeps the values that were used last, up to a total weight. Safe from any thread."""

    def __init__(self, most_weight: int) -> None:
        self._room = most_weight
        self._lock = threading.Lock()
        self._kept: OrderedDict[K, tuple[V, int]] = OrderedDict()

    def get(self, key: K) -> V | None:
        with self._lock:
            if (found := self._kept.get(key)) is None:
                return None
            self._kept.move_to_end(key)
            return found[0]

    def put(self, key: K, value: V, weight: int = 1) -> list[V]:
        """Keep a value, however heavy. Returns those that had to go."""
        dropped = []
        with self._lock:
            _, replaced_weight = self._kept.pop(key, (None, 0))
            self._kept[key] = value, weight
            self._room += replaced_weight - weight
            while self._room < 0 and len(self._kept) > 1:
                _, (old, old_weight) = self._kept.popitem(last=False)
                self._room += old_weight
                dropped.append(old)
        return dropped
