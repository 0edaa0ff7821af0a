"""What one storer has left unanswered, and how much patience it has used up.

One question of each kind is kept, so that a harmless one cannot crowd out a challenge.
"""

from collections import deque

from bard.storage import records as s
from bard.wire.codec import Buffer

_SECOND_CHANCES = 3  # for stores, within an audit period

OpenRequest = tuple[s.Question, Buffer]


def _kind(question: s.Question) -> tuple[type, bool]:
    return type(question), isinstance(question, s.Retrieve) and question.leaf is None


class UnansweredRequests:
    def __init__(self) -> None:
        self._open: dict[tuple[type, bool], OpenRequest] = {}
        self.missed_at_turn: int | None = None  # its count of turns when it first gave no answer
        self.refused_bytes = 0  # of a shard that had to go through the log, until it takes one
        self._second_chances_ms: deque[int] = deque(maxlen=_SECOND_CHANCES)

    def add(self, question: s.Question, payload: Buffer, turns: int) -> None:
        self._open.setdefault(_kind(question), (question, payload))
        if self.missed_at_turn is None:
            self.missed_at_turn = turns

    def remove(self, question: s.Question) -> None:
        if self.is_open(question):
            del self._open[_kind(question)]

    def is_open(self, question: s.Question) -> bool:
        return self._open.get(_kind(question), (None,))[0] == question

    def open(self) -> list[OpenRequest]:
        return list(self._open.values())

    def has_second_chances(self, since_ms: int) -> bool:
        """Whether to offer a refused shard directly again.

        A storer that takes shards only when asked again would never hold any.
        """
        used = self._second_chances_ms
        return len(used) < _SECOND_CHANCES or used[0] < since_ms

    def use_second_chance(self, now_ms: int) -> None:
        self._second_chances_ms.append(now_ms)
