"""Deviations that a selfish member might try, beyond the faults that have a flag."""

import asyncio

from bard.faults.level1 import Shirker
from bard.faults.storage import Discarder
from bard.rsm import messages as m
from bard.rsm.effects import NEVER
from bard.rsm.replica import Replica
from bard.rsm.trb import Votes
from bard.storage import records as s
from bard.storage.auditor import Auditor
from bard.storage.peers import Peers
from bard.storage.storer import Storer
from bard.wire.codec import Buffer
from bard.wire.signed import Signed
from bard.witness.records import Request


class VoteSkipper(Shirker):
    skips = (m.Ack,)


class RelaySkipper(Shirker):
    skips = (m.Decided,)

    def send(self, peer: str, message: m.Message) -> None:
        """Its own decisions it does announce, or its proposals would time out."""
        entry = self.log.entries.get(message.instance) if isinstance(message, m.Decided) else None
        if entry is not None and entry.sender == self.me:
            Replica.send(self, peer, message)
        else:
            super().send(peer, message)


class LateTimer(Replica):
    """Times out only when the instance is over, and so never has to lead a costly later turn."""

    def _begin(self, now_ms: int, votes: Votes | None = None) -> None:
        super()._begin(now_ms, votes)
        turns = self.exchange.instance.turns
        turns.called_for = lambda: 0  # type: ignore[method-assign]
        turns.elected = lambda: (-1, ())  # type: ignore[method-assign]
        turns.deadline_ms = lambda: NEVER  # type: ignore[method-assign]


class EarlyTimer(Replica):
    """Asks for the next turn as soon as an instance begins."""

    def advance(self, now_ms: int, wall_ms: int) -> None:
        super().advance(now_ms, wall_ms)
        self.exchange.instance.turns.enter(0, now_ms - self.rules.turn_timeout_ms)


class VowSkipper(Peers):
    def vow(self, name: str, request: Signed) -> None:
        """None is made."""


class QuietDiscarder(Discarder):
    """Does not scrub either, so it owns up to nothing until it is asked."""

    async def scrub(self) -> None:
        await asyncio.Event().wait()


class Nibbler(QuietDiscarder):
    """Discards only as many shards as the allowance forgives."""

    _discarded = 0

    def wants_to_keep(self, info: s.StoreInfo) -> bool:
        self._discarded += 1
        return self._discarded > 2


class RoomDenier(Storer):
    """Says that it has no room, and is careful to sign no false proof of that."""

    async def store(self, request: Request, info: s.StoreInfo, payload: Buffer) -> s.Body:
        return s.NoRoom()


class Hider(Auditor):
    """Declares no more than its quota, however much it stores."""

    def sizes(self) -> tuple[int, ...]:
        sizes = super().sizes()
        share = min(1, self.group.quota() / max(1, sum(sizes)))
        return tuple(int(size * share) for size in sizes)
