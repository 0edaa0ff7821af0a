"""What happens to honest machines: crashes, cuts, loss, lag, wrong clocks and ailing disks.

Each spell is shorter than `max_response_time` and is followed by a lull, since the promise to
honest members holds for absences shorter than that.
"""

import asyncio
from collections.abc import Awaitable, Callable

from bard.lab.sim.world import Machine, World

_YEAR_MS = 365 * 86_400_000


class Nemesis:
    """Draws one mishap after another, and undoes each before the next."""

    def __init__(self, world: World) -> None:
        self.world = world
        self.random = world.random
        self.twin_side: set[str] = set()  # who hears the second twins; the others hear the first
        self._cut: Callable[[str, str], bool] = lambda source, target: False
        self._longest_s = 0.55 * world.rules.max_response_time_ms / 1000
        self._spells: list[Callable[[], Awaitable[None]]] = [
            self.crash_some,
            self.crash_at_writes,
            self.crash_all,
            self.split,
            self.cut_one_way,
            self.lose_packets,
            self.lag,
            self.fill_a_disk,
            self.unmount_a_disk,
            self.fail_reads,
        ]
        # Some seeds have much of one kind and none of another.
        self._weights = [self.random.choice([0, 1, 1, 4]) + 0.01 for _ in self._spells]
        world.network.is_cut = self._is_cut

    def _is_cut(self, source: str, target: str) -> bool:
        if self.twin_side and (source in self.twin_side) != (target in self.twin_side):
            cheats = self.world.cheats
            if source.rstrip("'") in cheats or target.rstrip("'") in cheats:
                return True
        return self._cut(source, target)

    def deal_twins(self) -> None:
        machines = self.world.machines
        if twins := {one.label for one in machines if one.label.endswith("'")}:
            honest = [one.label for one in machines if one.name not in self.world.cheats]
            heard_by = self.random.sample(honest, self.random.randint(1, len(honest) - 1))
            self.twin_side = twins | set(heard_by)
            self.world.say(f"the second twins talk to {', '.join(heard_by)}")
            self.world.network.relink()

    def skew_clocks(self) -> None:
        for machine in self._some():
            machine.skew_ms = self.random.choice([-1, 1]) * self.random.choice([5000, _YEAR_MS])
            self.world.say(f"{machine.label}'s clock is off by {machine.skew_ms // 1000} s")

    async def run(self, until_s: float) -> None:
        while self.world.now_s < until_s:
            await asyncio.sleep(self.random.uniform(0.15, 0.3) * self._longest_s / 0.55)
            await self.random.choices(self._spells, self._weights)[0]()
            self.deal_twins()

    def _some(self) -> list[Machine]:
        running = [one for one in self.world.machines if one.node is not None]
        count = self.random.choice([1, 1, 2, self.world.rules.f + 1, len(running) // 2])
        return self.random.sample(running, min(count, len(running)))

    async def _last(self) -> None:
        await asyncio.sleep(
            self.random.choice([0.05, 0.3, 1]) * self.random.random() * self._longest_s
        )

    def _restart(self, machines: list[Machine]) -> None:
        for machine in machines:
            machine.writes_until_crash = None
            if machine.node is None and machine in self.world.machines:
                self.world.say(f"{machine.label} starts")
                machine.start()

    async def crash_some(self) -> None:
        for machine in (machines := self._some()):
            self.world.say(f"{machine.label} crashes")
            machine.crash()
        await asyncio.sleep(0.01)
        await self._last()
        self._restart(machines)

    async def crash_at_writes(self) -> None:
        machines = self._some()
        for _ in range(4):
            for machine in machines:
                machine.writes_until_crash = self.random.randrange(24)
            await asyncio.sleep(self.random.random() * self._longest_s / 4)
            for machine in machines:
                machine.writes_until_crash = None
            await asyncio.sleep(0.01)
            self._restart(machines)

    async def crash_all(self) -> None:
        """Switch every machine off, for a moment or for longer than any deadline or lease."""
        machines = [one for one in self.world.machines if one.node is not None]
        self.world.say("everyone crashes")
        for machine in machines:
            machine.crash()
        await asyncio.sleep(0.1)
        self.world.leap_ms += self.random.choice([0, _YEAR_MS])
        for machine in machines:
            await asyncio.sleep(self.random.random() * self._longest_s / len(machines) / 2)
            self._restart([machine])

    async def _cut_for_a_while(self, is_cut: Callable[[str, str], bool], text: str) -> None:
        self.world.say(text)
        self._cut = is_cut
        self.world.network.relink()
        await self._last()
        self.world.say("the network heals")
        self._cut = lambda source, target: False
        self.world.network.relink()

    async def split(self) -> None:
        side = [one.label for one in self._some()]
        text = f"{', '.join(side)} cut off"
        await self._cut_for_a_while(lambda a, b: (a in side) != (b in side), text)

    async def split_along_twins(self) -> None:
        side = self.twin_side
        text = f"{', '.join(sorted(side))} cut off"
        await self._cut_for_a_while(lambda a, b: (a in side) != (b in side), text)

    async def cut_one_way(self) -> None:
        sources, targets = ([one.label for one in self._some()] for _ in range(2))
        text = f"nothing passes from {', '.join(sources)} to {', '.join(targets)}"
        await self._cut_for_a_while(lambda a, b: a in sources and b in targets, text)

    async def lose_packets(self) -> None:
        network = self.world.network
        network.loss = self.random.choice([0.02, 0.1, 0.4])
        self.world.say(f"{network.loss:.0%} of packets are lost")
        await self._last()
        network.loss = 0

    async def lag(self) -> None:
        network = self.world.network
        usual_s = network.delay_s
        network.delay_s = self.random.uniform(0.1, 1.5) * self.world.rules.turn_timeout_ms / 1000
        self.world.say(f"packets take up to {network.delay_s:.1f} s")
        await self._last()
        network.delay_s = usual_s

    async def fill_a_disk(self) -> None:
        machine = self._some()[0]
        self.world.say(f"{machine.label}'s disk is full")
        machine.disk.is_full = True
        await self._last()
        machine.disk.is_full = False

    async def unmount_a_disk(self) -> None:
        """Take away a shard disk that holds shards, under the running node or before it starts."""
        machine = self._some()[0]
        if machine.node is None or not machine.node.storer.shard_store.used.total():
            return
        self.world.say(f"{machine.label}'s shard disk is gone")
        machine.disk.is_mounted = False
        if self.random.getrandbits(1):
            machine.crash()
            await asyncio.sleep(0.01)
            self._restart([machine])
        await self._last()
        machine.disk.is_mounted = True

    async def fail_reads(self) -> None:
        machine = self._some()[0]
        self.world.say(f"{machine.label} cannot read its shards")
        machine.disk.unreadable.add("shards/")
        await self._last()
        machine.disk.unreadable.discard("shards/")
