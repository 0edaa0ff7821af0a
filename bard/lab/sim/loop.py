"""An event loop whose clock jumps to the next timer instead of waiting for it."""

import asyncio
from typing import Any

_SPINS = 200_000  # turns of the loop within one virtual second


class Broken(AssertionError):
    """A promise does not hold."""


class _Clock:
    """Takes the selector's place, and advances the time instead of waiting."""

    def __init__(self) -> None:
        self.now_s = 0.0
        self._second = 0
        self._spins = 0

    def select(self, timeout_s: float | None) -> list[Any]:
        if timeout_s is None:
            raise Broken("Everything waits, and no timer is set.")
        self.now_s += timeout_s
        if int(self.now_s) != self._second:
            self._second, self._spins = int(self.now_s), 0
        self._spins += 1
        if self._spins > _SPINS:
            raise Broken("Something spins without letting time pass.")
        return []


class VirtualLoop(asyncio.BaseEventLoop):
    """An event loop in virtual time, with no sockets and no threads."""

    def __init__(self) -> None:
        super().__init__()
        self._selector = _Clock()
        self._clock_resolution = 1e-6

    def time(self) -> float:
        return self._selector.now_s

    def _process_events(self, events: list[Any]) -> None:
        """Do nothing, as there are no sockets."""

    def _write_to_self(self) -> None:
        """Do nothing, as there are no threads to wake the loop."""
