"""One seed, from drawing its group to checking that the group converges."""

import asyncio
import gc
import logging
from collections.abc import Awaitable, Callable, Coroutine
from dataclasses import dataclass, field
from functools import partial
from random import Random
from traceback import format_exception
from typing import Any, TypeVar

from bard.faults.table import FAULTS
from bard.lab.sim.aftermath import CALM_S, Aftermath
from bard.lab.sim.events import Events
from bard.lab.sim.loop import Broken, VirtualLoop
from bard.lab.sim.nemesis import Nemesis
from bard.lab.sim.workload import Workload
from bard.lab.sim.world import Machine, World
from bard.node.node import HONEST
from bard.wire.codec import digest_of
from bard.wire.roster import Rules, largest_f
from bard.wire.versions import NEWEST

T = TypeVar("T")

SIZES = (5, 5, 5, 5, 5, 5, 5, 8, 8, 11)
_CONTRIBUTION = 64 << 20  # small enough for a greedy member to try to fill
# These get caught only if someone asks them for a shard.
_NEEDS_SHARDS = ("corrupt", "discard", "false-full", "omit", "excuse")


@dataclass
class Outcome:
    """What one seed drew, and how it ended."""

    seed: int
    members: int = 0
    faults: dict[str, str] = field(default_factory=dict)
    entries: int = 0
    objects: int = 0
    evictions: list[str] = field(default_factory=list)
    seconds: float = 0  # virtual
    fingerprint: str = ""  # of the log and the trace: a replay has the same
    broken: str | None = None
    trace: list[str] = field(default_factory=list)

    async def watch(
        self, world: World, workload: Workload, story: Coroutine[Any, Any, None]
    ) -> None:
        """Run a story, and take down how far it came."""
        try:
            await world.watch(story)
        finally:
            self.entries, self.seconds = len(world.hashes), world.now_s
            self.objects = sum(map(len, workload.saved.values()))
            self.evictions = list(world.verdicts.values())
            self.trace = world.trace
            self.fingerprint = digest_of((world.hashes, world.trace)).hex()[:16]


def in_virtual_time(story: Callable[[], Coroutine[Any, Any, T]]) -> T:
    """Run a coroutine on a `VirtualLoop`, with the nodes' messages off."""
    logger = logging.getLogger("bard")
    level = logger.level
    logger.setLevel(logging.CRITICAL)
    gc.disable()  # a run is short, and collecting would take a good part of it
    try:
        with asyncio.Runner(loop_factory=VirtualLoop) as runner:
            return runner.run(story())
    finally:
        logger.setLevel(level)
        gc.enable()
        gc.collect()


def simulate(
    seed: int, size: int | None = None, fault: str | None = None, twins: int | None = None
) -> Outcome:
    """Run one seed. `fault` and `twins` take the place of what the seed would draw."""
    outcome = Outcome(seed)

    async def play() -> None:
        story = Simulation(Random(seed), outcome, size)
        await outcome.watch(story.world, story.workload, story.run(fault, twins))

    record_run(outcome, play)
    return outcome


def record_run(outcome: Outcome, story: Callable[[], Coroutine[Any, Any, None]]) -> None:
    """Run a story in virtual time, and note in `outcome` the promise that it breaks, if any."""
    try:
        in_virtual_time(story)
    except* Exception as errors:  # any other too, so that a long run names the seed and goes on
        error: BaseException = errors
        while isinstance(error, BaseExceptionGroup):
            error = error.exceptions[0]
        is_broken = isinstance(error, Broken)
        outcome.broken = str(error) if is_broken else f"The run stopped with {error!r}"
        if cause := error.__cause__ if is_broken else error:
            outcome.trace += "".join(format_exception(cause)).splitlines()


