"""Measures what a generated strategy is worth to the members who follow it.

The prices are those of `bard.lab.sim.incentives`. A search exploits whatever a measure leaves out,
so this one also counts what is still owed at the end, and how safe the backups really are.
"""

import asyncio
from dataclasses import replace
from functools import cache
from random import Random
from typing import NamedTuple
from unittest.mock import patch

from msgspec import structs

from bard.faults.storage import QuotaIgnoringOwner
from bard.lab.adversary.attack import Attack
from bard.lab.adversary.coalition import Coalition
from bard.lab.adversary.kinds import Route
from bard.lab.adversary.scenario import Move
from bard.lab.sim.controls import FlakySender
from bard.lab.sim.events import Events
from bard.lab.sim.incentives import ABSENT_OWNER, RULES, Payoff
from bard.lab.sim.loop import Broken
from bard.lab.sim.rolling import (
    OBJECT_BYTES,
    WANTED_S,
    RollingBackups,
    contribution_for,
    lose_owner_and_holder,
)
from bard.lab.sim.simulation import Outcome, record_run
from bard.lab.sim.world import World
from bard.node.node import Node, Parts
from bard.storage.ledger import shares
from bard.storage.storer.shard_store import shard_path
from bard.wire.roster import largest_f

HORIZON_S = 90
_WIPE_EVERY_S = 20
_SAMPLES = 10  # in a second


class Arena(NamedTuple):
    """A group, and who in it is selfish."""

    members: int
    subjects: tuple[str, ...]
    has_sleeper: bool = False  # another member, who often needs catch-up
    lease_ms: int = RULES.lease_ms  # longer than any object is wanted
    has_deaths: bool = False  # of an owner, and then of one of its holders


ARENAS = {
    "alone": Arena(5, ("node3",)),
    "sleeper": Arena(5, ("node3",), has_sleeper=True),
    "short leases": Arena(5, ("node3",), lease_ms=1000 * WANTED_S // 2),
    "pair": Arena(8, ("node3", "node6")),  # within f, which is what a coalition must be
    ABSENT_OWNER: Arena(7, ("node3",), has_deaths=True),
}


class Strategy(NamedTuple):
    arena: str
    moves: tuple[Move, ...] = ()

    def __str__(self) -> str:
        return "; ".join(map(str, self.moves)) or "obey"


class Measured(NamedTuple):
    strategy: Strategy  # the moves that did something, with the fields that their edits picked
    payoff: Payoff  # of all subjects together
    broken: str | None
    travelled: set[tuple[Route, str]]  # the kinds that a move could have met


def measure(strategy: Strategy, seed: int, horizon_s: int = HORIZON_S) -> Measured:
    arena, payoff, outcome = ARENAS[strategy.arena], Payoff(), Outcome(seed)
    moves, travelled = list(strategy.moves), set[tuple[Route, str]]()

    async def story() -> None:
        f = largest_f(arena.members)
        rules = structs.replace(
            RULES,
            f=f,
            lease_ms=arena.lease_ms,
            heartbeat_ms=2000,
            audit_period_ms=2000 * arena.members,
        )
        world = World(Random(seed), arena.members, rules, contribution_for(arena.members, f), 0.02)
        world.network.jitter, world.network.tick_s = 0, 0.02  # so that runs differ by little else
        world["node2"].parts = replace(world["node2"].parts, replica=FlakySender)
        coalition = Coalition(world, arena.subjects, moves, seed)
        try:
            await world.watch(_Trial(coalition, arena, payoff).run(horizon_s))
        finally:
            moves[:] = [coalition.moves[number] for number in sorted(coalition.used)]
            travelled.update(coalition.travelled)

    # The real headroom is several times a quota here, and no storer would enforce a sanction.
    with patch.object(shares, "LEAST_HEADROOM", 2 * OBJECT_BYTES):
        record_run(outcome, story)
    return Measured(strategy._replace(moves=tuple(moves)), payoff, outcome.broken, travelled)


class _Trial:
    def __init__(self, coalition: Coalition, arena: Arena, payoff: Payoff) -> None:
        self._coalition = coalition
        self._world = coalition.world
        self._arena = arena
        self._payoff = payoff
        self._attack = Attack(coalition, Parts(owner=QuotaIgnoringOwner))
        self._service = dict.fromkeys(arena.subjects, 0.0)
        self._places: dict[tuple[str, str], tuple[int, list[tuple[str, str]]]] = {}

    async def run(self, horizon_s: int) -> None:
        world = self._world
        appetites: dict[str, float] = dict.fromkeys(self._arena.subjects, 1)
        if self._arena.has_deaths:
            appetites = lose_owner_and_holder(world, self._arena.subjects)
        backups = RollingBackups(world, appetites)
        async with asyncio.TaskGroup() as tasks:
            attacking = tasks.create_task(self._attack.run())
            for second in range(horizon_s):
                await self._count_a_second(backups)
                if self._arena.has_sleeper and second % _WIPE_EVERY_S == _WIPE_EVERY_S // 2:
                    self._count_debts(world["node4"].node)  # it is about to forget them
                    tasks.create_task(Events(world).lose_database(world["node4"]))
            self._settle()
            attacking.cancel()

    async def _count_a_second(self, backups: RollingBackups) -> None:
        safety = cache(self._safety)
        for _ in range(_SAMPLES):
            await asyncio.sleep(1 / _SAMPLES)
            for name in self._arena.subjects:
                self._payoff.disk += self._world.current(name).disk.shard_bytes() // _SAMPLES
                objects = sum(safety(name, one) for one in sorted(backups.saved[name]))
                self._service[name] += objects * OBJECT_BYTES / _SAMPLES

    def _count_debts(self, creditor: Node | None) -> None:
        books = creditor.replica.accounts.books if creditor else {}
        debts = (books[name].debt for name in self._arena.subjects if name in books)
        self._payoff.traffic += sum(debt.weight for debt in debts)
        if creditor is not None:
            self._payoff.traffic += sum(map(creditor.tolls.owed_by, self._arena.subjects))

    def _judge(self) -> Node:
        if (node := self._world["node1"].node) is None:
            raise Broken("node1 has stopped")
        return node

    def _safety(self, owner: str, name: str) -> float:
        """1 for an object with all its parity really on disks, less for fewer, 0 if it is lost."""
        if (node := self._world.current(owner).node) is not None:
            for coding in node.owner.current(name)[:1]:
                shards = node.owner.catalogue.shards(coding.id)
                places = [(one.storer, shard_path(owner, one.shard.key)) for one in shards]
                self._places[owner, name] = coding.k, places
        k, places = self._places.get((owner, name), (1, []))
        held = sum(path in self._world.current(storer).disk.files for storer, path in places)
        return max(0, min(1, (held - k + 1) / (self._world.rules.f + 1)))

    def _settle(self) -> None:
        """Count the traffic and signatures, and what the subjects have yet to pay."""
        payoff, subjects = self._payoff, self._arena.subjects
        for machine in self._attack.machines:
            payoff.signatures += machine.signatures
            payoff.traffic += sum(one.sent_bytes + one.received_bytes for one in machine.endpoints)
        # Checking its own backups is a member's own affair: doing less of it cheats nobody.
        payoff.traffic -= self._coalition.read_bytes.total()
        for node in self._world.honest_nodes():
            self._count_debts(node)
        # An evicted member has lost every later backup, which is worth more than these.
        seated = list(filter(self._judge().group.roster.is_seated, subjects))
        payoff.evicted = len(seated) < len(subjects)
        payoff.service = round(sum(self._service[name] for name in seated))
