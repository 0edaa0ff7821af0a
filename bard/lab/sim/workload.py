"""Members store, read and delete objects, and are held to what they were told."""

import asyncio
from collections.abc import Coroutine
from random import Random
from typing import Any

from bard.errors import BardError, ObjectMissing, ObjectUnreadable
from bard.lab.sim.disk import Disk, MountedDisk
from bard.lab.sim.loop import Broken
from bard.lab.sim.network import Endpoint
from bard.lab.sim.world import Machine, World
from bard.net.transport import Peer
from bard.node.node import Node
from bard.storage.host import Host, run_inline
from bard.storage.ledger.proofs import open_receipt
from bard.storage.owner.kit_reader import KitReader
from bard.storage.owner.reader import Reader
from bard.storage.storer.shard_store import shard_path
from bard.wire.roster import READER, Roster
from bard.wire.signed import Signer

_SIZES = (0, 300, 5_000, 5_000, 20_000, 120_000)


def kit_host(world: World, owner: str) -> Host:
    """A machine outside the group, with an empty disk, that speaks with a member's reader key."""
    endpoint = Endpoint(world.network, f"{owner}'s kit", Peer(owner, READER))
    mount = MountedDisk(Disk(), lambda: None, lambda path: None)
    return Host(endpoint, mount, mount, run_inline, world.wall_ms, Random(0))


def kit_reader(
    world: World, owner: str, roster: Roster, out_of_reach: str | None = None
) -> KitReader:
    host, seed = kit_host(world, owner), world.seeds[owner]
    assert isinstance(host.network, Endpoint)
    host.network.out_of_reach = out_of_reach
    signer = Signer(world.charter.group, owner, READER, seed.reader())
    return KitReader(host, signer, roster, seed.data_secret())


class Workload:
    """Random stores, reads and deletes by three members, and what each was told is saved."""

    def __init__(self, world: World) -> None:
        self.world = world
        self.saved: dict[str, dict[str, bytes]] = {}  # by owner: what was acknowledged
        self.refusals = 0
        self._count = 0
        self._tasks: list[asyncio.Task[object]] = []

    async def run(self, pause_s: float) -> None:
        random = self.world.random
        owners = random.sample(list(self.world.seeds), 3)
        while True:
            await asyncio.sleep(random.expovariate(1 / pause_s))
            name = random.choice(owners)
            running = [one for one in self.world.machines if one.name == name and one.node]
            if running:
                machine = running[-1] if running[-1].identity else random.choice(running)
                draw = random.random()
                work = self.put if draw < 0.5 else self.get if draw < 0.8 else self.delete
                self.start(machine, work(machine))

    def start(self, machine: Machine, work: Coroutine[Any, Any, object]) -> None:
        """Start a command. On an honest machine it must return in the end."""
        task = machine.spawn(work)
        if machine.is_honest:
            self._tasks.append(task)

    def unfinished(self) -> str:
        return "" if all(task.done() for task in self._tasks) else "a command has not returned"

    async def put(self, machine: Machine, size: int | None = None) -> bool:
        node, random = machine.node, self.world.random
        if node is None:
            return False
        self._count += 1
        name = f"secret-name/{self._count}"
        data = random.randbytes(random.choice(_SIZES) if size is None else size)
        try:
            await node.owner.put(name, data)
        except BardError as error:
            self.refusals += 1
            self.world.say(f"{machine.label} cannot store {name}: {error}".replace("\n", " "))
            return False
        if machine.node is node and machine.is_honest:
            self._check_receipts(node, name)
            self.saved.setdefault(machine.name, {})[name] = data
        return True

    def _check_receipts(self, node: Node, name: str) -> None:
        """Check that a saved object has receipts enough, each for a file on an honest disk."""
        catalogue, me = node.owner.catalogue, node.group.me
        for coding in node.owner.current(name):
            signers = set()
            for placed in catalogue.shards(coding.id):
                if reply := catalogue.receipt(placed.storer, placed.shard):
                    receipt = open_receipt(node.group.verifier(), reply, placed.storer, me)
                    signers |= {placed.storer} if placed.shard in receipt.shards else set()
                    self._check_held(placed.storer, reply.answer.identity, me, placed.shard.key)
            # A cheat may have owned up to a loss since it signed.
            if len((signers | self.world.cheats) - {me}) < coding.k + 1:
                raise Broken(f"{me} was told that {name} is saved, with {len(signers)} receipts")

    def _check_held(self, storer: str, identity: int, owner: str, key: bytes) -> None:
        path = shard_path(owner, key)
        for machine in self.world.machines:
            is_signer = (machine.name, machine.identity) == (storer, identity)
            is_excused = not machine.is_honest or path in machine.rotten
            if is_signer and not is_excused and path not in machine.disk.files:
                raise Broken(f"{machine.label} signed for a shard that is not on its disk")

    async def get(self, machine: Machine) -> None:
        node, saved = machine.node, self.saved.get(machine.name)
        if node is not None and saved:
            name = self.world.random.choice(list(saved))
            expected = saved[name]
            try:
                if await node.owner.get(name) != expected:
                    raise Broken(f"{machine.label} read other bytes than it stored as {name}")
            except (ObjectMissing, ObjectUnreadable):
                self.refusals += 1

    async def delete(self, machine: Machine) -> None:
        node, saved = machine.node, self.saved.get(machine.name)
        if node is not None and saved:
            name = self.world.random.choice(list(saved))
            del saved[name]
            try:
                await node.owner.delete(name)
            except BardError:
                self.refusals += 1

    # At the end

    async def check_readable(self, owner: str, reader: Reader, how: str) -> None:
        saved = self.saved.get(owner, {})
        listed = dict(await reader.list(""))

        async def check(name: str) -> None:
            try:
                is_whole = name in listed and await reader.get(name) == saved[name]
            except BardError as error:
                raise Broken(f"{owner} cannot read {name} {how}: {error}") from None
            if not is_whole:
                raise Broken(f"{owner} does not get {name} back {how}")

        await asyncio.gather(*map(check, saved))

    async def check_kit(self, owner: str, informant: Node) -> None:
        reader = kit_reader(self.world, owner, informant.group.roster)
        surveying = asyncio.ensure_future(reader.survey_all())
        await self.check_readable(owner, reader, "with its kit")
        surveying.cancel()

    def check_secrecy(self) -> None:
        for machine in self.world.machines:
            if any(b"secret-name" in data for data in machine.disk.files.values()):
                raise Broken(f"{machine.label} can read the name of another member's object")
