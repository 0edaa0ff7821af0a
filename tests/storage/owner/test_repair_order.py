"""The weakest object is repaired first, whatever happens during a long repair."""

import asyncio

import pytest

from bard.errors import ObjectUnreadable
from bard.lab.sim.events import Events
from bard.storage.owner.catalogue import margin
from bard.storage.owner.owner import Owner

NAMES = [f"object/{number}" for number in range(8)]


class Reads(list):
    """The names that node1 has read for a repair, with each one's margin then."""

    unreadable = frozenset()


@pytest.fixture
def reads(monkeypatch):
    seen, read = Reads(), Owner.read

    async def read_slowly(owner, coding):
        await asyncio.sleep(1)
        seen.append((coding.name, margin(coding.k, coding.holders, owner.group.roster.is_seated)))
        if coding.name in seen.unreadable:
            raise ObjectUnreadable("It cannot be read.")
        return await read(owner, coding)

    monkeypatch.setattr(Owner, "read", read_slowly)
    monkeypatch.setattr(Owner, "parity", 2)
    return seen


async def store_and_lose_a_storer(world):
    """Leave every object able to lose one more holder, of the two that it should."""
    for name in NAMES:
        await world["node1"].node.owner.put(name, bytes(100))
    await Events(world).remove("node6")


def lose_a_shard(world, name):
    machine = world["node1"]
    catalogue = machine.node.owner.catalogue
    (coding,) = machine.node.owner.current(name)
    placed = next(one for one in catalogue.shards(coding.id) if one.storer == "node2")
    world["node2"].rotten.add(f"shards/node1/{placed.shard.key.hex()}")
    world["node2"].node.storer.shard_store.drop("node1", placed.shard.key)
    catalogue.drop("node2", placed.shard)


async def until_read(world, reads, count):
    await world.until(lambda: "the repair has stopped" * (len(reads) < count), 100)


def restart(world):
    world["node1"].node.owner.catalogue.commit()
    world["node1"].crash()
    world["node1"].start()


def last_in_line(world, count):
    owner = world["node1"].node.owner
    waiting = (one for name in NAMES for one in owner.current(name) if "node6" in one.holders)
    return [one.name for one in sorted(waiting)[-count:]]


@pytest.mark.parametrize("restarts", [False, True])
def test_an_object_that_becomes_the_weakest_goes_next(play, reads, restarts):
    async def story(world):
        await store_and_lose_a_storer(world)
        await until_read(world, reads, 2)
        weakest, done = last_in_line(world, 2), len(reads)
        for name in weakest:
            lose_a_shard(world, name)
        if restarts:
            restart(world)
        await until_read(world, reads, len(NAMES))
        start = done + (not restarts and reads[done][1])  # one may have been under way
        assert reads[start : start + 2] == [(name, 0) for name in weakest]
        await asyncio.sleep(10)
        assert {name for name, _ in reads} == set(NAMES)
        assert len(reads) <= len(NAMES) + restarts
        assert not last_in_line(world, len(NAMES))

    play(story, size=6)


def test_objects_that_cannot_be_repaired_hold_up_no_other_after_a_restart(play, reads):
    async def story(world):
        await store_and_lose_a_storer(world)
        order = last_in_line(world, len(NAMES))
        reads.unreadable = set(order[:3])
        await until_read(world, reads, 3)
        restart(world)
        await until_read(world, reads, len(NAMES))
        assert [name for name, _ in reads] == order
        reads.unreadable = set()
        await world.until(lambda: ", ".join(last_in_line(world, len(NAMES))), 100)

    play(story, size=6)
