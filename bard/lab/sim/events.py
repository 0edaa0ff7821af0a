"""Things that happen once: roster changes, lost disks and rot."""

import asyncio
from contextlib import suppress

from bard.errors import BardError
from bard.lab.sim.world import Machine, World
from bard.storage import membership as m


class Events:
    def __init__(self, world: World) -> None:
        self.world = world
        self._serial = 0

    async def _submit(self, change: m.Change, by: str | None = None) -> None:
        """Through crashes and partitions, as a patient user would."""
        world, is_done = self.world, False

        async def attempt(machine: Machine) -> None:
            nonlocal is_done
            assert machine.node is not None
            try:
                await machine.node.liaison.submit(change, 5)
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

    async def order(self, change: m.Admit | m.Remove | m.Readmit | m.SetF) -> None:
        self._serial += 1
        decree = m.Decree(self.world.charter.group, self._serial, change)
        await self._submit(m.Order.issue(self.world.authority, decree))

    async def _teach(self, machine: Machine) -> None:
        while not (nodes := self.world.honest_nodes()):
            await asyncio.sleep(1)
        machine.learn_rosters(max(nodes, key=lambda node: node.replica.log.chain.latest.epoch))

    async def admit(self) -> None:
        member = self.world.enrol()
        self.world.say(f"{member.name} is to be admitted")
        await self.order(m.Admit(member))
        await self._teach(self.world[member.name])
        self.world.say(f"{member.name} joins")
        self.world[member.name].start()

    async def change_f(self, f: int) -> None:
        self.world.say(f"f is to be {f}")
        await self.order(m.SetF(f))

    async def remove(self, name: str) -> None:
        self.world.say(f"{name} is to be removed")
        await self.order(m.Remove(name))

    async def leave(self, name: str) -> None:
        """Gracefully, as `bard group leave` does."""
        self.world.say(f"{name} stops lending")
        await self._submit(m.Update(name, 0), by=name)
        while (node := self.world[name].node) is None or node.owed_shard_bytes():
            await asyncio.sleep(1)
        self.world.say(f"{name} leaves")
        await self._submit(m.Leave(), by=name)

    async def recover(self, old: Machine, keeps_running: bool) -> None:
        """The disk is lost, or thought to be, and the next identity takes the seat."""
        world = self.world
        world.say(f"{old.name} is recovered on a new machine")
        if not keeps_running:
            old.crash()
            world.machines.remove(old)
        new = Machine(world, old.name, f"{old.name}+", old.identity + 1)
        await asyncio.sleep(world.random.random() * 2)
        await self._teach(new)
        world.machines.append(new)
        new.start()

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
