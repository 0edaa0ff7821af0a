"""A calm simulated group, for tests that make one particular thing happen."""

import asyncio
from random import Random

import pytest
from msgspec.structs import replace

from bard.lab.sim.run import in_virtual_time
from bard.lab.sim.world import World
from bard.wire.roster import Rules

RULES = Rules(1, 1000, 1000, 20_000, 20_000, 100_000, 10_000)


@pytest.fixture
def play():
    """`play(story)` runs `async def story(world)` on started nodes, with the world's checks on."""

    def run(story, size=5, contribution=1 << 30, faults=(), **rules):
        async def main():
            world = World(Random(0), size, replace(RULES, **rules), contribution, 0.02)
            for name, parts in dict(faults).items():
                world[name].misbehave(parts)

            async def tell():
                for machine in world.machines:
                    machine.start()
                await asyncio.sleep(1)
                return await story(world)

            return await world.watch(tell())

        return in_virtual_time(main)

    return run
