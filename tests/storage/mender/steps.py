"""Steps of stories in which the first member stores, and then dies."""

import asyncio
from random import Random

from bard.lab.sim.workload import kit_host
from bard.storage.owner.kit_reader import KitReader
from bard.storage.owner.past_reader import PastReader
from bard.wire.roster import READER
from bard.wire.signed import Signer

OBJECTS = {"empty": b"", "small": b"abc", "large": Random(0).randbytes(200_000)}
MENDED_S = 16  # `repair_after` is 10 s
LENIENT = {"max_response_time_ms": 10**7, "lease_ms": 10**8, "heartbeat_ms": 5000}
RULES = LENIENT | {"max_response_time_ms": 200_000}  # nobody is evicted in time


def patches(world, owner="node1"):
    folder = f"shards/.patches/{owner}/"
    return {
        (one.label, path): data
        for one in world.machines
        for path, data in one.disk.files.items()
        if path.startswith(folder) and one.node
    }


async def store(world):
    for name, data in OBJECTS.items():
        await world["node1"].node.owner.put(name, data)


async def await_own_list(world):
    """Wait until the log has what the owner says of its shards."""
    ledger = world.machines[-1].node.ledger
    await world.until(lambda: "node1 has declared nothing" * (not any(ledger["node1"].sizes)), 40)


async def lose(world, *names):
    for name in names:
        world[name].crash()
        world.cheats.add(name)  # one that stays away may be evicted
        await asyncio.sleep(MENDED_S)


async def open_kit(world, as_of_ms=None):
    seed, roster = world.seeds["node1"], world.machines[-1].node.group.roster
    signer = Signer(world.charter.group, "node1", READER, seed.reader())
    keys = (kit_host(world, "node1"), signer, roster, seed.data_secret())
    reader = KitReader(*keys) if as_of_ms is None else PastReader(*keys, as_of_ms)
    await reader.survey_all()
    return reader


async def read_with_kit(world, as_of_ms=None):
    reader = await open_kit(world, as_of_ms)
    return {name: await reader.get(name) for name, _ in await reader.list("")}


async def lose_owner_and_holder(world):
    await store(world)
    await await_own_list(world)
    world["node1"].crash()
    world.cheats.add("node1")
    await lose(world, "node2")
    await asyncio.sleep(20)
