"""A cheat that is an intruder in an owner's home, and the promise that the owner's kit outlives it.

The intruder has the node's key and the data secret, and none of the keys that are only in the kit.
"""

import asyncio
from contextlib import suppress
from random import Random

from msgspec.structs import replace

from bard.errors import BardError
from bard.lab.sim.backups import Backups
from bard.lab.sim.loop import Broken
from bard.lab.sim.world import Machine, World
from bard.node.node import Node
from bard.storage import records as s
from bard.storage.ledger import membership as m
from bard.storage.owner import coding as codes
from bard.storage.owner import undo
from bard.storage.owner.catalogue import Coding
from bard.storage.owner.past_reader import PastReader

WINDOW_MS = 3_600_000  # longer than any run
_LATEST_GENERATION = 2**49
_JUNK_BYTES, _MOST_JUNK = 200_000, 16
_PATIENCE_S = 3


class BreakIn:
    """The owner's side: one good backup before, and the kit afterwards."""

    def __init__(self, world: World, machine: Machine, seed: int) -> None:
        self._world = world
        self._name = machine.name
        self._backups = Backups(world, machine, Random(f"break-in {seed}"))
        self._before_ms = 0

    async def back_up(self) -> None:
        if failure := await self._backups.back_up():
            raise Broken(f"{self._name} cannot back up before the break-in: {failure}")
        self._before_ms = self._world.wall_ms()
        await asyncio.sleep(0.01)

    async def check_kit(self) -> None:
        """Check that the kit restores that backup, and that an undo makes it the latest again."""
        self._world.current(self._name).crash()
        await self._backups.check_kit(as_of_ms=self._before_ms)
        async with self._backups.open_kit(as_of_ms=self._before_ms) as reader:
            assert isinstance(reader, PastReader)
            await undo.carry_out(reader, await undo.plan_undo(reader, discards_newer=False))
        self._world.say(f"{self._name}'s kit undoes the break-in")
        await self._backups.check_kit()


async def intrude(node: Node, deed: str) -> None:
    """Do one of `scenario.INTRUSIONS`, as far as the group lets it."""
    owner = node.owner
    with suppress(BardError):
        codings = [one for name, _ in await owner.list("") for one in owner.current(name)]
        match deed:
            case "delete everything":
                for coding in codings:
                    await owner.delete(coding.name)
            case "release everything":
                await _release(node)
            case "overwrite":
                for coding in codings:
                    junk = owner.host.random.randbytes(coding.size)
                    later = codes.Descriptor(coding.name, coding.size, _LATEST_GENERATION)
                    await owner.place(later, junk, headroom=True)
            case "plant shards":
                for coding in codings:
                    await _plant(node, coding)
            case "fill the quota":
                for _ in range(_MOST_JUNK):
                    await owner.put(f"junk/{owner.host.random.getrandbits(32)}", bytes(_JUNK_BYTES))
            case "lower the window":
                await node.roster_sync.submit(m.SetUndoWindow(0), _PATIENCE_S)
            case "stop lending":
                await node.roster_sync.submit(m.Update(node.group.me, 0), _PATIENCE_S)
            case "leave":
                await node.roster_sync.submit(m.Leave(), _PATIENCE_S)


async def _release(node: Node) -> None:
    """Ask each storer for final deletions, with no wait in the trash."""
    for storer in node.owner.storers():
        placed = node.owner.catalogue.between(storer, b"", b"\xff" * 48, s.BATCH)
        with suppress(BardError):
            await node.storer_client.request(
                storer, s.Release(tuple(one.shard.coding for one in placed))
            )


async def _plant(node: Node, coding: Coding) -> None:
    """Give each storer junk that passes for this coding's first shard, and junk that does not."""
    owner = node.owner
    junk = codes.split(owner.host.random.randbytes(coding.size), coding.k, coding.width)[0]
    for storer in owner.candidates():
        code = (coding.id, 0, coding.k, coding.width)
        info = owner.descriptor_cipher.describe(coding.descriptor, *code, junk)
        with suppress(BardError):
            await node.storer_client.request(storer, s.Store(info), junk)
            await node.storer_client.request(storer, s.Store(replace(info, descriptor=b"")), junk)
