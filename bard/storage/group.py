"""The group as this node sees it, and the way to the log."""

import asyncio
from collections.abc import Callable, Iterator

from bard.errors import Malformed
from bard.rsm.replica import Replica
from bard.storage.ledger import Accusation, Ledger
from bard.storage.proofs import Facts, Proof, judge
from bard.wire.roster import Roster, Rules
from bard.wire.signed import Verifier
from bard.witness.agent import Agent
from bard.witness.records import Request

_ACCUSATIONS = 256  # waiting for the log, against one member


def monotonic_ms() -> int:
    return int(asyncio.get_running_loop().time() * 1000)


class Pulse:
    """Wakes all who wait for something to change. They look for themselves what did."""

    def __init__(self) -> None:
        self._event = asyncio.Event()

    def fire(self) -> None:
        self._event.set()
        self._event.clear()

    async def wait(self, timeout_s: float | None = None) -> None:
        if timeout_s is None:
            await self._event.wait()
            return
        try:
            async with asyncio.timeout(timeout_s):
                await self._event.wait()
        except TimeoutError:
            pass

    async def until(self, condition: Callable[[], object], timeout_s: float | None = None) -> bool:
        try:
            async with asyncio.timeout(timeout_s):
                while not condition():
                    await self._event.wait()
        except TimeoutError:
            return False
        return True


class Group:
    def __init__(
        self, replica: Replica, agent: Agent, ledger: Ledger, wake: Callable[[], None]
    ) -> None:
        self.replica = replica
        self.agent = agent
        self.witness = agent.witness
        self.ledger = ledger
        self.signer = replica.signer
        self.me = replica.me
        self._wake = wake
        self.advanced = Pulse()  # the log has
        self._accusations: dict[str, list[Proof]] = {}
        self._liars: set[str] = set()

    def wake(self) -> None:
        """Call when the agent has new commands."""
        self.agent.touch()
        self._wake()

    @property
    def roster(self) -> Roster:
        """With every change decided so far, or heard of from members who are ahead."""
        log = self.replica.log
        decided, certified = log.state.next_roster, log.chain.latest
        return certified if certified.epoch > decided.epoch else decided

    @property
    def rules(self) -> Rules:
        return self.roster.rules

    @property
    def now_ms(self) -> int:
        return self.witness.service_time_ms()

    def verifier(self) -> Verifier:
        return Verifier(self.signer.group, self.roster)

    def facts(self) -> Facts:
        return Facts(self.verifier(), self.now_ms, self.ledger.state.least_contribution)

    def holds_seat(self) -> bool:
        member = self.roster.find(self.me)
        seat = ("seated", self.signer.identity)
        return member is not None and (member.standing, member.identity) == seat

    def quota(self) -> int:
        return self.ledger.quota(self.roster, self.me, self.now_ms)

    def is_stalled(self) -> bool:
        return self.replica.is_stalled(monotonic_ms())

    # Proofs on their way to the log

    def accuse(self, proof: Proof) -> None:
        if not self._would_punish(proof):
            return
        finding = judge(self.facts(), proof)
        accused = finding.accused if finding else proof.request.peek(Request).target
        waiting = self._accusations.setdefault(accused, [])
        if finding:
            self._liars.add(accused)
            waiting.insert(0, proof)
        else:
            waiting.append(proof)
        del waiting[_ACCUSATIONS:]
        self.wake()

    def has_lied(self, name: str) -> bool:
        """We hold a proof against it that the log has not judged yet."""
        return name in self._liars

    def _would_punish(self, proof: Proof) -> bool:
        try:
            return self.ledger.would_punish(self.facts(), proof)
        except Malformed:
            return False

    def accusations(self) -> Iterator[Accusation]:
        for accused, waiting in list(self._accusations.items()):
            while waiting and not self._would_punish(waiting[0]):
                del waiting[0]
            if not waiting:
                del self._accusations[accused]
                self._liars.discard(accused)
            yield from map(Accusation, waiting[:4])
