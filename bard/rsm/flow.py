"""How much to ask of one peer at a time and how long to wait, learnt from its answers."""

SMALLEST_PART = 2 << 10
LARGEST_PART = 256 << 10
_MOST_TIMEOUTS = 32  # turn timeouts that one answer may take


class Flow:
    """Aims at answers that take under half a turn timeout, so that votes get through too."""

    def __init__(self) -> None:
        self.part_bytes = 16 << 10
        self._delay_ms = 0

    def patience_ms(self, timeout_ms: int) -> int:
        return max(timeout_ms // 2, min(3 * self._delay_ms, _MOST_TIMEOUTS * timeout_ms)) + 1

    def on_answer(self, delay_ms: int, timeout_ms: int) -> None:
        """A late answer counts too: it is how we learn that the link is slow and not dead."""
        self._delay_ms = max(delay_ms, self._delay_ms * 3 // 4)
        if delay_ms < timeout_ms // 4:
            growth = 4 if delay_ms < timeout_ms // 16 else 2
            self.part_bytes = min(self.part_bytes * growth, LARGEST_PART)
        elif delay_ms > timeout_ms // 2:
            self.part_bytes = max(self.part_bytes // 2, SMALLEST_PART)
