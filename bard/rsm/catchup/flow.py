"""How much to ask of one peer at a time and how long to wait, learnt from its answers."""

from collections import deque

SMALLEST_PART = 2 << 10
LARGEST_PART = 256 << 10
_MOST_TIMEOUTS = 32  # turn timeouts that one answer may take
_REMEMBERED = 16  # requests


class FlowControl:
    """Sizes the requests to one peer.

    It aims at answers that take under half a turn timeout, so that votes get through too.
    """

    def __init__(self) -> None:
        self.part_bytes = 16 << 10
        self._delay_ms = 0
        self._asked_ms: deque[int] = deque(maxlen=_REMEMBERED)

    def expected_ms(self, timeout_ms: int) -> int:
        """How long an answer may take, going by the earlier ones."""
        return min(3 * self._delay_ms, _MOST_TIMEOUTS * timeout_ms)

    def patience_ms(self, timeout_ms: int) -> int:
        """How long to wait for an answer before giving up on it."""
        return max(timeout_ms // 2, self.expected_ms(timeout_ms)) + 1

    def on_request(self, now_ms: int) -> None:
        self._asked_ms.append(now_ms)

    def on_answer(self, asked_ms: int, now_ms: int, timeout_ms: int) -> None:
        """Adjust the part size and the expected delay to an answer's round trip.

        A late answer counts too: it is how we learn that the link is slow and not dead.
        """
        if asked_ms not in self._asked_ms:  # the peer may echo any time it likes
            return
        self._asked_ms.remove(asked_ms)
        delay_ms = now_ms - asked_ms
        self._delay_ms = max(delay_ms, self._delay_ms * 3 // 4)
        if delay_ms < timeout_ms // 4:
            growth = 4 if delay_ms < timeout_ms // 16 else 2
            self.part_bytes = min(self.part_bytes * growth, LARGEST_PART)
        elif delay_ms > timeout_ms // 2:
            self.part_bytes = max(self.part_bytes // 2, SMALLEST_PART)
