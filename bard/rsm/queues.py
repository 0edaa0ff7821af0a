"""Message queues (the report's appendix A): if you do not talk to me, I do not talk to you.

A queue holds messages to send, interleaved with bubbles for messages that the peer owes. Nothing
behind an open bubble leaves. A queue linked after another waits until that one is empty. All
queues to one peer in one instance form a `QueueSet`; when it closes, its open bubbles become
a debt (see `debts`), and that debt is what holds back the queues of later instances.
"""

from collections import deque
from collections.abc import Callable, Hashable

import msgspec

from bard.rsm.debts import Cost
from bard.rsm.messages import Ack, Queued


class Bubble(msgspec.Struct, frozen=True):
    """A place in a queue for a message that the peer owes, and what leaving it out saves."""

    slot: Hashable
    accepts: Callable[[Queued], bool]
    cost: Cost


def slot_of(message: Queued) -> Hashable:
    """Which bubble a message could fill."""
    if isinstance(message, Ack):
        return message.turn, message.phase
    return type(message)


class MessageQueue:
    """Messages and bubbles in order. Nothing leaves until the queue `after` is done."""

    def __init__(self, after: "MessageQueue | None" = None) -> None:
        self.after = after
        self.items: deque[Queued | Bubble] = deque()

    def is_done(self) -> bool:
        return not self.items and (self.after is None or self.after.is_done())

    def release(self) -> list[Queued]:
        """Remove and return the messages that no bubble holds back."""
        if self.after is not None:
            if not self.after.is_done():
                return []
            self.after = None
        ready: list[Queued] = []
        while self.items and not isinstance(head := self.items[0], Bubble):
            ready.append(head)
            self.items.popleft()
        return ready


class QueueSet:
    """Everything that passes between us and one peer in one instance."""

    def __init__(self, transmit: Callable[[Queued], None]) -> None:
        self._transmit = transmit
        self._leading: dict[int, MessageQueue] = {}  # by turn, each linked after the one before
        self._notices = MessageQueue()
        self._expected = MessageQueue()
        self._early: dict[Hashable, Queued] = {}
        self._sent: dict[Hashable, Queued] = {}
        self._is_decided = False

    def ask(self, turn: int, message: Queued, answer: Bubble) -> None:
        """As leader: send a message once the peer has answered all our earlier ones."""
        if turn not in self._leading:
            self._leading[turn] = MessageQueue(after=self._last_turn())
        self._leading[turn].items.extend((message, answer))
        self._pump()

    def send_now(self, message: Queued) -> None:
        """Send, past any bubble, what the peer holds a bubble for. Waiting could deadlock us."""
        if not self._is_decided:
            self._sent[type(message), getattr(message, "phase", None)] = message
        self._transmit(message)

    def send_when_answered(self, message: Queued) -> None:
        """Send news of the decision, once the peer has done its part in the turns we led."""
        if not self._leading and not self._notices.items:
            self.send_now(message)
            return
        self._notices.after = self._last_turn()
        self._notices.items.append(message)
        self._pump()

    def expect(self, bubble: Bubble) -> None:
        """Open a bubble, unless its message has come already."""
        early = self._early.pop(bubble.slot, None)
        if early is None or not bubble.accepts(early):
            self._expected.items.append(bubble)

    def receive(self, message: Queued) -> None:
        """Fill the bubble that accepts this message, or keep it for one that may yet open."""
        slot = slot_of(message)
        for queue in self._queues():
            for item in queue.items:
                if isinstance(item, Bubble) and item.slot == slot and item.accepts(message):
                    queue.items.remove(item)
                    if queue is not self._expected:  # nothing waits behind that one
                        self._pump()
                    return
        if not self._is_decided and not isinstance(message, Ack):
            self._early[slot] = message

    def resend(self) -> None:
        for message in self._sent.values():
            self._transmit(message)

    def mark_decided(self) -> None:
        """Stop keeping early and sent messages, which a decided instance no longer needs."""
        self._is_decided = True
        self._early.clear()
        self._sent.clear()

    def close(self) -> Cost:
        """Give up on the open bubbles, and return what filling them would have cost."""
        owed = Cost()
        for queue in self._queues():
            for item in queue.items:
                if isinstance(item, Bubble):
                    owed += item.cost
            queue.items.clear()
        self._pump()
        return owed

    def _last_turn(self) -> MessageQueue | None:
        return next(reversed(self._leading.values()), None)

    def _queues(self) -> list[MessageQueue]:
        return [*self._leading.values(), self._expected]

    def _pump(self) -> None:
        """Send whatever no bubble holds back any more."""
        for queue in (*self._leading.values(), self._notices):
            for message in queue.release() if queue.items else ():
                self.send_now(message)
