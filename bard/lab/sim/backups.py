"""One member's real backups, restored as after a disaster: with its kit and nothing else."""

import asyncio
import tempfile
from collections.abc import AsyncIterator, Collection
from contextlib import asynccontextmanager
from functools import partial, reduce
from random import Random
from unittest.mock import patch

from bard.archive.archive import Archive
from bard.archive.backup.archiver import BackupOptions, backup
from bard.archive.backup.stream import Stream
from bard.archive.maintenance.prune import prune
from bard.archive.restore.dump import file_pieces
from bard.archive.snapshots import PREFIX
from bard.client.kit.discovery import find_with_kit, read_only_signer
from bard.errors import BardError, ObjectUnreadable
from bard.lab.sim.blocking import with_archive
from bard.lab.sim.loop import Broken
from bard.lab.sim.network import Endpoint
from bard.lab.sim.workload import kit_host
from bard.lab.sim.world import Machine, World
from bard.net.transport import Parcel
from bard.storage.owner.kit_reader import KitReader
from bard.storage.owner.past_reader import PastReader
from bard.wire.kit import Kit
from bard.wire.roster import Roster
from bard.wire.signed import Signer

_PATH = b"secret-name"
_PLAINTEXT = b"secret-name, in the clear "
_MOST_S = 120  # for one backup or restore


def back_up_bytes(content: bytes, archive: Archive) -> str:
    with tempfile.TemporaryFile(buffering=0) as file, patch("sys.stdin", file):
        file.write(content)
        file.seek(0)
        snapshot = backup(archive, [], BackupOptions(host="sim", stream=Stream(_PATH))).snapshot
    assert snapshot is not None
    return snapshot.name


def _forget_old(kept: int, archive: Archive) -> None:
    if old := archive.snapshots.names()[:-kept]:
        for name in old:
            archive.snapshots.remove(name)
        prune(archive)


def restore_latest(archive: Archive) -> bytes | None:
    """The latest snapshot's content, or None if the archive says that it is in doubt."""
    snapshots = archive.snapshots
    if (doubt := snapshots.doubt()) and {PREFIX + one for one in snapshots.names()} <= {
        *doubt.names
    }:
        return None
    name, doubt = snapshots.resolve_with_doubt("latest")
    if doubt:
        return None
    tree = archive.tree(snapshots.fetch(name))
    try:
        return b"".join(file_pieces(tree.look_up(_PATH), archive.reader().read))
    except BardError as error:  # it has the snapshot, and says that it cannot read all of it
        raise ObjectUnreadable(str(error)) from None


class Backups:
    """Backs one file up, a new content each time. One thing is done at a time."""

    def __init__(self, world: World, machine: Machine, random: Random) -> None:
        self._world = world
        self._machine = machine
        self._random = random
        seed = world.seeds[machine.name]
        self._secret = seed.data_secret()
        roster = reduce(Roster.with_member, world.latecomers, world.charter.open())
        self._kit = Kit.for_member(world.charter.group, roster, machine.name, seed)
        self._turn = asyncio.Lock()
        self._candidates: list[bytes] = []  # the last saved content, and each tried since
        self._holders: set[str] = set()  # of the last saved snapshot

    async def back_up(self) -> str:
        """Back up, forget and prune. Returns why the backup failed, or nothing."""
        async with self._turn:
            if self._machine.node is None:
                return "its node is off"
            task = self._machine.spawn(self._back_up())
            if not (await asyncio.wait([task], timeout=_MOST_S))[0]:
                self._world.fail(f"{self._machine.label}'s backup does not return")
                return "it hangs"
            return "its node stopped" if task.cancelled() or task.exception() else task.result()

    async def _back_up(self) -> str:
        node, content = self._machine.node, _PLAINTEXT + self._random.randbytes(20_000)
        if node is None:
            return "its node is off"
        run = partial(with_archive, node.owner, self._secret, self._random)
        self._candidates.append(content)
        try:
            name = await run(partial(back_up_bytes, content))
        except BardError as error:
            return str(error).replace("\n", " ")
        if self._machine.node is node:
            self._candidates = [content]
            codings = node.owner.current(PREFIX + name)
            self._holders = {
                one.storer for c in codings for one in node.owner.catalogue.shards(c.id)
            }
            self._world.say(f"{self._machine.label} has backed up")
        try:
            await run(partial(_forget_old, self._random.choice([1, 2])))
        except BardError as error:
            self._world.say(f"{self._machine.label} cannot prune: {error}".replace("\n", " "))
        return ""

    async def check_kit(self, out_of_reach: str | None = None, as_of_ms: int | None = None) -> None:
        """Check that the kit finds the group, and restores the latest snapshot, or that of a time.

        If the cheats and the member that it cannot reach are more than f, it may say instead that
        it is in doubt.
        """
        world, name = self._world, self._machine.name
        unsure = {*world.cheats, *filter(None, [out_of_reach])} - {name}
        may_doubt = len(unsure) > world.rules.f
        async with self._turn:
            try:
                async with asyncio.timeout(_MOST_S):
                    content = await self._restore(out_of_reach, as_of_ms)
            except TimeoutError:
                raise Broken(f"{name}'s kit does not return") from None
            except BardError as error:
                if not (may_doubt and isinstance(error, ObjectUnreadable)):
                    self._fail(f"{name}'s kit restores nothing: {error}", unsure)
                content = None
        world.say(f"{name}'s kit {'is in doubt' if content is None else 'restores a snapshot'}")
        if content is None and not may_doubt:
            self._fail(f"{name}'s kit is in doubt, with no more than f members unheard", unsure)
        if content is not None and content not in self._candidates:
            self._fail(f"{name}'s kit restores an old snapshot as the latest", unsure)

    def _fail(self, text: str, unsure: Collection[str]) -> None:
        # A snapshot that no sure member holds cannot be known of: see the guarantees.
        if not (unsure and self._holders.issubset(unsure)):
            raise Broken(text)

    @asynccontextmanager
    async def open_kit(
        self, out_of_reach: str | None = None, as_of_ms: int | None = None
    ) -> AsyncIterator[KitReader]:
        """Find the group with the kit, and read through it. With a time, it is a `PastReader`."""
        host = kit_host(self._world, self._machine.name)
        assert isinstance(host.network, Endpoint)
        host.network.out_of_reach = out_of_reach
        chain = await find_with_kit(self._kit, (), partial(self._call, host.network))
        keys = (host, read_only_signer(self._kit), chain.latest, self._secret)
        reader = KitReader(*keys) if as_of_ms is None else PastReader(*keys, as_of_ms)
        surveying = asyncio.ensure_future(reader.survey_all())
        try:
            yield reader
        finally:
            surveying.cancel()

    async def _restore(self, out_of_reach: str | None, as_of_ms: int | None) -> bytes | None:
        async with self.open_kit(out_of_reach, as_of_ms) as reader:
            return await with_archive(reader, self._secret, self._random, restore_latest)

    async def _call(
        self, endpoint: Endpoint, signer: Signer, address: str, request: Parcel, patience_s: float
    ) -> tuple[bytes, Parcel]:
        answer = await endpoint.call(address, request, patience_s)
        return self._world.key_at(address), answer
