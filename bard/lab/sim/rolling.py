"""The work of an incentive trial: every member keeps a rolling set of backups."""

import asyncio
from collections import deque
from collections.abc import Iterable, Mapping
from contextlib import suppress

from bard.errors import BardError
from bard.lab.sim.world import Machine, World

OBJECT_BYTES = 256 << 10
_PAUSE_S = 4  # between the objects of a member that wants its whole quota
_KEPT = 12  # such a member's objects
WANTED_S = _KEPT * _PAUSE_S  # each object
_OTHERS_APPETITE = 0.5


def contribution_for(members: int, f: int) -> int:
    """A contribution that just fits the objects that are kept, once they are coded."""
    return _KEPT * OBJECT_BYTES * (members - 1) // (members - 1 - f) + (64 << 10)


def lose_owner_and_holder(world: World, subjects: Iterable[str]) -> dict[str, float]:
    """Have the last member die with its backups stored, and then a holder. Returns appetites.

    The subjects want less: narrow codes would leave them short of quota, and luck pick what fits.
    """
    for machine, at_s in ((world.machines[-1], 26), (world.machines[-2], 40)):
        world.loop.call_later(at_s, machine.crash)
        world.loop.call_later(at_s, world.cheats.add, machine.name)  # it is rightly evicted
    return dict.fromkeys(subjects, _OTHERS_APPETITE) | {world.machines[-1].name: 1}


class RollingBackups:
    """Starts the machines and their work. `appetites` says how many quotas each subject wants."""

    def __init__(self, world: World, appetites: Mapping[str, float]) -> None:
        self._world = world
        self.saved: dict[str, set[str]] = {name: set() for name in world.seeds}  # and still wanted
        for place, machine in enumerate(world.machines):
            machine.start()
            pause_s = _PAUSE_S / appetites.get(machine.name, _OTHERS_APPETITE)
            world.loop.create_task(self._work(machine.name, place, pause_s))

    async def _work(self, name: str, place: int, pause_s: float) -> None:
        wanted: deque[str] = deque()
        await asyncio.sleep(1.1 + place * _PAUSE_S / len(self.saved))
        for number in range(2**30):
            wanted.append(f"backup/{number}")
            if len(wanted) * pause_s > WANTED_S:
                self.saved[name].discard(wanted.popleft())
            if (machine := self._world.current(name)).node is not None:
                machine.spawn(self._rotate(machine, wanted))
            await asyncio.sleep(pause_s)

    async def _rotate(self, machine: Machine, wanted: deque[str]) -> None:
        if machine.node is None:
            return
        owner, name = machine.node.owner, wanted[-1]
        with suppress(BardError):
            for old, _ in await owner.list(""):
                if old not in wanted:
                    await owner.delete(old)
            await owner.put(name, bytes(OBJECT_BYTES))
            if name in wanted:
                self.saved[machine.name].add(name)
