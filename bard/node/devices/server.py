"""Serves a member's devices on the peer port, and adds and removes them for the API."""

import logging
import re
from contextlib import suppress

from bard.errors import BardError, Malformed
from bard.home.answers import DeviceStatus
from bard.home.device import VERSION, Credentials
from bard.home.folder import Home, Identity
from bard.net.call_server import CallServer
from bard.net.certificates import key_of
from bard.net.hello import DEVICE, Refused, Reply, write_greeting
from bard.net.stream import Stream
from bard.net.tasks import Tasks
from bard.net.transport import Parcel, Peer
from bard.node.devices.deleted_packs import ObjectsWithDeletedPacks
from bard.node.devices.registry import Registry
from bard.node.devices.service import DeviceService
from bard.node.health.reporter import Reporter
from bard.node.http.actions import Action, Query
from bard.node.node import Node
from bard.storage.host import wall_ms
from bard.wire.codec import encode
from bard.wire.keys import Key

_CODE_ADDRESSES = 4  # a device learns the others when it joins
_LONGEST_CODE_MS = 90 * 86_400_000

log = logging.getLogger(__name__)


class _Caller:
    """The connections and running calls of one key: a device's own, or its code's."""

    def __init__(self, service: DeviceService, name: str, key: bytes) -> None:
        self.name = name
        self._key = key
        self._service = service
        self._tasks = Tasks()
        self._calls = CallServer(self, self._tasks)
        self._streams: list[Stream] = []

    def accept(self, stream: Stream) -> None:
        self._streams = [*(one for one in self._streams if not one.closed), stream]
        self._calls.accept(stream, Peer(self.name, DEVICE))

    async def on_call(self, peer: Peer, request: Parcel) -> Parcel:
        return await self._service.on_call(self._key, request)

    async def close(self) -> None:
        for stream in self._streams:
            stream.close()
        await self._tasks.close()


class DeviceServer:
    """Admits the keys that the registry lists, and passes their calls on. It never uses the log."""

    def __init__(self, node: Node, home: Home, identity: Identity, reporter: Reporter) -> None:
        self._node = node
        self._identity = identity
        self._registry = Registry(home.devices_file)
        self.objects = ObjectsWithDeletedPacks(
            node.owner, reporter.summaries, home.devices_file.exists
        )
        self._service = DeviceService(
            node, identity.data_secret, self._registry, self.objects, reporter.report
        )
        self._callers: dict[bytes, _Caller] = {}

    async def close(self) -> None:
        while self._callers:
            await self._callers.popitem()[1].close()

    # For the API

    def routes(self) -> dict[tuple[str, str], Action]:
        return {
            ("GET", "/v1/devices"): self._list,
            ("POST", "/v1/devices"): self._add,
            ("DELETE", "/v1/devices"): self._remove,
        }

    async def _list(self, query: Query, body: bytes) -> list[DeviceStatus]:
        return self._registry.report(wall_ms())

    async def _add(self, query: Query, body: bytes) -> bytes:
        name, lasts, own = query.get("name", ""), query.get("expires_ms", ""), self._identity
        if len(body) != 32:
            raise Malformed("The body must be the 32 random bytes of the code's key.")
        if not re.fullmatch(r"[0-9]{1,18}", lasts) or int(lasts) > _LONGEST_CODE_MS:
            raise Malformed("A code lasts for at most 90d. Choose a shorter --expires.")
        if self._node.owner.is_retired():
            self._node.owner.check_seat()
        if not (addresses := self._service.addresses()[:_CODE_ADDRESSES]):
            raise BardError(
                "No member has an address, so a device could not reach this node. Open a port, "
                "and name it with `bard group set address=HOST:PORT`."
            )
        key = Key(body).public
        self._registry.add(name, key, wall_ms(), int(lasts))
        await self._disconnect(name)
        node_key, grant = self._node.group.signer.key.public, self._service.grant(key)
        code = Credentials(VERSION, own.group, own.name, name, node_key, body, grant, addresses)
        return encode(code)

    async def _remove(self, query: Query, body: bytes) -> dict[str, str]:
        self._registry.remove(name := query.get("name", ""))
        await self._disconnect(name)
        log.info("The device %s is removed.", name)
        return {"removed": name}

    async def _disconnect(self, name: str) -> None:
        """Close a device's connections, and cancel the calls that it has under way."""
        keys = [key for key, caller in self._callers.items() if caller.name == name]
        for caller in [self._callers.pop(key) for key in keys]:
            await caller.close()

    # For the network

    def accept(self, stream: Stream) -> None:
        """Take over a connection whose key this member has signed, or raise `Refused`."""
        key, now_ms = key_of(stream.certificate), wall_ms()
        if self._node.owner.is_retired():
            raise Refused("device-retired")
        device = self._registry.admit(key, now_ms)
        if key == device.key:
            with suppress(OSError):  # a full disk must not stop a restore
                self._registry.note_seen(device, now_ms)
        if key not in self._callers:
            self._callers[key] = _Caller(self._service, device.name, key)
        write_greeting(stream, Reply())
        self._callers[key].accept(stream)
