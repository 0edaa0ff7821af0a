"""Steps that many stories for the fixture `play` share."""

from bard.wire.signed import Signer
from tests.storage.test_lifetimes import shards

MIB = 1 << 20


def held(machine, owner):
    return sum(len(machine.disk.files[path]) for path in shards(machine, owner))


def key_of(world, name, identity):
    return Signer(world.charter.group, name, identity, world.seeds[name].identity(identity))


async def store_some(world, name="node1", count=6, size=30_000):
    for number in range(count):
        await world[name].node.owner.put(f"object/{number}", bytes(size))


async def until_evicted(world, name, patience_s=100):
    def lacking():
        return f"{name} has its seat" * world["node1"].node.group.roster.is_seated(name)

    await world.until(lacking, patience_s)
    return next(kind for (accused, _), kind in world.verdicts.items() if accused == name)
