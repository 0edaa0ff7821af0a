"""The witness: a member made of the whole group, which sees that requests are answered.

It is the service on top of the log, so all of it is deterministic. What requests mean is up to
the application above.
"""

from collections import deque
from contextlib import suppress
from typing import Protocol

import msgspec

from bard.errors import Malformed
from bard.rsm.machine import Step
from bard.wire import merkle
from bard.wire.codec import Record, decode, decode_any, digest_of, encode
from bard.wire.roster import Roster
from bard.wire.signed import Signed
from bard.wire.versions import Added, encode_state
from bard.witness import records as r
from bard.witness.cases import Case, Cases, Closed, Upload
from bard.witness.clock import Clock, Deadline, IdleTime, round_ms

SLOTS = 4  # for each requester and target, so that a dead peer blocks nothing else
BINDS = 4  # in one batch: each lengthens the basis of every note that is certified beside it
_EVENTS = 4096


class Application(Protocol):
    """What gives requests their meaning, on top of the witness.

    It is deterministic too. A method that raises `Malformed` has changed nothing.
    """

    def execute(self, step: Step, command: bytes, witness: "Witness") -> None:
        """Apply a command that is not the witness's own."""

    def admit(self, step: Step, request: Signed, witness: "Witness") -> None:
        """Raise unless the target has to answer this request."""

    def judge(self, step: Step, request: Signed, reply: r.Reply, witness: "Witness") -> None:
        """Look at an answer that came through the log."""

    def on_rescue(self, step: Step, former: Roster, witness: "Witness") -> None:
        """Take note that a rescue has replaced the roster `former`. It must not raise."""

    def snapshot(self) -> bytes: ...

    def restore(self, snapshot: bytes) -> None: ...


class Vowed(Record, frozen=True):
    """An event: a vow is in the log."""

    requester: str
    vow: r.Vow
    drawn: bytes


class State(msgspec.Struct, array_like=True):
    """The witness's replicated state."""

    clock: Clock = msgspec.field(default_factory=Clock)
    slots: dict[str, dict[str, list[bytes]]] = {}  # requester, target: the requests drawn
    cases: Cases = msgspec.field(default_factory=Cases)
    duties: dict[str, Deadline] = {}  # each seated member's next periodic work
    turns: dict[str, int] = {}  # proposals decided, by sender
    idling: Added[dict[str, IdleTime]] = {}


