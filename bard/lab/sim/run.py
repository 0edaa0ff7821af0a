"""One seed, from drawing its group to checking that the group converges."""

import asyncio
import gc
import logging
from collections.abc import Awaitable, Callable, Coroutine
from dataclasses import dataclass, field
from functools import partial
from random import Random
from typing import Any, TypeVar

from bard.faults.table import FAULTS
from bard.lab.sim.events import Events
from bard.lab.sim.loop import Broken, VirtualLoop
from bard.lab.sim.weather import Weather
from bard.lab.sim.workload import Workload
from bard.lab.sim.world import Machine, World
from bard.node import report
from bard.node.node import HONEST
from bard.wire.codec import digest_of
from bard.wire.roster import Rules, largest_f

T = TypeVar("T")

SIZES = (5, 5, 5, 5, 5, 5, 5, 8, 8, 11)
_CALM_S = 400.0
# These get caught only if someone asks them for a shard.
_NEEDS_SHARDS = ("corrupt", "discard", "false-full", "omit")


@dataclass
class Outcome:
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


def in_virtual_time(story: Callable[[], Coroutine[Any, Any, T]]) -> T:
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
    """`fault` and `twins` take the place of what the seed would draw."""
    outcome = Outcome(seed)

    async def play() -> None:
        story = Story(Random(seed), outcome, size)
        world = story.world
        try:
            await world.watch(story.tell(fault, twins))
        finally:
            outcome.entries, outcome.seconds = len(world.hashes), world.now_s
            outcome.objects = sum(map(len, story.workload.saved.values()))
            outcome.evictions = list(world.verdicts.values())
            outcome.trace = world.trace
            outcome.fingerprint = digest_of((world.hashes, world.trace)).hex()[:16]

    try:
        in_virtual_time(play)
    except Broken as error:
        outcome.broken = str(error)
        if error.__cause__ is not None:
            from traceback import format_exception

            outcome.trace += "".join(format_exception(error.__cause__)).splitlines()
    return outcome


class Story:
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
        self.world = World(random, outcome.members, rules, 1 << 30, delay_s)
        self.weather = Weather(self.world)
        self.workload = Workload(self.world)
        self.events = Events(self.world)
        self._doomed: list[str] = []
        self._plans: list[Callable[[], Awaitable[None]]] = []

    async def tell(self, fault: str | None, twins: int | None) -> None:
        world, random = self.world, self.random
        self._cast(fault, twins)
        self.weather.skew_clocks()
        for machine in world.machines:
            machine.start()
        self.weather.deal_twins()
        stormy_s = random.choice([15, 30, 50])
        working = asyncio.ensure_future(self.workload.run(random.choice([0.7, 2, 4])))
        plans = [asyncio.ensure_future(self._later(plan, stormy_s)) for plan in self._plans]
        if self.weather.twin_side:
            await asyncio.sleep(5)
            await self.weather.split_along_twins()
        await self.weather.run(stormy_s)
        working.cancel()
        world.say("calm")
        await world.until(
            lambda: "an event is not over" * any(not p.done() for p in plans), _CALM_S
        )
        for plan in plans:
            plan.result()
        await self._converge()

    async def _later(self, plan: Callable[[], Awaitable[None]], within_s: float) -> None:
        await asyncio.sleep(self.random.uniform(0.2, 1) * within_s)
        await plan()

    def _cast(self, fault: str | None, twins: int | None) -> None:
        """Up to f members misbehave or lose data. Any number may come and go."""
        world, random, events = self.world, self.random, self.events
        machines = random.sample(world.machines, len(world.machines))
        kinds = [*FAULTS, *["twins", "recover"] * 3, "recover-running", "database", "rot", "rot"]
        count = random.choice([0, 1, world.rules.f, world.rules.f, world.rules.f])
        drawn = random.choices(kinds, k=min(count, world.rules.f))
        chosen = [fault] if fault else ["twins"] * twins if twins else drawn
        for kind in chosen:
            self._afflict(machines.pop(), kind)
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

    def _afflict(self, machine: Machine, kind: str) -> None:
        world, events = self.world, self.events
        self.outcome.faults[machine.name] = kind
        world.say(f"{machine.name}: {kind}")
        if kind in FAULTS:
            machine.misbehave(FAULTS[kind].parts)
            if FAULTS[kind].ends_in_eviction:
                self._doomed.append(machine.name)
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

    # After the storm

    async def _converge(self) -> None:
        world, workload = self.world, self.workload
        for machine in [one for one in world.machines if one.label.endswith("'")]:
            machine.crash()
        self.weather.twin_side = set()
        world.wires.relink()
        height = len(world.hashes) + 2
        await world.until(partial(self._lagging, height), _CALM_S)
        await world.until(workload.unfinished, _CALM_S)
        if any(self.outcome.faults[name] in _NEEDS_SHARDS for name in self._doomed):
            await self._bait()
        await world.until(lambda: self._unpunished() or self._unhealed(), _CALM_S)
        nodes = world.honest_nodes()
        for owner in workload.saved:
            for node in (one for one in nodes if one.group.me == owner):
                await workload.check_readable(owner, node.owner, "through its node")
            await workload.check_kit(owner, nodes[0])
        workload.check_secrecy()
        await self._check_data_path_without_log()

    def _lagging(self, height: int) -> str:
        nodes = self.world.honest_nodes()
        for node in nodes:
            me = node.group.me
            if node.replica.log.height < height or not node.group.holds_seat():
                return f"{me} is at entry {node.replica.log.height}, not seated at {height}"
            for peer in (one.group.me for one in nodes):
                if node.replica.accounts.is_ignored(peer):
                    return f"{me} still ignores {peer} for its debt"
        return ""

    async def _bait(self) -> None:
        await asyncio.sleep(3 * self.world.rules.turn_timeout_ms / 1000)
        for machine in [one for one in self.world.machines if one.is_honest and one.node][:2]:
            for _ in range(3):
                await self.workload.put(machine, 300)

    def _unpunished(self) -> str:
        for node in self.world.honest_nodes():
            for name in self._doomed:
                if node.group.roster.is_seated(name):
                    return f"{name} ({self.outcome.faults[name]}) still has its seat"
        return ""

    def _unhealed(self) -> str:
        for node in self.world.honest_nodes():
            backups, me = report.status(node)["backups"], node.group.me
            if backups["tolerates"] is not None and backups["tolerates"] < backups["parity"]:
                trouble = node.repairer.trouble
                return f"{me}'s objects tolerate {backups['tolerates']} losses. {trouble}"
            if any(not node.owner.current(name) for name in self.workload.saved.get(me, ())):
                return f"{me} does not know all of its objects"
        return self._lagging(0)

    async def _check_data_path_without_log(self) -> None:
        world = self.world
        # A member whose disk was full may have a quota of next to nothing.
        able = [
            node
            for node in world.honest_nodes()
            if node.group.quota() - node.owner.used() > 1 << 20
        ]
        machine = next(one for one in world.machines if one.node is able[0])
        world.say("the log's packets stop")
        world.wires.drops_links = True
        if not await self.workload.put(machine):
            raise Broken(f"{machine.label} cannot store while the log is stalled")
        await self.workload.check_readable(machine.name, able[0].owner, "while the log is stalled")
