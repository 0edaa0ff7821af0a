"""Plays one scenario: honest members work, the cheats attack, and the promises are checked."""

import asyncio
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache
from random import Random

from msgspec.structs import replace

from bard.errors import BardError
from bard.lab.adversary.attack import Attack
from bard.lab.adversary.break_in import WINDOW_MS, BreakIn
from bard.lab.adversary.checks import Costs, Watch, check_costs, is_strict, measure
from bard.lab.adversary.coalition import Coalition
from bard.lab.adversary.draw import draw_scenario
from bard.lab.adversary.luck import BadLuck
from bard.lab.adversary.reach import Reach
from bard.lab.adversary.scenario import Edit, Scenario, Setting, Step
from bard.lab.sim.aftermath import CALM_S, Aftermath
from bard.lab.sim.backups import Backups
from bard.lab.sim.loop import Broken
from bard.lab.sim.simulation import Outcome, record_run
from bard.lab.sim.workload import Workload
from bard.lab.sim.world import Machine, World
from bard.storage.ledger.membership import Upgrade
from bard.wire.roster import Rules, largest_f
from bard.wire.versions import NEWEST

_SMALL, _LARGE = 2 << 20, 256 << 20  # contributions
_HOARD = 9, 4 << 20  # objects and their size: above any quota's headroom
_SIZES = (0, 300, 5_000, 5_000, 40_000)
_CHEATS_SIZE = 60_000  # so that a flood of their stores can fill a small disk
_WORK_PAUSE_S = 5
_BACKUP_PAUSE_S = 12
_WAIT_S = 9  # for one object and each cheat, when there is no bad luck
_DELAY_S = 0.01


@dataclass
class Attacked(Outcome):
    """How one scenario ended. Its `scenario` names the fields that the edits picked."""

    scenario: Scenario | None = None
    costs: Costs | None = None
    reach: Reach = field(default_factory=Reach)
    picked: list[tuple[Step, Edit]] = field(default_factory=list)  # last, by edits of any field


def play(scenario: Scenario) -> Attacked:
    """Run a scenario, and compare its costs with a quiet run's if it is strict."""
    quiet = quiet_costs(scenario.setting) if scenario.cheats and is_strict(scenario) else None
    outcome = Attacked(scenario.seed, scenario.setting.members)
    outcome.faults = dict.fromkeys(scenario.cheats, "adversary")

    async def story() -> None:
        run = _Run(scenario, outcome, quiet)
        try:
            await outcome.watch(run.world, run.workload, run.play())
        finally:
            outcome.scenario = replace(scenario, steps=(*run.coalition.moves, *scenario.mishaps))
            outcome.reach, outcome.picked = run.coalition.reach, list(run.coalition.picked)

    record_run(outcome, story)
    return outcome


def play_seed(seed: int, members: int | None = None, cheats: int | None = None) -> Attacked:
    return play(draw_scenario(seed, members, cheats))


@cache
def quiet_costs(setting: Setting) -> Costs:
    outcome = play(Scenario(0, setting, (), ()))
    if outcome.broken or outcome.costs is None:
        raise BardError(f"A promise breaks with no adversary at all: {outcome.broken}.")
    return outcome.costs


