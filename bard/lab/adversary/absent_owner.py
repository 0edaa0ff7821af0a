"""The mishap in which an owner and one of its holders are off, so that the others must mend."""

import asyncio
from collections.abc import Mapping
from contextlib import suppress
from typing import get_args

from bard.errors import BardError
from bard.lab.sim.workload import kit_reader
from bard.lab.sim.world import Machine, World
from bard.node.node import Node
from bard.storage.patch_records import PatchCall

MENDING_KINDS = [kind.__name__ for kind in get_args(PatchCall)]
_REPAIR_AFTER_MS = 2000  # since nobody honest may stay away for long
_OFF_S = 11
_OFF_IN_A_STALL_S = 24  # which no deadline counts: time for challenges and tolls too
_LARGEST, _MOST_READS = 100_000, 4


async def lose_owner_and_holder(world: World, owner: Machine, holder: Machine) -> None:
    """Check meanwhile that patches are true, the kit reads nothing false, and tolls are paid."""
    saved = await _some_objects(owner)
    if (node := owner.node) is None:
        return
    roster = node.group.roster
    world.say(f"{owner.label} and {holder.label} are off for longer than `repair_after`")
    owner.crash()
    holder.crash()
    _set_repair_after(world, _REPAIR_AFTER_MS)
    stalls = len(roster.seated()) - 2 <= roster.quorum()
    async with asyncio.TaskGroup() as tasks:
        reading = tasks.create_task(_read_with_kit(world, owner.name, saved))
        await asyncio.sleep(_OFF_IN_A_STALL_S if stalls else _OFF_S)
        reading.cancel()
    for node in world.honest_nodes():
        _check_patches(world, node, owner.name)
        for name in sorted(node.tolls.defaulters - world.cheats):
            world.fail(f"{name} is honest, and {node.group.me} refuses it for a toll")
    _set_repair_after(world, world.repair_after_ms)
    owner.start()
    holder.start()


def _set_repair_after(world: World, ms: int) -> None:
    for node in filter(None, (one.node for one in world.machines)):
        node.mender.absences.repair_after_ms = ms


async def _some_objects(machine: Machine) -> dict[str, bytes]:
    saved: dict[str, bytes] = {}

    async def read(node: Node) -> None:
        with suppress(BardError):
            small = [name for name, size in await node.owner.list("") if size <= _LARGEST]
            for name in small[-_MOST_READS:]:
                saved[name] = await node.owner.get(name)

    if machine.node is not None:
        await asyncio.wait([machine.spawn(read(machine.node))], timeout=2)
    return dict(saved)


async def _read_with_kit(world: World, owner: str, saved: Mapping[str, bytes]) -> None:
    """Read with one more honest holder out of reach, which takes the patches."""
    await asyncio.sleep(_OFF_S / 2)
    for node in world.honest_nodes()[:1]:
        reader = kit_reader(world, owner, node.group.roster, out_of_reach=node.group.me)
        await reader.survey_all()
        for name, data in saved.items():
            with suppress(BardError):
                if await reader.get(name) != data:
                    world.fail(f"{owner}'s kit reads other bytes than were stored as {name}")
                world.say(f"{owner}'s kit reads {name} without {node.group.me}")


def _check_patches(world: World, node: Node, owner: str) -> None:
    """Fail if one of this node's patches is of another object than an honest holder's shard."""
    store = node.storer.shard_store
    roots = {
        info.coding: store.patches.summary(owner, info.shard.key)[2]
        for info in store.page(owner, b"")
    }
    for other in world.honest_nodes():
        for info in other.storer.shard_store.page(owner, b""):
            if roots.get(info.coding) and roots[info.coding][info.index] != info.root:
                world.fail(f"{node.group.me} is honest, and keeps a false patch")
