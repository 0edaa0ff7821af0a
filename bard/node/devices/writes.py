"""What a device may write: new packs, true indexes and snapshots that bear its name.

A device has the archive's secret, so the node opens all that one sends. No rule here lets a device
replace an object, or make a prune or a retention rule remove what another machine has saved.
"""

import asyncio
import re
from collections import OrderedDict
from collections.abc import Iterable
from functools import partial
from typing import TypeVar
from weakref import WeakValueDictionary

from msgspec.structs import replace

from bard.archive.guide import Guide
from bard.archive.keys import Keys
from bard.archive.pack import Pack
from bard.archive.records import IndexedPack, Snapshot
from bard.archive.sealing import open_bytes, open_record, seal_record
from bard.archive.snapshots import PENDING
from bard.archive.snapshots import PREFIX as SNAPSHOTS
from bard.archive.store import check_object
from bard.archive.tags import DEVICE_TAG, devices_of, split_tags
from bard.errors import BardError, Malformed, ObjectMissing
from bard.node.devices.deleted_packs import ObjectsWithDeletedPacks
from bard.storage.owner.owner import Owner
from bard.text import printable
from bard.wire.codec import digest_of

T = TypeVar("T")

_PACK = re.compile(r"(data|tree)/[0-9a-f]{32}")
_INDEX = re.compile(r"index/[0-9a-f]{32}")
_GUIDE = re.compile(r"guide/[0-9a-f]{32}")
_SNAPSHOT = re.compile(r"(pending|snapshot)/([0-9]{12})-[0-9a-f]{32}")
_SEQUENCE_SLACK = 1000  # for snapshots that were forgotten while this one was being saved
_REMEMBERED = 4096
_SENDING_POLL_S = 0.05
_ONLY_ADDS = (
    "A device can only add backups and read them. Do this in the home of the member's node."
)


def _remember(memory: OrderedDict[str, T], name: str, value: T) -> None:
    memory[name] = value
    if len(memory) > _REMEMBERED:
        memory.popitem(last=False)


def _last_sequence(names: Iterable[str]) -> int:
    """The highest sequence that a device may use. A huge one would leave none for later."""
    matches = map(_SNAPSHOT.fullmatch, names)
    return max((int(one[2]) for one in matches if one), default=0) + _SEQUENCE_SLACK


