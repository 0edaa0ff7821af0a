"""Calls to storers, backed by the witness.

Each request is vowed. One that goes unanswered is pursued in the background, and never holds up
its caller: the data path does not wait for the log.
"""

import asyncio
import logging
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress

from bard.errors import Malformed
from bard.storage import records as s
from bard.storage.caller import Caller, Heard, Unanswered
from bard.storage.group import Group
from bard.storage.host import Host
from bard.storage.proofs import Proof
from bard.wire.codec import Buffer
from bard.wire.signed import Signed
from bard.witness.agent import Outgoing
from bard.witness.cases import Closed
from bard.witness.records import Request

_OUR_FAULT = ("no-seat", "retired")

log = logging.getLogger(__name__)


class Peers(Caller):
    def __init__(self, host: Host, group: Group) -> None:
        super().__init__(host, group)
        self.group = group
        self.slow: set[str] = set()  # they answered our last escalation
        self.on_news: Callable[[str], None] = lambda name: None  # it may hold what we do not know
        self._loop = asyncio.get_running_loop()
        self._started_s = self._loop.time()
        self._met: set[str] = set()
        self._refusing_until_s: dict[str, float] = {}
        self._grievances: dict[str, tuple[s.Question, Buffer]] = {}
        self._escalating: dict[str, list[object]] = {}  # by target, in order of arrival
        self._closed: dict[str, Closed] = {}
        group.agent.on_closed = self._on_closed

    def is_reachable(self, name: str) -> bool:
        may_link = name not in self._met and self._loop.time() < self._started_s + self.patience_s
        has_left = self.group.roster[name].standing == "left"  # it gets no link, but may answer
        is_linked = self.host.network.is_linked(name) or may_link or has_left
        return is_linked and name not in self.silent and not self.group.has_lied(name)

    def is_available(self, name: str) -> bool:
        return self.is_reachable(name) or (name in self.slow and self._is_active(name))

    def takes_shards(self, name: str) -> bool:
        return self.is_reachable(name) and not self._is_avoided(name)

    def is_refusing(self, name: str) -> bool:
        """One that stores only through the witness still gets its share, from repairs."""
        return self._is_avoided(name) and name not in self.slow

    def _is_avoided(self, name: str) -> bool:
        return self._loop.time() < self._refusing_until_s.get(name, 0)

    def _is_active(self, name: str) -> bool:
        is_present = self.group.replica.log.state.schedule.is_present(name)
        return is_present and self.host.network.is_linked(name) and not self.group.has_lied(name)

    def on_link_up(self, name: str) -> None:
        self._met.add(name)
        self.slow.discard(name)
        self.silent.discard(name)
        self._refusing_until_s.pop(name, None)

    def on_lie(self, proof: Proof) -> None:
        log.warning("%s gave a false answer.", proof.request.peek(Request).target)
        super().on_lie(proof)
        self.group.accuse(proof)

    def on_loss(self, proof: Proof) -> None:
        self.group.accuse(proof)

    # The fast path

    async def ask(self, name: str, question: s.Question, payload: Buffer = b"") -> Heard:
        try:
            heard = await self.probe(name, question, payload)
        except Unanswered as error:
            if error.reason not in ("lied", *_OUR_FAULT):
                self._grievances.setdefault(name, (question, payload))
            if error.reason in ("full", "over-quota"):
                self.avoid(name)
            raise
        if isinstance(heard.body, s.Full | s.NoRoom):
            self.avoid(name)
        return heard

    def avoid(self, name: str) -> None:
        self._refusing_until_s[name] = self._loop.time() + 6 * self.patience_s

    async def probe(self, name: str, question: s.Question, payload: Buffer = b"") -> Heard:
        """Ask, and let it go if there is no answer."""
        request = self.sign(name, question)
        self.vow(name, request)
        try:
            heard = await self.call(name, request, question, payload)
        except BaseException:
            self.group.agent.failed(name, request.id)
            raise
        self.group.agent.answered(request.id, heard.reply.answer)
        if isinstance(question, s.Store):
            self.slow.discard(name)
        if not self.group.agent.is_lingering():
            self.group.wake()
        return heard

    def vow(self, name: str, request: Signed) -> None:
        if self.group.holds_seat() and self.group.roster.is_seated(name):
            self.group.agent.sent(name, request.id)

    # The slow path

    def may_insist(self, name: str) -> bool:
        return not self.is_reachable(name) and self._is_active(name)

    async def insist(self, name: str, question: s.Question, payload: Buffer = b"") -> Heard:
        if not self.may_insist(name):
            try:
                return await self.ask(name, question, payload)
            except Unanswered as error:
                if name not in self.slow or error.reason in ("lied", *_OUR_FAULT):
                    raise
        give_up_s = self._loop.time() + 12 * self.patience_s

        def is_worth_waiting() -> bool:
            has_time = name in self.slow or self._loop.time() < give_up_s
            return has_time and self._is_active(name) and not self.group.is_stalled()

        return await self._escalate(name, question, payload, is_worth_waiting)

    async def pursue(self, name: str) -> None:
        """Follow up what one member has left unanswered, for as long as the node runs.

        One that is merely switched off is not worth a request in the log: its debts see to it.
        """
        group = self.group
        while True:
            await asyncio.sleep(group.rules.turn_timeout_ms / 1000)
            if name not in self._grievances and not group.agent.is_stuck(name):
                continue
            await self._await_turn_of(name)
            with suppress(Unanswered):
                await self._settle(name)
            self._grievances.pop(name, None)

    async def _await_turn_of(self, name: str) -> None:
        group = self.group
        before = group.witness.state.turns.get(name, 0)
        while group.witness.state.turns.get(name, 0) == before and group.roster.is_seated(name):
            await group.advanced.wait()

    async def _settle(self, name: str) -> None:
        if name in self._grievances:
            question, payload = self._grievances[name]
            try:
                await self.probe(name, question, payload)
            except Unanswered as error:
                if error.reason not in ("lied", *_OUR_FAULT):
                    await self._escalate(name, question, payload)
            finally:
                self.on_news(name)
        if self.group.agent.is_stuck(name):
            await self._escalate(name, s.Ping(), b"")

    def _may_escalate(self, name: str, question: s.Question) -> bool:
        """The witness's own conditions. It would ignore the command, and we would repeat it."""
        group = self.group
        is_over = group.ledger.is_over_quota(group.roster, self.me, group.now_ms)
        if is_over and isinstance(question, s.Store | s.Renew):
            return False
        return group.holds_seat() and group.roster.is_seated(name)

    @asynccontextmanager
    async def _turn_with(self, name: str, goes_on: Callable[[], bool]) -> AsyncIterator[None]:
        """First come, first served, or a run of audits would keep a repair waiting for good."""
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
    ) -> Heard:
        group = self.group

        def goes_on() -> bool:
            return self._may_escalate(name, question) and is_worth_waiting()

        async with self._turn_with(name, goes_on):
            request = self.sign(name, question)
            log.info("Asking %s through the witness.", name)
            group.agent.escalations[name] = Outgoing(request, payload)
            group.wake()
            try:
                while name not in self._closed and goes_on():
                    await group.advanced.wait(self.patience_s)
            finally:
                group.agent.escalations.pop(name, None)
                group.wake()
            closed = self._closed.pop(name, None)
        if closed is None:
            raise Unanswered(name, "away")
        if name in self.silent or not isinstance(question, s.Ping):
            self.slow.add(name)
        try:
            heard = self.hear(request, question, closed.reply, closed.payload)
        except Malformed:
            raise Unanswered(name, "away") from None
        if isinstance(heard.body, s.Full | s.NoRoom):
            self.slow.discard(name)
            self.avoid(name)
        return heard

    def _on_closed(self, closed: Closed) -> None:
        escalations, name = self.group.agent.escalations, closed.reply.answer.signer
        if name in escalations and escalations[name].request == closed.request:
            del escalations[name]
            self._closed[name] = closed
