"""Things that happen once: roster changes, lost disks and rot."""

import asyncio
from contextlib import suppress
from functools import partial

from bard.errors import BardError
from bard.lab.sim.world import Machine, World
from bard.node.node import Node
from bard.storage.ledger import membership as m

_CHEATS_PATIENCE_S = 100


def _uncertified(informant: Node, name: str) -> str:
    return f"{name} is not admitted" * (informant.replica.log.chain.latest.find(name) is None)


def _unseated(machine: Machine) -> str:
    return f"{machine.name} has no seat" * (not (machine.node and machine.node.group.holds_seat()))


class Events:
    """Carries out each event as a user or bad luck would."""

    def __init__(self, world: World) -> None:
        self.world = world
        self._serial = 0

    async def submit(self, change: m.Change, by: str | None = None) -> None:
        """Retry a roster change through crashes and partitions, until it is taken or refused."""
        world, is_done = self.world, False

        async def attempt(machine: Machine) -> None:
            nonlocal is_done
            assert machine.node is not None
            try:
                await machine.node.roster_sync.submit(change, 5)
            except BardError as error:
                is_done = "has not taken" not in str(error) and "with a seat" not in str(error)
                is_done = is_done or (isinstance(change, m.Leave) and "with a seat" in str(error))
            else:
                is_done = True

        while not is_done:
            able = [one for one in world.machines if one.is_honest and one.node]
            if able := [one for one in able if by in (None, one.name)]:
                machine = able[-1] if by else world.random.choice(able)
                await asyncio.wait([machine.spawn(attempt(machine))])
            await asyncio.sleep(0.2)

    def sign(self, change: m.OrderedChange) -> m.Order:
        self._serial += 1
        body = m.OrderBody(self.world.charter.group, self._serial, change)
        return m.Order.issue(self.world.authority, body)

    async def order(self, change: m.OrderedChange) -> None:
        await self.submit(self.sign(change))

    async def _copy_rosters_to(self, machine: Machine) -> None:
        while not (nodes := self.world.honest_nodes()):
            await asyncio.sleep(1)
        machine.learn_rosters(max(nodes, key=lambda node: node.replica.log.chain.latest.epoch))

    async def admit(self) -> None:
        member = self.world.enrol()
        self.world.say(f"{member.name} is to be admitted")
        await self.order(m.Admit(member))
        await self.arrive(self.world[member.name])

    async def grow(self) -> None:
        """Start the members of the charter, and admit any others one by one."""
        world = self.world
        waiting = {member.name for member in world.latecomers}
        for machine in (founders := [one for one in world.machines if one.name not in waiting]):
            machine.start()
        for member in world.latecomers:
            founder = founders[0].node
            assert founder is not None
            await founder.roster_sync.submit(self.sign(m.Admit(member)), _CHEATS_PATIENCE_S)
            await world.until(partial(_uncertified, founder, member.name), _CHEATS_PATIENCE_S)
            world[member.name].learn_rosters(founder)
            world[member.name].start()
            await world.until(partial(_unseated, world[member.name]), _CHEATS_PATIENCE_S)

    async def arrive(self, newcomer: Machine) -> None:
        """Start a newcomer's node, and wait until it has its seat."""
        await self._copy_rosters_to(newcomer)
        self.world.say(f"{newcomer.name} joins")
        newcomer.start()
        while not (newcomer.node and newcomer.node.group.holds_seat()):
            await asyncio.sleep(0.2)

    async def change_f(self, f: int) -> None:
        self.world.say(f"f is to be {f}")
        await self.order(m.SetF(f))

    async def remove(self, name: str) -> None:
        self.world.say(f"{name} is to be removed")
        await self.order(m.Remove(name))

    async def leave(self, name: str) -> None:
        """Stop lending, wait until the shards have moved, and leave, as `bard group leave` does.

        Like a user, it stops waiting for a cheat in the end, and lends again if it may not leave.
        """
        world = self.world
        world.say(f"{name} stops lending")
        await self.submit(m.Update(name, 0), by=name)
        impatient_s = world.now_s + _CHEATS_PATIENCE_S

        def is_owed() -> bool:
            if (node := world[name].node) is None:
                return True
            owners = set(node.group.roster.seated())
            owners -= world.cheats if world.now_s > impatient_s else set()
            return any(node.storer.shard_store.used[owner] for owner in owners)

        while is_owed():
            await asyncio.sleep(1)
        world.say(f"{name} leaves")
        await self.submit(m.Leave(), by=name)
        if (node := world[name].node) is not None and node.group.holds_seat():
            world.say(f"{name} may not leave, and lends again")
            await self.submit(m.Update(name, world.contribution), by=name)

    async def recover(self, old: Machine, keeps_running: bool) -> None:
        """Start the member's next identity on a new machine. The old one may keep running."""
        world = self.world
        world.say(f"{old.name} is recovered on a new machine")
        if not keeps_running:
            old.crash()
            world.machines.remove(old)
        new = Machine(world, old.name, f"{old.name}+", old.identity + 1)
        await asyncio.sleep(world.random.random() * 2)
        await self._copy_rosters_to(new)
        world.machines.append(new)
        new.start()

    async def upgrade(self, machine: Machine) -> None:
        self.world.say(f"{machine.label} announces the newest rules")
        machine.announces = True

    async def lose_database(self, machine: Machine) -> None:
        while machine.node is None:
            await asyncio.sleep(0.1)
        self.world.say(f"{machine.label} loses its database")
        machine.crash()
        await asyncio.sleep(0.01)
        if machine.node is None:
            machine.disk.lose_database()
            machine.start()

    async def rot(self, machine: Machine) -> None:
        random = self.world.random
        with suppress(IndexError):
            path = random.choice([one for one in machine.disk.files if one.startswith("shards/")])
            data = machine.disk.files[path]
            at = random.randrange(len(data))
            machine.disk.files[path] = data[:at] + bytes([data[at] ^ 0xFF]) + data[at + 1 :]
            machine.rotten.add(path)
            self.world.say(f"a shard rots on {machine.label}")