class Simulation:
    """One seed's group, faults and workload."""

    def __init__(self, random: Random, outcome: Outcome, size: int | None) -> None:
        self.random = random
        self.outcome = outcome
        outcome.members = size or random.choice(SIZES)
        rules = Rules(
            f=largest_f(outcome.members),
            turn_timeout_ms=1000,
            heartbeat_ms=random.choice([1000, 2000, 4000]),
            max_response_time_ms=20_000,
            recovery_grace_ms=20_000,
            lease_ms=random.choice([60_000, 100_000, 1_000_000]),
            audit_period_ms=random.choice([1000, 2000, 4000]) * outcome.members,
            checkpoint_interval=random.choice([8, 32, 1024]),
        )
        delay_s = random.choice([0.005, 0.03, 0.05])
        # A fifth of the groups start by the first rules, and switch while the faults last.
        version = random.choice([1, *[NEWEST] * 4])
        self.world = World(random, outcome.members, rules, _CONTRIBUTION, delay_s, version)
        self.nemesis = Nemesis(self.world)
        self.workload = Workload(self.world)
        self.events = Events(self.world)
        self._to_be_evicted: list[str] = []
        self._plans: list[Callable[[], Awaitable[None]]] = []

    async def run(self, fault: str | None, twins: int | None) -> None:
        world, random = self.world, self.random
        self._draw_faults(fault, twins)
        if world.charter.version < NEWEST:
            for machine in world.machines:
                machine.announces = False
                self._plans.append(partial(self.events.upgrade, machine))
        self.nemesis.skew_clocks()
        for machine in world.machines:
            machine.start()
        self.nemesis.deal_twins()
        faulty_s = random.choice([15, 30, 50])
        working = asyncio.ensure_future(self.workload.run(random.choice([0.7, 2, 4])))
        plans = [asyncio.ensure_future(self._later(plan, faulty_s)) for plan in self._plans]
        if self.nemesis.twin_side:
            await asyncio.sleep(5)
            await self.nemesis.split_along_twins()
        await self.nemesis.run(faulty_s)
        working.cancel()
        world.say("calm")
        await world.until(lambda: "an event is not over" * any(not p.done() for p in plans), CALM_S)
        for plan in plans:
            plan.result()
        await self._converge()

    async def _later(self, plan: Callable[[], Awaitable[None]], within_s: float) -> None:
        await asyncio.sleep(self.random.uniform(0.2, 1) * within_s)
        await plan()

    def _draw_faults(self, fault: str | None, twins: int | None) -> None:
        """Choose up to f members to misbehave or lose data, and any change of the roster."""
        world, random, events = self.world, self.random, self.events
        machines = random.sample(world.machines, len(world.machines))
        kinds = [*FAULTS, *["twins", "recover"] * 3, "recover-running", "database", "rot", "rot"]
        count = random.choice([0, 1, world.rules.f, world.rules.f, world.rules.f])
        drawn = random.choices(kinds, k=min(count, world.rules.f))
        chosen = [fault] if fault else ["twins"] * twins if twins else drawn
        for kind in chosen:
            self._apply_fault(machines.pop(), kind)
        if fault or twins:
            return
        change = random.choice(["none"] * 4 + ["admit", "admit", "leave", "remove", "lower-f"])
        if change == "admit":
            self._plans.append(events.admit)
        elif change == "lower-f" and len(chosen) < world.rules.f > 1:
            self._plans.append(partial(events.change_f, world.rules.f - 1))
        elif change == "leave" or (change == "remove" and len(chosen) < world.rules.f):
            going = partial(events.leave if change == "leave" else events.remove, machines[0].name)

            async def replace_member() -> None:
                await events.admit()
                await going()

            self._plans.append(replace_member)

    def _apply_fault(self, machine: Machine, kind: str) -> None:
        world, events = self.world, self.events
        self.outcome.faults[machine.name] = kind
        world.say(f"{machine.name}: {kind}")
        if kind in FAULTS:
            machine.misbehave(FAULTS[kind].parts)
            if FAULTS[kind].ends_in_eviction:
                self._to_be_evicted.append(machine.name)
        elif kind == "twins":
            world.machines.append(twin := Machine(world, machine.name, machine.name + "'"))
            machine.misbehave(HONEST)
            twin.misbehave(HONEST)
        elif kind.startswith("recover"):
            self._plans.append(partial(events.recover, machine, kind == "recover-running"))
        else:
            self._plans.append(
                partial(events.rot if kind == "rot" else events.lose_database, machine)
            )

    # After the faults

    async def _converge(self) -> None:
        world, aftermath = self.world, Aftermath(self.world, self.workload)
        for machine in [one for one in world.machines if one.label.endswith("'")]:
            machine.crash()
        self.nemesis.twin_side = set()
        world.network.relink()
        await aftermath.catch_up()
        if any(self.outcome.faults[name] in _NEEDS_SHARDS for name in self._to_be_evicted):
            await self._store_for_cheats()
        await world.until(lambda: self._unpunished() or aftermath.unhealed(), CALM_S)
        await aftermath.check_data()

    async def _store_for_cheats(self) -> None:
        await asyncio.sleep(3 * self.world.rules.turn_timeout_ms / 1000)
        for machine in [one for one in self.world.machines if one.is_honest and one.node][:2]:
            for _ in range(3):
                await self.workload.put(machine, 300)

    def _unpunished(self) -> str:
        for node in self.world.honest_nodes():
            for name in self._to_be_evicted:
                if node.group.roster.is_seated(name):
                    return f"{name} ({self.outcome.faults[name]}) still has its seat"
        return ""