class DeviceWrites:
    """Checks and carries out the writes of all of a member's devices."""

    def __init__(self, owner: Owner, objects: ObjectsWithDeletedPacks, secret: bytes) -> None:
        self._owner = owner
        self._objects = objects
        self._keys = Keys(secret)
        self._locks = WeakValueDictionary[str, asyncio.Lock]()
        self._tables = OrderedDict[str, bytes]()  # by pack: a hash of its table
        self._unfinished = OrderedDict[str, tuple[str, bytes]]()  # by snapshot: device and session

    async def put(self, device: str, session: bytes, name: str, data: bytes) -> None:
        """Store a new object. It is no error to send one again that is there, unchanged."""
        async with self._lock(name):
            await self._owner.surveyed()
            await self._owner.await_seat()
            if _PACK.fullmatch(name):
                table = await self._owner.host.offload(partial(self._check_pack, name, data))
                await self._add(name, data)
                _remember(self._tables, name, table)
            elif _INDEX.fullmatch(name):
                await self._add(name, await self._true_index(name, data))
            elif _GUIDE.fullmatch(name):
                open_record(self._keys, name, data, Guide)  # a false one only costs a reader time
                await self._add(name, data)
            elif _SNAPSHOT.fullmatch(name):
                await self._put_snapshot(device, session, name, data)
            else:
                raise BardError(f"{printable(name)} is not part of a backup. {_ONLY_ADDS}")

    async def withdraw(self, device: str, session: bytes, name: str) -> None:
        """Delete a pending snapshot of this device's, or one that this very command is saving.

        A backup ends by dropping its pending snapshot. If a prune did that first, the backup may
        find its snapshot broken, and takes it back.
        """
        async with self._lock(name):
            await self._owner.surveyed()
            if _SNAPSHOT.fullmatch(name) and name.startswith(PENDING):
                if (senders := await self._senders(name)) is None:
                    return
                is_allowed = senders == (device,)
                if is_allowed:
                    self._unfinished.pop(SNAPSHOTS + name.removeprefix(PENDING), None)
            else:
                is_allowed = self._unfinished.get(name) == (device, session)
            if not is_allowed:
                raise BardError(f"{printable(name)} is not deleted. {_ONLY_ADDS}")
            await self._objects.delete(name)

    def _lock(self, name: str) -> asyncio.Lock:
        """The lock for an object. Snapshots of one id share theirs."""
        return self._locks.setdefault(name.rpartition("-")[2], asyncio.Lock())

    async def _add(self, name: str, data: bytes, headroom: bool = False) -> bool:
        """Store an object unless it is there already, and return whether it was stored."""
        check_object(name, len(data))
        catalogue = self._owner.catalogue
        while any(one.state == "sending" for one in catalogue.named(name)):
            await asyncio.sleep(_SENDING_POLL_S)  # a prune is finishing this very snapshot
        if catalogue.named(name):
            stored = await self._objects.get(name)
            if stored != data and (_PACK.fullmatch(name) or self._differ(name, stored, data)):
                raise BardError(f"{name} is not replaced. {_ONLY_ADDS}")
            return False
        if self._objects.was_deleted(name):
            raise BardError(f"Backup not saved: a prune removed {name}. Run the command again.")
        if (doubt := self._owner.doubt(name)).is_unbounded:
            raise BardError(
                f"Not saved: {doubt.cause}, so the node cannot tell that a device overwrites "
                f"nothing. {doubt.remedy}"
            )
        await self._objects.put(name, data, headroom)
        return True

    def _differ(self, name: str, one: bytes, other: bytes) -> bool:
        return open_bytes(self._keys, name, one) != open_bytes(self._keys, name, other)

    def _check_pack(self, name: str, data: bytes) -> bytes:
        """Check every chunk against its id, since others build on it. Returns the table's hash."""
        pack = Pack(self._keys, name, data)
        if len({packed.id for packed in pack.table}) < len(pack.table):
            raise Malformed(f"Not saved: {name} lists a chunk twice.")
        for packed in pack.table:
            pack.read(packed.id)
        return digest_of(pack.table)

    async def _true_index(self, name: str, data: bytes) -> bytes:
        """The index, less the packs that have gone. Raises if it misdescribes one.

        A prune would delete a pack whose index leaves out the chunks that are needed.
        """
        true = []
        for entry in open_record(self._keys, name, data, list[IndexedPack]):
            if (table := await self._table_of(entry.name)) is None:
                continue
            if table != digest_of(entry.table):
                raise Malformed(
                    f"Not saved: an index is wrong about {entry.name}. "
                    "Delete the folder `cache` in the device's home, and back up again."
                )
            true.append(entry)
        return bytes(seal_record(self._keys, name, true))

    async def _table_of(self, name: str) -> bytes | None:
        if not (_PACK.fullmatch(name) and self._owner.current(name)):
            return None
        if name in self._tables:
            return self._tables[name]
        try:
            return digest_of(Pack(self._keys, name, await self._objects.get(name)).table)
        except ObjectMissing:
            return None

    async def _put_snapshot(self, device: str, session: bytes, name: str, data: bytes) -> None:
        """Store a snapshot, pending or finished, with the tag that says which device sent it."""
        snapshot = open_record(self._keys, name, data, Snapshot)
        pending, finished = PENDING + snapshot.name, SNAPSHOTS + snapshot.name
        names = await self._snapshot_names()
        if name not in (pending, finished) or snapshot.sequence > _last_sequence(names):
            raise Malformed(f"{name} is not the name of the next snapshot. Back up again.")
        if any(other.endswith(snapshot.id) for other in names - {pending, finished}):
            raise BardError(f"{name} has another snapshot's id. {_ONLY_ADDS}")
        twin = await self._senders(finished if name == pending else pending)
        if twin not in (None, (device,)):
            raise BardError(f"{name} is another machine's. {_ONLY_ADDS}")
        tags = [tag for tag in split_tags(snapshot.tags) if not tag.startswith(DEVICE_TAG)]
        sealed = seal_record(self._keys, name, replace(snapshot, tags=(*tags, DEVICE_TAG + device)))
        is_ending = name == finished and twin is not None
        if await self._add(name, bytes(sealed), headroom=is_ending) and name == finished:
            _remember(self._unfinished, name, (device, session))

    async def _snapshot_names(self) -> set[str]:
        listed = [*await self._objects.list(PENDING), *await self._objects.list(SNAPSHOTS)]
        return {name for name, _ in listed}

    async def _senders(self, name: str) -> tuple[str, ...] | None:
        """The device that a stored snapshot names, if any. None if there is no such snapshot."""
        if not self._owner.current(name):
            return None
        try:
            data = await self._objects.get(name)
        except ObjectMissing:
            return None
        return devices_of(open_record(self._keys, name, data, Snapshot))
