"""Calls to storers, backed by the witness.

Each request is vowed. One that goes unanswered is retried in the background, and never holds up
its caller: the data path does not wait for the log. An unsigned refusal is no answer, whatever
reason it gives.
"""

import asyncio
import logging
from collections import defaultdict
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import asynccontextmanager, suppress

from bard.errors import Malformed
from bard.storage import records as s
from bard.storage.accusations import Accusations
from bard.storage.announcements import Announcements
from bard.storage.host import Host
from bard.storage.ledger.ledger import Cleared
from bard.storage.ledger.shares import shares_of
from bard.storage.owner.catalogue import Catalogue
from bard.storage.owner.judging_client import JudgingClient
from bard.storage.owner.storer_client import CheckedReply, Unanswered
from bard.storage.owner.unanswered import UnansweredRequests
from bard.storage.reciprocity import Reciprocity
from bard.storage.views import GroupView, LedgerView, WitnessView
from bard.wire.codec import Buffer
from bard.wire.signed import Signed
from bard.witness.cases import Closed
from bard.witness.outbox import Outgoing, WitnessOutbox

log = logging.getLogger(__name__)


class WitnessedClient(JudgingClient):
    """A `JudgingClient` that vows its requests, and escalates those that get no answer."""

    def __init__(
        self,
        host: Host,
        group: GroupView,
        ledger: LedgerView,
        witness: WitnessView,
        outbox: WitnessOutbox,
        accusations: Accusations,
        announcements: Announcements,
        catalogue: Catalogue,
        reciprocity: Reciprocity,
        on_late_answer: Callable[[str], None],
        wake: Callable[[], None],
    ) -> None:
        """Make a client.

        `on_late_answer` is told of each storer that may now hold more than we know.
        """
        super().__init__(host, group, ledger, witness, accusations, announcements)
        self._ledger = ledger
        self._outbox = outbox
        self._catalogue = catalogue
        self._reciprocity = reciprocity
        self._on_late_answer = on_late_answer
        self._wake = wake
        self._unanswered: dict[str, UnansweredRequests] = defaultdict(UnansweredRequests)
        self._escalating: dict[str, list[object]] = {}  # by target, in order of arrival
        self._closed: dict[str, Closed] = {}

    # The fast path

    async def request(self, name: str, question: s.Question, payload: Buffer = b"") -> CheckedReply:
        try:
            checked = await self.request_once(name, question, payload)
        except Unanswered as error:
            self.note_unanswered(name, question, payload)
            if error.reason in ("full", "over-quota"):
                self.avoid(name, briefly=True)
            raise
        if isinstance(checked.body, s.Full | s.NoRoom):
            self.note_unanswered(name, question, payload)
            self.avoid(name, briefly=True)
        elif isinstance(checked.body, s.Receipt) and isinstance(question, s.Store):
            self._on_stored(name, question.info.size)
        return checked

    def note_unanswered(self, name: str, question: s.Question, payload: Buffer) -> None:
        """Keep a request for `retry_unanswered`, unless we hold a proof or asked past our share."""
        if isinstance(question, s.RetrieveUnchecked):
            question = s.Retrieve(question.shard, question.receipt)
        if isinstance(question, s.Store):
            share = shares_of(self.group.roster, name).get(self.me, 0)
            if max(self._catalogue.used[name], question.info.size) > share:
                return
            self._missed_store.add(name)
        if self.group.roster.is_seated(name) and not self.has_lied(name):
            self._unanswered[name].add(question, payload, self._witness.turns_of(name))

    def note_all_answered(self, name: str) -> None:
        """Note that it has answered all that was due."""
        self._unanswered[name].missed_at_turn = None

    def _on_stored(self, name: str, size: int) -> None:
        unanswered = self._unanswered[name]
        if size >= unanswered.refused_bytes > 0 and self._has_second_chances(name):
            unanswered.refused_bytes = 0

    def _has_second_chances(self, name: str) -> bool:
        since_ms = self.group.now_ms - self.group.rules.audit_period_ms
        return self._unanswered[name].has_second_chances(since_ms)

    def commands(self) -> Iterator[Cleared]:
        """Withdraw each complaint that has no more cause."""
        group = self.group
        for name, standing in self._ledger.standings.items():
            if self.me in standing.slow_stores and group.roster.version > 1:
                has_cause = self._unanswered[name].refused_bytes or self._escalating.get(name)
                if not has_cause and self.is_reachable(name) and self.is_available(name):
                    yield Cleared(name)

    async def request_once(
        self, name: str, question: s.Question, payload: Buffer = b""
    ) -> CheckedReply:
        """Vow and send a request, with no follow-up if there is no answer."""
        request = self.sign(name, question)
        self.vow(name, request)
        try:
            checked = await self.call(name, request, question, payload)
        except BaseException:
            self._outbox.failed(name, request.id)
            raise
        self._outbox.answered(request.id, checked.reply.answer)
        if isinstance(question, s.Store):
            self.slow.discard(name)
            self._missed_store.discard(name)
        if not self._outbox.is_lingering():
            self._wake()
        return checked

    def vow(self, name: str, request: Signed) -> None:
        if self.group.holds_seat() and self.group.roster.is_seated(name):
            self._outbox.sent(name, request.id)

    # The slow path

    def may_escalate_at_once(self, name: str) -> bool:
        return not self.is_reachable(name) and self.is_active(name)

    async def request_or_escalate(
        self, name: str, question: s.Question, payload: Buffer = b""
    ) -> CheckedReply:
        return await self._request_or_escalate(name, question, payload, is_patient=False)

    async def request_patiently(
        self, name: str, question: s.Question, payload: Buffer = b""
    ) -> CheckedReply:
        """Like `request_or_escalate`, with no time limit for a member that answers in no other way.

        Its shards do not count meanwhile.
        """
        return await self._request_or_escalate(name, question, payload, is_patient=True)

    async def _request_or_escalate(
        self, name: str, question: s.Question, payload: Buffer, is_patient: bool
    ) -> CheckedReply:
        was_silent = self.may_escalate_at_once(name)
        # A disk may be back at any moment, and the log is a slow way to read it.
        if was_silent and name in self.slow and name not in self.diskless:
            self.note_unanswered(name, question, payload)  # in case our caller gives up
        else:
            try:
                return await self.request(name, question, payload)
            except Unanswered:
                is_due = was_silent or self._is_stonewalling(name, question)
                if not (is_due and self.is_active(name) and self._may_escalate(name, question)):
                    raise

        give_up_s = self._loop.time() + self._fair_time_ms(question) / 1000

        def is_worth_waiting() -> bool:
            has_no_other_way = is_patient and name in self.slow and not self.is_reachable(name)
            has_time = has_no_other_way or self._loop.time() < give_up_s
            return has_time and self.is_active(name) and not self.group.is_stalled()

        return await self._escalate(name, question, payload, is_worth_waiting)

    def _is_stonewalling(self, name: str, question: s.Question) -> bool:
        """Whether it has had a turn in the log since it first left us without an answer."""
        missed = self._unanswered[name].missed_at_turn
        has_had_turn = missed is not None and self._witness.turns_of(name) > missed
        return name in self.slow or (has_had_turn and not isinstance(question, s.Store))

    async def retry_unanswered(self, name: str) -> None:
        """Follow up what one member has left unanswered, for as long as the node runs.

        One that is merely switched off is not worth a request in the log: its debts see to it.
        """
        group, unanswered = self.group, self._unanswered[name]
        while True:
            await asyncio.sleep(group.rules.turn_timeout_ms / 1000)
            if not unanswered.open() and not self._outbox.is_stuck(name):
                continue
            await self._await_turn_of(name)
            for question, payload in unanswered.open():
                if unanswered.is_open(question):
                    with suppress(Unanswered):
                        await self._settle(name, question, payload)
                    unanswered.remove(question)
                    self._on_late_answer(name)
            if self._outbox.is_stuck(name):
                with suppress(Unanswered):
                    await self._escalate(name, s.Ping(), b"")

    async def _await_turn_of(self, name: str) -> None:
        before = self._witness.turns_of(name)
        while self._witness.turns_of(name) == before and self.group.roster.is_seated(name):
            await self.group.advanced.wait()

    async def _settle(self, name: str, question: s.Question, payload: Buffer) -> None:
        """Ask once more, and then through the log."""
        is_store = isinstance(question, s.Store)
        if not is_store or self._has_second_chances(name):
            with suppress(Unanswered):
                checked = await self.request_once(name, question, payload)
                if not isinstance(checked.body, s.Full | s.NoRoom):
                    if is_store:
                        self._unanswered[name].use_second_chance(self.group.now_ms)
                        self._refusing_until_s.pop(name, None)  # so that repairs give it its share
                    return
        if not self.has_lied(name) and not (is_store and self._is_known_to_refuse(name, payload)):
            # Its asker may get the answer first, by an escalation of its own.
            await self._escalate(
                name, question, payload, lambda: self._unanswered[name].is_open(question)
            )

    def _is_known_to_refuse(self, name: str, shard: Buffer) -> bool:
        """Whether a store through the log would teach the group nothing."""
        group, roster = self.group, self.group.roster
        if self._ledger.lent_by(name) + len(shard) > roster[name].contribution:
            return True
        complained_ms = self._ledger[name].slow_stores.get(self.me)
        is_fresh = complained_ms and group.now_ms < complained_ms + group.rules.audit_period_ms
        return bool(is_fresh and self._unanswered[name].refused_bytes)

    def _may_escalate(self, name: str, question: s.Question) -> bool:
        """Whether the request would be fair, and the witness would admit it.

        Else the witness would ignore the command, and we would repeat it.
        """
        group = self.group
        if isinstance(question, s.Store) and self._reciprocity.has_cause(name):
            return False
        is_bound = group.holds_seat() and group.roster.is_seated(name)
        return is_bound and self._ledger.admits(question)

    @asynccontextmanager
    async def _turn_with(self, name: str, goes_on: Callable[[], bool]) -> AsyncIterator[None]:
        """Queue for our one case against this member, first come, first served.

        Else a run of audits would keep a repair waiting for good.
        """
        queue = self._escalating.setdefault(name, [])
        queue.append(ticket := object())
        try:
            while queue[0] is not ticket and goes_on():
                await self.group.advanced.wait(self.patience_s)
            if queue[0] is not ticket or not goes_on():
                raise Unanswered(name, "away")
            yield
        finally:
            queue.remove(ticket)
            if queue:
                self.group.advanced.fire()

    async def _escalate(
        self,
        name: str,
        question: s.Question,
        payload: Buffer,
        is_worth_waiting: Callable[[], bool] = lambda: True,
    ) -> CheckedReply:
        """Put a request through the log, and wait for the checked answer. Raises `Unanswered`."""
        group = self.group

        def goes_on() -> bool:
            return self._may_escalate(name, question) and is_worth_waiting()

        async with self._turn_with(name, goes_on):
            request = self.sign(name, question)
            log.info("Asking %s through the witness.", name)
            self._outbox.escalations[name] = Outgoing(request, payload)
            if isinstance(question, s.Store):
                self._unanswered[name].refused_bytes = question.info.size
            self._wake()
            try:
                while name not in self._closed and goes_on():
                    await group.advanced.wait(self.patience_s)
            finally:
                self._outbox.escalations.pop(name, None)
                closed = self._closed.pop(name, None)
                self._wake()
        if closed is None:
            raise Unanswered(name, "away")
        self._unanswered[name].remove(question)
        if name in self.silent or not isinstance(question, s.Ping):
            self.slow.add(name)
        try:
            checked = self.check_reply(request, question, closed.reply, closed.payload)
        except Malformed:
            raise Unanswered(name, "away") from None
        if isinstance(checked.body, s.Full | s.NoRoom):
            self.slow.discard(name)
            self.avoid(name, briefly=True)
        if isinstance(checked.body, s.NoRoom) and group.roster.version > 1:
            self._reciprocity.note_refusal(name, self.me)
        return checked

    def on_closed(self, closed: Closed) -> None:
        """Take an answer from the log, if it is to a request of ours."""
        escalations, name = self._outbox.escalations, closed.reply.answer.signer
        if name in escalations and escalations[name].request == closed.request:
            del escalations[name]
            self._closed[name] = closed
