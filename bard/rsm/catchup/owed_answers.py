"""Catch-up that a peer owes us: the bubble behind each request for entries or a checkpoint.

Only peers that say they are ahead are asked, so an honest one can always answer. One that does not
is fined more than the answer costs. The bill names what we still lack, and the answer takes the
place of padding in the payment. A debtor sends those bytes either way, and only the answer ends
the fines.
"""

from collections.abc import Callable
from dataclasses import dataclass

from bard.rsm.catchup.flow import LARGEST_PART
from bard.rsm.effects import NEVER
from bard.rsm.messages import Question

_FIRST_WAIT_TIMEOUTS = 16  # our own link may be slow; a peer that has defaulted gets no such time


@dataclass
class _Owed:
    question: Question
    their_height: int
    wait_ms: int
    due_ms: int
    fetched_before: int


class OwedAnswers:
    """Tracks the open catch-up request to each peer, and fines those that are overdue."""

    def __init__(self, fine: Callable[[str, int], None]) -> None:
        self._fine = fine
        self._owed: dict[str, _Owed] = {}  # the oldest open request to each peer
        self._fetched_bytes = 0
        self.defaulters: set[str] = set()  # fined, and no direct answer since

    def expect(
        self, peer: str, question: Question, their_height: int, patience_ms: int, timeout_ms: int
    ) -> None:
        """Start the wait for an answer, unless the peer owes one already."""
        if peer not in self._owed:
            least_ms = 0 if peer in self.defaulters else _FIRST_WAIT_TIMEOUTS * timeout_ms
            wait_ms = max(patience_ms, least_ms)
            due_ms = question.asked_ms + wait_ms
            self._owed[peer] = _Owed(question, their_height, wait_ms, due_ms, self._fetched_bytes)

    def open_question(self, peer: str) -> Question | None:
        return self._owed[peer].question if peer in self._owed else None

    def on_answer(self, peer: str, size: int, height: int = 0) -> None:
        """Take an answer of this size that leads up to `height`. A stingy one settles nothing."""
        self._fetched_bytes += size
        owed = self._owed.get(peer)
        if owed is not None and (size >= owed.question.limit or height >= owed.their_height):
            self.settle(peer)

    def settle(self, peer: str) -> None:
        self._owed.pop(peer, None)
        self.defaulters.discard(peer)

    def postpone(self, peer: str, now_ms: int) -> None:
        """Restart a peer's wait, as when it need not answer until we have paid our debt."""
        if owed := self._owed.get(peer):
            owed.due_ms = now_ms + owed.wait_ms

    def advance(self, now_ms: int) -> None:
        """Fine the peers that are overdue, also for what others had to send in their place."""
        for peer in [peer for peer, owed in self._owed.items() if owed.due_ms <= now_ms]:
            owed = self._owed.pop(peer)
            self.defaulters.add(peer)
            from_others = self._fetched_bytes - owed.fetched_before
            self._fine(peer, min(owed.question.limit + from_others, LARGEST_PART))

    def deadline_ms(self) -> int:
        return min((owed.due_ms for owed in self._owed.values()), default=NEVER)
