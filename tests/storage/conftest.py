"""A calm simulated group, for tests that make one particular thing happen."""

import asyncio
from random import Random

import pytest
from msgspec.structs import replace

from bard.lab.sim.simulation import in_virtual_time
from bard.lab.sim.world import World
from bard.wire.roster import Rules
from bard.wire.versions import NEWEST

RULES = Rules(1, 1000, 1000, 20_000, 20_000, 100_000, 10_000)


@pytest.fixture
def play():
    """`play(story)` runs `async def story(world)` on started nodes, with the world's checks on."""

    def run(
        story,
        size=5,
        contribution=1 << 30,
        faults=(),
        repair_after_ms=10_000,
        version=NEWEST,
        older=(),
        undo_windows_ms=None,
        **rules,
    ):
        async def main():
            world = World(
                Random(0),
                size,
                replace(RULES, **rules),
                contribution,
                0.02,
                version,
                undo_windows_ms,
            )
            world.repair_after_ms = repair_after_ms
            for name in older:
                world[name].announces = False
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
