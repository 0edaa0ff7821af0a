"""Deviations that a selfish member might try. They have no fault name; the lab measures them."""

import asyncio

from bard.faults.level1 import MessageSkippingReplica
from bard.faults.storage import ChallengeRefusingStorer, DiscardingStorer
from bard.rsm import messages as m
from bard.rsm.effects import NEVER
from bard.rsm.replica import Replica
from bard.rsm.trb import Votes
from bard.storage import records as s
from bard.storage.owner.auditor import Auditor
from bard.storage.owner.witnessed_client import WitnessedClient
from bard.storage.storer.storer import Outcome, Refusal, Storer
from bard.wire.codec import Buffer
from bard.wire.signed import Signed
from bard.witness.records import Request


class VoteSkippingReplica(MessageSkippingReplica):
    skips = (m.Ack,)


class RelaySkippingReplica(MessageSkippingReplica):
    """Does not relay the decisions of other members' instances."""

    skips = (m.Decided,)

    def send(self, peer: str, message: m.Message) -> None:
        """Announce a decision only if the proposal was ours, since that would else time out."""
        entry = self.log.entries.get(message.instance) if isinstance(message, m.Decided) else None
        if entry is not None and entry.sender == self.me:
            Replica.send(self, peer, message)
        else:
            super().send(peer, message)


class LateTimeoutReplica(Replica):
    """Times out only when the instance is over, and so never has to lead a costly later turn."""

    def _begin(self, now_ms: int, votes: Votes | None = None) -> None:
        super()._begin(now_ms, votes)
        turns = self.exchange.instance.turns
        turns.called_for = lambda: 0  # type: ignore[method-assign]
        turns.elected = lambda: (-1, ())  # type: ignore[method-assign]
        turns.deadline_ms = lambda: NEVER  # type: ignore[method-assign]


class EarlyTimeoutReplica(Replica):
    """Asks for the next turn as soon as an instance begins."""

    def advance(self, now_ms: int, wall_ms: int) -> None:
        super().advance(now_ms, wall_ms)
        self.exchange.instance.turns.enter(0, now_ms - self.rules.turn_timeout_ms)


class VowSkippingClient(WitnessedClient):
    """Sends requests to storers without vowing them to the witness."""

    def vow(self, name: str, request: Signed) -> None:
        """Skip the vow."""


class QuietlyDiscardingStorer(DiscardingStorer):
    """Discards every shard and never scrubs, so it admits no loss until it is asked."""

    async def scrub(self) -> None:
        await asyncio.Event().wait()


class FewShardsDiscardingStorer(QuietlyDiscardingStorer):
    """Discards only its first two shards, few enough for the allowance to forgive."""

    _discarded = 0

    def wants_to_keep(self, info: s.StoreInfo) -> bool:
        self._discarded += 1
        return self._discarded > 2


class FirstOfferRefusingStorer(Storer):
    """Takes a shard only when it is offered again, by when the owner has placed it elsewhere."""

    _declined: frozenset[bytes] = frozenset()

    def check_rights(self, signed: Signed, request: Request, question: s.Question) -> None:
        if isinstance(question, s.Store) and question.info.coding not in self._declined:
            self._declined |= {question.info.coding}
            raise Refusal("invalid")
        super().check_rights(signed, request, question)


class StallingStorer(ChallengeRefusingStorer):
    """Keeps nothing, and delays each retrieval almost to the deadline, hoping for a release."""

    async def retrieve(self, owner: str, question: s.Retrieve) -> Outcome:
        await asyncio.sleep(0.9 * self.group.rules.max_response_time_ms / 1000)
        return await super().retrieve(owner, question)


class RoomDenyingStorer(Storer):
    """Says that it has no room, and is careful to sign no false proof of that."""

    async def store(self, request: Request, info: s.StoreInfo, payload: Buffer) -> s.Body:
        return s.NoRoom()


class UnderstatingAuditor(Auditor):
    """Declares no more than its quota, however much it stores."""

    def sizes(self) -> tuple[int, ...]:
        sizes = super().sizes()
        share = min(1, self.owner.quota() / max(1, sum(sizes)))
        return tuple(int(size * share) for size in sizes)