class Witness:
    """The log's `Service`: it applies vows and cases, and evicts whoever misses a deadline."""

    def __init__(self, application: Application) -> None:
        self.application = application
        self.state = State()
        self.events: deque[Vowed | Closed] = deque(maxlen=_EVENTS)  # for this node; not replicated
        self.version = 0  # counts the changes of `state`
        self.previous_time_ms = 0  # service time as the sender of this step knew it
        self._was_answering = self._has_closed = self._has_charged = False
        self._binds = 0

    def service_time_ms(self) -> int:
        return self.state.clock.service_ms

    def snapshot(self) -> bytes:
        return encode_state((self.state, self.application.snapshot()))

    def restore(self, snapshot: bytes) -> None:
        self.state, theirs = decode_any(snapshot, tuple[State, bytes])
        self.application.restore(theirs)
        self.version += 1

    def slots(self, requester: str) -> dict[str, list[bytes]]:
        """The drawn requests whose answers a requester has yet to show, by target."""
        return self.state.slots.get(requester, {})

    def apply(self, step: Step) -> None:
        """Advance the clock, run the batch's commands, and check every deadline."""
        self.version += 1
        self.previous_time_ms = self.service_time_ms()
        self.state.clock.advance(step)
        self._was_answering = self._has_closed = self._has_charged = False
        self._binds = 0
        if step.rescued_from is not None:
            self.application.on_rescue(step, step.rescued_from, self)
        if step.batch is not None and step.roster.is_seated(step.sender):
            self.state.turns[step.sender] = self.state.turns.get(step.sender, 0) + 1
            for command in step.batch.commands:
                with suppress(Malformed):
                    self._execute(step, command)
        self._watch_deadlines(step)

    def _execute(self, step: Step, data: bytes) -> None:
        try:
            command: r.Command = decode_any(data, r.Command)
        except Malformed:
            self.application.execute(step, data, self)
            return
        match command:
            case r.Vow():
                self._on_vow(step, command)
            case r.Summary():
                self._on_summary(step, command)
            case r.Escalation():
                self._on_escalation(step, command.request)
            case r.Withdrawal():
                self._withdraw(step.sender, command.target)
            case r.Response():
                self._on_response(step, command.reply)
            case r.Fragment():
                self._on_fragment(step, command)
            case r.Bind():
                self._on_bind(step, command)

    def _on_bind(self, step: Step, bind: r.Bind) -> None:
        """Certify a binding. From version 2 on, only the first `BINDS` of a batch count."""
        self._binds += 1
        if self._binds <= BINDS or step.roster.version == 1:
            clock = self.state.clock
            step.certify_note(r.Bound(step.sender, bind.subject, clock.time_ms, clock.service_ms))

    # The fast path

    def _on_vow(self, step: Step, vow: r.Vow) -> None:
        """Take a slot, and draw the request whose answer will free it.

        The draw comes after the vow, so the requester has to keep every answer.
        """
        taken = self.slots(step.sender).get(vow.target, [])
        if len(taken) >= SLOTS or not step.roster.is_seated(vow.target):
            return
        lot = int.from_bytes(digest_of((step.state.head, vow)), "big")
        drawn = vow.request_ids[lot % len(vow.request_ids)]
        self.state.slots.setdefault(step.sender, {})[vow.target] = [*taken, drawn]
        self.events.append(Vowed(step.sender, vow, drawn))

    def _on_summary(self, step: Step, summary: r.Summary) -> None:
        answer = r.open_answer(step.verifier(), summary.answer)
        taken = self.slots(step.sender).get(summary.answer.signer, [])
        if answer.request_id in taken:
            taken.remove(answer.request_id)

    # The slow path

    def _on_escalation(self, step: Step, signed: Signed) -> None:
        """Open a case, if the request is the sender's own and the application admits it."""
        request = r.open_request(step.verifier(), signed)
        requester = (step.sender, step.roster[step.sender].identity)
        if (signed.signer, signed.identity) != requester or request.target == step.sender:
            raise Malformed("The request is not the sender's own, to another member.")
        if not step.roster.is_seated(request.target) or request.time_ms > self.service_time_ms():
            raise Malformed("The request is to no seated member, or from the future.")
        self.application.admit(step, signed, self)
        self._withdraw(step.sender, request.target)
        if self.state.cases.has_room(step.sender, request.target, request.payload_size):
            case = Case(signed, request.target, Upload(request.payload_size, request.payload_root))
            self.state.cases.uploading.append(case)
            self._maybe_add_pending(step, case)

    def _withdraw(self, requester: str, target: str) -> None:
        cases = self.state.cases
        cases.uploading = [
            one
            for one in cases.uploading
            if (one.request.signer, one.target) != (requester, target)
        ]

    def _maybe_add_pending(self, step: Step, case: Case) -> None:
        """Once a request's payload is whole, have the target answer it, or drop it if false."""
        if case.upload.is_whole():
            self._withdraw(case.request.signer, case.target)
            if case.upload.is_genuine():
                self.state.cases.add_pending(case, self._deadline(step))

    def _on_response(self, step: Step, reply: r.Reply) -> None:
        """Take the reply to the sender's oldest case.

        A second reply replaces the first, since a crash may have cost the target its payload.
        """
        case = self.state.cases.owed_by(step.sender)
        if case is None or reply.answer.identity != step.roster[step.sender].identity:
            return
        answer = r.open_reply(step.verifier(), reply, case.request)
        case.reply, case.reply_upload = reply, Upload(answer.payload_size, answer.payload_root)
        self._maybe_close(step, case)

    def _on_fragment(self, step: Step, fragment: r.Fragment) -> None:
        owed = self.state.cases.owed_by(step.sender)
        if owed and owed.reply_upload and owed.request.id == fragment.request_id:
            owed.reply_upload.add(fragment)
            if step.roster.version == 1:
                self._was_answering = True
            elif len(owed.reply_upload.leaves) > owed.most_leaves:
                self._was_answering, owed.most_leaves = True, len(owed.reply_upload.leaves)
            self._maybe_close(step, owed)
            return
        for case in self.state.cases.uploading:
            if case.request.signer == step.sender and case.request.id == fragment.request_id:
                case.upload.add(fragment)
                self._maybe_add_pending(step, case)
                return

    def _maybe_close(self, step: Step, case: Case) -> None:
        """Close a case if its reply is now whole and true.

        Call for each piece of a reply. The round that a piece takes is the requester's doing, so it
        is charged to the requester's hurry ration.
        """
        schedule, requester = step.state.schedule, case.request.signer
        is_rationed = step.roster.version > 1 and requester in schedule.seats
        if is_rationed and not self._has_charged and schedule.has_hurry_to_spare(requester):
            self._has_charged = True  # once in a batch, or the target could drain the ration
            schedule.spend(requester, len(schedule.seats))
        reply, upload = case.reply, case.reply_upload
        if reply is None or upload is None or not upload.is_whole():
            return
        if not upload.is_genuine():
            case.reply = case.reply_upload = None
            self._was_answering = False
            return
        self.state.cases.close_first(case.target, self._deadline(step))
        self._has_closed = True
        self.slots(case.request.signer).pop(case.target, None)
        self.events.append(Closed(case.request, reply, upload.payload()))
        self.application.judge(step, case.request, reply, self)

    # Deadlines

    def _deadline(self, step: Step, delay_ms: int = 0) -> Deadline:
        return Deadline(self.service_time_ms() + delay_ms, step.state.schedule.round)

    def finish_duty(self, step: Step, member: str, delay_ms: int = 0) -> None:
        """Note that the member's periodic work is done.

        The next is due after `audit_period`, or after `delay_ms` if that is longer.
        """
        delay_ms = max(delay_ms, step.roster.rules.audit_period_ms)
        self.state.duties[member] = self._deadline(step, delay_ms)

    def is_duty_due(self, member: str) -> bool:
        duty = self.state.duties.get(member)
        return duty is not None and self.service_time_ms() >= duty.due_ms

    def _watch_deadlines(self, step: Step) -> None:
        """Evict each member that has left a case unanswered or its periodic work undone."""
        state, now_ms, seated = self.state, self.service_time_ms(), step.roster.seated()
        for name in [name for name in state.duties if name not in seated]:
            del state.duties[name]
            state.cases.drop_member(name)
            state.idling.pop(name, None)
        for name in seated:
            if name not in state.duties:
                self.finish_duty(step, name)
            had_turn = name == step.sender and step.batch is not None
            duty, pending = state.duties[name], state.cases.pending_by_target.get(name)
            if had_turn:
                duty.count_idle_turn(step, now_ms)
                self._count_idling(step, name)
            if pending is not None:
                case = pending.cases[0]
                if had_turn and not self._was_answering:
                    pending.deadline.count_idle_turn(step, now_ms)
                leaves = merkle.leaf_count(case.reply_upload.size) if case.reply_upload else 0
                if pending.deadline.is_missed(step, now_ms, 2 * leaves):
                    step.convict(name, "no-response", encode(case.request))
            if duty.is_missed(step, now_ms):
                step.convict(name, "missed-audit", encode(duty.due_ms))

    def _count_idling(self, step: Step, name: str) -> None:
        """Count a turn that brought no answer, once a case has been first in line for two rounds.

        Until then even a prompt member may not have had its turn with the answer ready.
        """
        if step.roster.version == 1:
            return
        now_ms, pending = self.service_time_ms(), self.state.cases.pending_by_target.get(name)
        is_due = pending is not None and now_ms > pending.deadline.due_ms + 2 * round_ms(step)
        idling = self.state.idling.setdefault(name, IdleTime())
        idling.count_turn(step, now_ms, is_due and not (self._was_answering or self._has_closed))
        if pending is not None and idling.is_too_long(step):
            step.convict(name, "no-response", encode(pending.cases[0].request))


def command_kind(command: bytes) -> str:
    """A command's type in lower case, for display."""
    try:
        return decode(command, _Kind).tag.lower()[:32]
    except Malformed:
        return "junk"


class _Kind(Record, frozen=True):
    tag: str