class _Run:
    def __init__(self, scenario: Scenario, outcome: Attacked, quiet: Costs | None) -> None:
        self._scenario = scenario
        self._setting = setting = scenario.setting
        self._outcome = outcome
        self._quiet = quiet
        rules = Rules(
            f=largest_f(setting.members),
            turn_timeout_ms=1000,
            heartbeat_ms=2000,
            max_response_time_ms=20_000,
            recovery_grace_ms=20_000,
            lease_ms=60_000,
            audit_period_ms=2000 * setting.members,
            checkpoint_interval=setting.checkpoint_interval,
        )
        contribution = _LARGE if setting.is_roomy else _SMALL
        random = Random(scenario.seed)
        windows_ms = {f"node{n + 1}": 1000 * setting.undo_s for n in range(setting.members)}
        windows_ms[scenario.victim] = WINDOW_MS
        origin = (setting.version, windows_ms, scenario.founder)
        self.world = world = World(random, setting.members, rules, contribution, _DELAY_S, *origin)
        self.workload = Workload(world)
        self.coalition = Coalition(world, scenario.cheats, scenario.moves, scenario.seed)
        self.coalition.victim = victim = scenario.victim
        self._break_in = BreakIn(world, world[victim], scenario.seed) if victim else None
        self._attack = Attack(self.coalition)
        self._owners = [one for one in world.machines if one.is_honest][:3]
        self._backups = Backups(world, self._owners[0], Random(scenario.seed))
        self._luck = BadLuck(self.coalition, self._owners, Random(scenario.seed))
        self._watch = Watch(self.coalition, self.workload, scenario)

    async def play(self) -> None:
        world = self.world
        for machine in world.machines:
            machine.announces = self._setting.version == NEWEST
        await self._luck.events.grow()
        await self._store_first()
        async with asyncio.TaskGroup() as tasks:
            watching = tasks.create_task(self._watch.run())
            await self._endure()
            await self._converge()
            watching.cancel()
        self._luck.newcomers.check()
        await Aftermath(world, self.workload).check_data()
        if self._break_in:
            await self._break_in.check_kit()

    async def _store_first(self) -> None:
        """Give the honest members something to lose, and the cheats requests to go by."""
        await asyncio.sleep(0.5)
        await asyncio.gather(*(self._put(one, 5_000) for one in self._workers()))
        if self._setting.is_roomy and (node := self._owners[0].node):
            for number in range(_HOARD[0]):
                await node.owner.put(f"hoard/{number}", bytes(_HOARD[1]))
        await self._back_up(is_due=True)
        if self._break_in:
            await self._break_in.back_up()

    async def _endure(self) -> None:
        world, seconds = self.world, self._setting.attack_s
        world.say("the attack begins")
        async with asyncio.TaskGroup() as tasks:
            attacking = tasks.create_task(self._attack.run())
            working = [tasks.create_task(self._work()), tasks.create_task(self._keep_backing_up())]
            upgrading = tasks.create_task(self._upgrade())
            mishaps = tasks.create_task(self._luck.play(self._scenario.mishaps))
            await asyncio.sleep(seconds)
            self._check_costs()
            await asyncio.wait([mishaps, upgrading], timeout=seconds)
            if mishaps.done():
                await self._backups.check_kit()
                await self._backups.check_kit(out_of_reach=self._owners[1].name)
            world.say("the attack ends")
            for task in (attacking, *working):
                task.cancel()
            await world.until(
                lambda: (
                    "a change of the roster is not over"
                    * (not (mishaps.done() and upgrading.done()))
                ),
                CALM_S,
            )

    def _check_costs(self) -> None:
        self._outcome.costs = costs = measure(self.world, self.coalition.read_bytes)
        if self._quiet is not None:
            check_costs(costs, self._quiet, self._scenario)

    async def _upgrade(self) -> None:
        """Upgrade one member after another, and order the switch if the cheats hold it up."""
        world = self.world
        for machine in [one for one in world.machines if not one.announces]:
            await asyncio.sleep(1.5)
            await self._luck.events.upgrade(machine)
        while any(node.group.roster.version < NEWEST for node in world.honest_nodes()):
            await asyncio.sleep(3)
            await self._luck.events.order(Upgrade(NEWEST))

    async def _work(self) -> None:
        """Have the owners, cheats too, store, read and delete by a plan that every run shares."""
        plan = Random(0)
        while True:
            await asyncio.sleep(_WORK_PAUSE_S)
            size, deletes = plan.choice(_SIZES), plan.random() < 0.5
            for machine in self._workers():
                if machine.node is not None and machine.node.group.holds_seat():
                    self.workload.start(machine, self._put(machine, size))
                    self.workload.start(machine, self._use(machine, deletes))

    async def _use(self, machine: Machine, deletes: bool) -> None:
        """Read or delete an object. Nothing is promised to a cheat, so its are not checked."""
        if machine.is_honest:
            await (self.workload.delete if deletes else self.workload.get)(machine)
        elif (node := machine.node) is not None:
            with suppress(BardError):
                for name, _ in (await node.owner.list(""))[:1]:
                    await (node.owner.delete(name) if deletes else node.owner.get(name))

    def _workers(self) -> list[Machine]:
        return [*self._owners, *map(self.world.current, self._scenario.cheats)]

    async def _put(self, machine: Machine, size: int) -> None:
        size = size if machine.is_honest else _CHEATS_SIZE
        began_s, is_saved = self.world.now_s, await self.workload.put(machine, size)
        if machine.is_honest and self._watch.is_strict:
            if not is_saved:
                raise Broken(f"{machine.label} is honest, and cannot store")
            if self.world.now_s > began_s + _WAIT_S * self.world.rules.f:
                raise Broken(f"{machine.label} is honest, and waits too long to store")

    async def _keep_backing_up(self) -> None:
        while True:
            await asyncio.sleep(_BACKUP_PAUSE_S)
            await asyncio.shield(self._back_up(is_due=self._watch.is_strict))

    async def _back_up(self, is_due: bool) -> None:
        if failure := await self._backups.back_up():
            text = f"{self._owners[0].label} is honest, and cannot back up: {failure}"
            (self.world.fail if is_due else self.world.say)(text)

    async def _converge(self) -> None:
        """Check that the group heals, sanctions on the honest end, and backups work again."""
        world, aftermath = self.world, Aftermath(self.world, self.workload)
        await aftermath.catch_up()
        is_current = self._setting.version == NEWEST
        await world.until(
            lambda: aftermath.unhealed() or is_current * self._watch.sanctioned(), CALM_S
        )
        await self._back_up(is_due=is_current)
        await self._backups.check_kit()
