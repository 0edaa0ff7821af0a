"""One member's side of the witness: the commands that it has reason to send.

Nothing here is stored. Commands follow from the replicated state and from requests in progress,
so a failed proposal loses none, and after a crash one escalated request frees the member's slots.
"""

from collections.abc import Iterable, Iterator
from itertools import chain, islice
from typing import NamedTuple, Protocol

from bard.rsm.effects import NEVER
from bard.rsm.source import COMMAND_BYTES
from bard.wire import merkle
from bard.wire.codec import Buffer, Tagged, encode
from bard.wire.signed import Signed
from bard.witness import records as r
from bard.witness.cases import Closed, Upload
from bard.witness.service import BINDS, SLOTS, Vowed, Witness

_BACKLOG = 4096  # requests to one target that wait for a vow; the log may be stalled
_FRAMING_BYTES = 5


class Outgoing(NamedTuple):
    """A request of ours to escalate, with its payload."""

    request: Signed
    payload: Buffer


class Prepared(NamedTuple):
    """Our reply to a case against us, ready to go into the log."""

    request_id: bytes
    reply: r.Reply
    payload: Buffer


class Hooks(Protocol):
    """What an outbox needs from the program that it serves."""

    def duties(self) -> Iterable[Tagged]:
        """The application's commands that have a deadline. They go first."""

    def extras(self) -> Iterable[Tagged]:
        """The application's other commands."""

    def has_hurry_to_spare(self, name: str) -> bool:
        """Whether the member may still speed up the log; see `rsm.schedule`."""

    def on_closed(self, closed: Closed) -> None:
        """Take the answer to an escalated request, whoever asked."""

    def on_vowed(self, vowed: Vowed) -> None:
        """Take another member's vow."""


