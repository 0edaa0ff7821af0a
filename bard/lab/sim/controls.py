"""The other members in an incentive trial: unreliable, spiteful, or with a defence switched off."""

from typing import Any

from msgspec.structs import replace

from bard.faults.hostile import ProofForgingReplica
from bard.rsm import messages as m
from bard.rsm.records import Batch
from bard.rsm.replica import Replica
from bard.rsm.trb import Votes
from bard.storage.mender.mender import Mender
from bard.storage.owner.auditor import Auditor
from bard.storage.waiting import monotonic_ms

_FLAKY_EVERY_MS = 15_000


class FlakySender(Replica):
    """Loses a proposal now and then, as happens to honest members.

    Never two in a row: in a slow log it would lose them all, and be rightly evicted.
    """

    _lost = (-1, 0)  # the instance, and how many so far
    _delivered = 0  # the latest instance whose proposal went out

    def send(self, peer: str, message: m.Message) -> None:
        if isinstance(message, m.Propose):
            is_due = monotonic_ms() // _FLAKY_EVERY_MS > self._lost[1]
            if is_due and self._lost[0] < self._delivered < message.instance:
                self._lost = (message.instance, self._lost[1] + 1)
            if message.instance == self._lost[0]:
                return
            self._delivered = message.instance
        super().send(peer, message)


class Spite(ProofForgingReplica):
    """Also reports everyone as untimely, at each turn, to make them pay."""

    def make_batch(self, now_ms: int, wall_ms: int) -> Batch:
        batch = super().make_batch(now_ms, wall_ms)
        return replace(batch, untimely=batch.badlist)


class _WithoutDebts(Replica):
    def advance(self, now_ms: int, wall_ms: int) -> None:
        self.accounts.charge = lambda peer, cost, limit: None  # type: ignore[method-assign]
        super().advance(now_ms, wall_ms)


class _WithoutPenance(Replica):
    """Neither marks the untimely nor fines a leader that failed."""

    def _begin(self, now_ms: int, votes: Votes | None = None) -> None:
        super()._begin(now_ms, votes)
        self.exchange.instance.turns.failed_leaders = lambda voters: ()  # type: ignore[method-assign]

    def make_batch(self, now_ms: int, wall_ms: int) -> Batch:
        self.untimely.clear()
        return super().make_batch(now_ms, wall_ms)


class _WithoutAudits(Auditor):
    async def challenge_storers(self) -> None:
        """It still declares what it stores."""


class _WithoutTolls(Mender):
    async def run(self) -> None:
        self._tolls.charge = lambda name, owner, saved_bytes: None  # type: ignore[method-assign]
        await super().run()


SWITCHES: dict[str, dict[str, Any]] = {
    "debts": {"replica": _WithoutDebts},
    "penance": {"replica": _WithoutPenance},
    "audits": {"auditor": _WithoutAudits},
    "tolls": {"mender": _WithoutTolls},
}
