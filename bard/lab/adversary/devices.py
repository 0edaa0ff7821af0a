"""An honest member's device backs up, is stolen and misused, and is then removed."""

import asyncio
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from random import Random
from typing import Any, cast
from unittest.mock import patch

from msgspec.structs import asdict, replace

from bard.archive.keys import Keys
from bard.archive.records import Snapshot
from bard.archive.sealing import open_record, seal_record
from bard.archive.snapshots import PREFIX as SNAPSHOTS
from bard.doubt import Doubt
from bard.errors import BardError
from bard.home.signing import ERRORS
from bard.home.status import Status
from bard.lab.adversary import editor
from bard.lab.adversary.coalition import Coalition
from bard.lab.adversary.kinds import walk
from bard.lab.sim.backups import back_up_bytes, restore_latest
from bard.lab.sim.blocking import with_archive
from bard.lab.sim.loop import Broken
from bard.lab.sim.world import Machine
from bard.net.transport import Parcel
from bard.node.devices import calls as c
from bard.node.devices.deleted_packs import ObjectsWithDeletedPacks
from bard.node.devices.registry import Device, Registry
from bard.node.devices.service import DeviceService
from bard.node.health.summaries import Summaries
from bard.node.node import Node
from bard.node.status import core_status
from bard.storage.owner.owner import Owner
from bard.wire.codec import decode, encode
from bard.wire.keys import Key

_NAME = "laptop"
_CODE_LASTS_MS = 86_400_000
_EDITS = 3  # of each kind of call
_ARCHIVE = ("data/", "tree/", "index/", "guide/", SNAPSHOTS)


class _MemoryRegistry(Registry):
    def __init__(self) -> None:
        super().__init__(Path())
        self._devices: dict[str, Device] = {}

    def read(self) -> dict[str, Device]:
        return dict(self._devices)

    def _write(self, devices: dict[str, Device]) -> None:
        self._devices = devices


class _Device:
    """Makes a device's calls, and keeps the latest of each kind. To an archive it is an `Owner`."""

    def __init__(self, service: DeviceService, random: Random) -> None:
        self.code, self.key = Key(random.randbytes(32)), Key(random.randbytes(32))
        self.session = random.randbytes(32)
        self.made: dict[str, editor.Parcel] = {}
        self._service = service
        self._doubt = Doubt()

    async def send(self, key: Key, parcel: editor.Parcel) -> tuple[c.DeviceAnswer, bytes]:
        answer = await self._service.on_call(key.public, Parcel(parcel.head, parcel.payload))
        return decode(answer.head, c.DeviceAnswer), bytes(answer.payload)

    async def call(self, call: c.DeviceCall, payload: bytes = b"") -> bytes:
        parcel = self.made[type(call).__name__] = editor.Parcel(encode(call), payload)
        key = self.code if isinstance(call, c.DeviceJoin) else self.key
        answer, result = await self.send(key, parcel)
        if answer.error:
            raise ERRORS[answer.error][0](answer.message)
        return result

    async def put(self, name: str, data: bytes, headroom: bool) -> None:
        await self.call(c.DevicePut(name, self.session), data)

    async def get(self, name: str) -> bytes:
        return await self.call(c.DeviceGet(name))

    async def list(self, prefix: str) -> list[tuple[str, int]]:
        return decode(await self.call(c.DeviceList(prefix, "")), c.Page).objects

    async def delete(self, name: str) -> None:
        await self.call(c.DeviceWithdraw(name, self.session))

    async def surveyed(self) -> None:
        self._doubt = decode(await self.call(c.DeviceDoubt("")), Doubt)

    def doubt(self, prefix: str) -> Doubt:
        return self._doubt.about(lambda name: name.startswith(prefix))


async def lose_a_device(coalition: Coalition, machine: Machine, random: Random) -> None:
    """Play the whole story on a machine whose node stays on meanwhile."""
    if machine.node is not None and machine.node.group.holds_seat():
        with patch("os.urandom", random.randbytes):  # the node seals a device's records anew
            await _Story(coalition, machine, machine.node, random).play()