class WitnessOutbox:
    """Supplies the replica with this member's commands, as its `Source`."""

    def __init__(self, me: str, witness: Witness, linger_ms: int, hooks: Hooks) -> None:
        """Vows and summaries wait for `linger_ms`, so that one instance carries many."""
        self.me = me
        self.witness = witness
        self._hooks = hooks
        self.escalations: dict[str, Outgoing] = {}  # by target; the caller removes its own
        self.prepared: Prepared | None = None  # for the oldest case against us
        self.bindings: list[bytes] = []  # hashes to bind; the caller removes its own
        self.linger_ms = linger_ms
        self._due_ms = NEVER
        self._is_urgent = False
        self._looked_at = -1
        self._unvowed: dict[str, dict[bytes, None]] = {}
        self._answers: dict[bytes, Signed | None] = {}  # None while the request is out

    # Requests on the fast path

    def sent(self, target: str, request_id: bytes) -> None:
        """Note a request, to be vowed."""
        waiting = self._unvowed.setdefault(target, {})
        if len(waiting) < _BACKLOG:
            waiting[request_id] = self._answers[request_id] = None

    def answered(self, request_id: bytes, answer: Signed) -> None:
        """Keep an answer, in case the witness draws its request."""
        if request_id in self._answers:
            self._answers[request_id] = answer

    def failed(self, target: str, request_id: bytes) -> None:
        """Drop a request that will get no answer."""
        self._unvowed.get(target, {}).pop(request_id, None)
        self._answers.pop(request_id, None)

    def forget(self, target: str) -> None:
        """Drop every request to a target that is not yet vowed."""
        for request_id in list(self._unvowed.get(target, ())):
            self.failed(target, request_id)

    def is_stuck(self, target: str) -> bool:
        """Whether a slot waits for an answer that we will never have. Escalating frees it."""
        self.absorb()
        return any(one not in self._answers for one in self.witness.slots(self.me).get(target, ()))

    def absorb(self) -> None:
        """Pass the witness's new events to the hooks, and drop what the log no longer needs."""
        if not self.witness.events:
            return
        while self.witness.events:
            event = self.witness.events.popleft()
            if isinstance(event, Closed):
                self._hooks.on_closed(event)
            elif event.requester != self.me:
                self._hooks.on_vowed(event)
            else:
                for request_id in event.vow.request_ids:
                    self._unvowed.get(event.vow.target, {}).pop(request_id, None)
        wanted = set(chain(*self._unvowed.values(), *self.witness.slots(self.me).values()))
        self._answers = {key: answer for key, answer in self._answers.items() if key in wanted}

    # `Source`

    def has_commands(self, now_ms: int) -> bool:
        """Whether to hurry the log: a command is urgent, or routine ones have lingered enough."""
        if self._looked_at != self.witness.version:
            self._looked_at = self.witness.version
            self.absorb()
            self._is_urgent = self._has_urgent_commands()
            if next(self._routine(), None) is None:
                self._due_ms = NEVER
            else:
                self._due_ms = min(self._due_ms, now_ms + self.linger_ms)
        return self._is_urgent or (
            now_ms >= self._due_ms and self._hooks.has_hurry_to_spare(self.me)
        )

    def _has_urgent_commands(self) -> bool:
        """Whether a command should go out without lingering.

        Escalations, replies and bindings can go on without end, so they count only while the hurry
        ration has some to spare.
        """
        hurried: list[Iterable[Tagged]] = [self._hooks.duties(), self._hooks.extras()]
        if self._hooks.has_hurry_to_spare(self.me):
            hurried += [self._escalate(), map(r.Bind, self.bindings)]
            case = self.witness.state.cases.owed_by(self.me)
            if case is not None and self._hooks.has_hurry_to_spare(case.request.signer):
                hurried.append(self._reply())
        return next(chain(*hurried), None) is not None

    def is_lingering(self) -> bool:
        """Whether vows or summaries are waiting already, and will take later ones along."""
        return self._due_ms != NEVER

    def touch(self) -> None:
        """Have `has_commands` look again: there may be new ones, though the log has not moved."""
        self._looked_at = -1

    def deadline_ms(self, now_ms: int) -> int:
        return self._due_ms if self._due_ms > now_ms else NEVER

    def commands(self, now_ms: int) -> tuple[list[bytes], bool]:
        self.absorb()
        commands, room, more = [], COMMAND_BYTES, False
        for command in map(encode, chain(self._urgent(), self._routine())):
            if len(command) + _FRAMING_BYTES <= room:
                commands.append(command)
                room -= len(command) + _FRAMING_BYTES
            else:
                more = True
        if not more and all(len(one) < _BACKLOG // 8 for one in self._unvowed.values()):
            self._due_ms = NEVER
        return commands, more and self._hooks.has_hurry_to_spare(self.me)

    def _urgent(self) -> Iterator[Tagged]:
        yield from self._hooks.duties()
        yield from self._reply()
        yield from self._hooks.extras()
        yield from self._escalate()
        yield from map(r.Bind, self.bindings[:BINDS])

    def _routine(self) -> Iterator[Tagged]:
        """Summaries for the slots that we can free, then vows for the slots that are free."""
        slots = self.witness.slots(self.me)
        for drawn in chain(*slots.values()):
            if answer := self._answers.get(drawn):
                yield r.Summary(answer)
        for target, waiting in self._unvowed.items():
            taken = sum(not self._answers.get(drawn) for drawn in slots.get(target, ()))
            request_ids = iter(waiting)
            for _ in range(SLOTS - taken if target in self.witness.state.duties else 0):
                if batch := tuple(islice(request_ids, r.REQUESTS_PER_VOW)):
                    yield r.Vow(target, batch)

    def _reply(self) -> Iterator[Tagged]:
        """The next command of our prepared reply: the response, or a fragment of its payload."""
        case, prepared = self.witness.state.cases.owed_by(self.me), self.prepared
        if case is None or prepared is None or prepared.request_id != case.request.id:
            return
        if case.reply != prepared.reply or case.reply_upload is None:
            yield r.Response(prepared.reply)
        else:
            yield _next_fragment(prepared.request_id, case.reply_upload, prepared.payload)

    def _escalate(self) -> Iterator[Tagged]:
        """The next command of each escalation: its start, a fragment or its withdrawal."""
        cases = self.witness.state.cases
        uploading = {one.target: one for one in cases.uploading if one.request.signer == self.me}
        for target, case in uploading.items():
            outgoing = self.escalations.get(target)
            if outgoing is None or outgoing.request != case.request:
                yield r.Withdrawal(target)
            else:
                yield _next_fragment(case.request.id, case.upload, outgoing.payload)
        for target, outgoing in self.escalations.items():
            if cases.has_room(self.me, target, len(outgoing.payload)):
                yield r.Escalation(outgoing.request)


def _next_fragment(request_id: bytes, upload: Upload, payload: Buffer) -> r.Fragment:
    number = len(upload.leaves)
    return r.Fragment(request_id, number, bytes(merkle.leaf(payload, number)))
