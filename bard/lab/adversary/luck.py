"""A scenario's mishaps: the nemesis's spells, longer ones, and changes of the roster."""

import asyncio
from collections.abc import Sequence
from random import Random

from bard.lab.adversary.absent_owner import lose_owner_and_holder
from bard.lab.adversary.authority import Authority
from bard.lab.adversary.coalition import Coalition
from bard.lab.adversary.devices import lose_a_device
from bard.lab.adversary.newcomers import Newcomers
from bard.lab.adversary.scenario import Mishap
from bard.lab.sim.aftermath import CALM_S
from bard.lab.sim.events import Events
from bard.lab.sim.nemesis import Nemesis
from bard.lab.sim.world import Machine
from bard.wire.versions import NEWEST

_LULL_S = 4
_LONG_SHARE = 0.85  # of a lease: a cap that lasts for a whole one does stop renewals
_LAST_ROOM = 32 << 10


class BadLuck(Nemesis):
    """Has a method for each name in `scenario.Luck`."""

    def __init__(self, coalition: Coalition, owners: Sequence[Machine], random: Random) -> None:
        """The first of the honest `owners` has most to lose, and the second has no archive."""
        super().__init__(coalition.world)
        self.random = random
        self._coalition = coalition
        self._owner, self._other_owner = owners[:2]
        self.events = Events(self.world)
        self.newcomers = Newcomers(self.events, random)
        self._authority = Authority(coalition, self.events, random)

    async def play(self, mishaps: Sequence[Mishap]) -> None:
        began_s = self.world.now_s
        for mishap in mishaps:
            await asyncio.sleep(began_s + mishap.start_s - self.world.now_s)
            await getattr(self, mishap.luck)()
            await asyncio.sleep(_LULL_S)

    def _honest(self) -> list[Machine]:
        return [one for one in self.world.machines if one.is_honest and one.node is not None]

    def _unlucky(self) -> Machine:
        """Often the member who has most to lose."""
        return self.random.choice([self._owner, self.random.choice(self._honest())])

    async def _last(self) -> None:
        """Last nearly as long as the promises allow, more often than not."""
        share = self.random.choice([0.1, 1, 1]) * self.random.uniform(0.5, 1)
        await asyncio.sleep(share * self._longest_s)

    async def _last_long(self) -> None:
        await asyncio.sleep(_LONG_SHARE * self.world.rules.lease_ms / 1000)

    async def fill_a_disk_for_long(self) -> None:
        machine = self._unlucky()
        self.world.say(f"{machine.label}'s disk is full, for most of a lease")
        machine.disk.is_full = True
        await self._last_long()
        machine.disk.is_full = False

    async def shrink_a_disk(self) -> None:
        machine = self._unlucky()
        self.world.say(f"{machine.label}'s disk is nearly full, for most of a lease")
        machine.disk.capacity = machine.disk.shard_bytes() + _LAST_ROOM
        await self._last_long()
        machine.disk.capacity = None

    async def admit(self) -> None:
        await self.events.admit()

    async def replace_a_member(self) -> None:
        """Admit a member, and have an honest one that stores nothing leave."""
        going = self._honest()[-1]
        await self.events.admit()
        await self.events.leave(going.name)  # which the log refuses if too few would be left

    async def join_by_code(self) -> None:
        await self._await_newest_rules()
        await self.newcomers.race()

    async def lose_a_device(self) -> None:
        await lose_a_device(self._coalition, self._other_owner, self.random)

    async def rescue(self) -> None:
        await self._authority.rescue()

    async def replace_the_authority(self) -> None:
        await self._await_newest_rules()
        await self._authority.replace_key()

    async def _await_newest_rules(self) -> None:
        def lacking() -> str:
            is_old = any(one.group.roster.version < NEWEST for one in self.world.honest_nodes())
            return "the group runs by older rules" * is_old

        await self.world.until(lacking, CALM_S)

    async def lose_an_owner_and_a_holder(self) -> None:
        holders = [one for one in self._honest() if one is not self._owner]
        await lose_owner_and_holder(self.world, self._owner, self.random.choice(holders))

    async def set_clocks_wrong(self) -> None:
        self.skew_clocks()