class _Story:
    def __init__(self, coalition: Coalition, machine: Machine, node: Node, random: Random) -> None:
        self._coalition = coalition
        self._machine = machine
        self._node = node
        self._random = random
        self._secret = secret = coalition.world.seeds[machine.name].data_secret()
        self._registry = _MemoryRegistry()
        objects = ObjectsWithDeletedPacks(node.owner, Summaries(node.owner, secret), lambda: True)
        service = DeviceService(node, secret, self._registry, objects, self._report)
        self._device = _Device(service, random)

    async def _report(self, max_age_ms: int | None) -> Status:
        core = asdict(core_status(self._node))
        return Status(**core, peer_address="", api_url="", routes={}, traffic={})

    async def play(self) -> None:
        device, world, me = self._device, self._coalition.world, self._machine.label
        self._registry.add(_NAME, device.code.public, self._node.host.wall_ms(), _CODE_LASTS_MS)
        await device.call(c.DeviceJoin.issue(device.code.public, device.key))
        await device.call(c.DeviceReport(0))
        run = partial(with_archive, cast(Owner, device), self._secret, self._random)
        try:
            await run(partial(back_up_bytes, content := self._random.randbytes(20_000)))
        except BardError as error:
            world.say(f"{me}'s device cannot back up: {error}".replace("\n", " "))
        else:
            if await run(restore_latest) not in (content, None):
                raise Broken(f"{me}'s device does not get its backup back")
            [(pack, size), *_] = await device.list("data/")
            await device.call(c.DeviceGetRange(pack, size // 2, size))
            world.say(f"{me}'s device has backed up, and is stolen")
            await self._misuse()
        self._registry.remove(_NAME)
        for key in (device.key, device.code):
            for kind, parcel in device.made.items():
                answer, payload = await device.send(key, parcel)
                if payload or not answer.error:
                    raise Broken(f"{me} answers {kind} from a device that is removed")
        world.say(f"{me}'s device is removed")

    async def _misuse(self) -> None:
        """Send what a thief might, and check that every object is still the same."""
        owner, me = self._node.owner, self._machine.label
        names = [name for name, _ in await owner.list("") if name.startswith(_ARCHIVE)]
        before = dict(zip(names, await asyncio.gather(*map(owner.get, names)), strict=True))
        for parcel in (*self._edited_calls(), *self._attacks_on(before)):
            await self._device.send(self._device.key, parcel)
        listed = [name for name, _ in await owner.list("")]
        for name, data in before.items():
            if name not in listed or await owner.get(name) != data:
                raise Broken(f"{me}'s device has deleted or replaced {name}")
        ids = [name.rpartition("-")[2] for name in listed if name.startswith(SNAPSHOTS)]
        if len(set(ids)) < len(ids):
            raise Broken(f"{me}'s device has given two snapshots one id")

    def _edited_calls(self) -> Iterator[editor.Parcel]:
        coalition, reach = self._coalition, self._coalition.reach
        values = coalition.values(self._machine, "call", None)
        for kind, parcel in list(self._device.made.items()):
            reach.fields.update(label for label, _, _ in walk(parcel))
            for _ in range(_EDITS):
                edit = editor.pick(self._random.getrandbits(30), parcel)
                edited = editor.Editor(values, lambda signed: signed).apply(edit, parcel)
                reach.actions["call", kind, "alter"] += 1
                reach.altered[edit.field] += edited is not parcel
                yield edited

    def _attacks_on(self, objects: dict[str, bytes]) -> Iterator[editor.Parcel]:
        """For each object a deletion, and records that only a holder of the secret can make."""
        keys, session = Keys(self._secret), self._device.session

        def put(name: str, record: Any) -> editor.Parcel:
            sealed = bytes(seal_record(keys, name, record))
            return editor.Parcel(encode(c.DevicePut(name, session)), sealed)

        for name, data in objects.items():
            yield editor.Parcel(encode(c.DeviceWithdraw(name, session)))
            if name.startswith(SNAPSHOTS):
                snapshot = open_record(keys, name, data, Snapshot)
                twin = replace(snapshot, sequence=snapshot.sequence + 1)
                yield put(name, replace(snapshot, root=()))
                yield put(SNAPSHOTS + twin.name, twin)
            else:
                yield put(name, [])
