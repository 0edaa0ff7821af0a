"""Answers the calls of a member's devices. It knows no socket, so the simulator runs it too."""

import logging
from collections.abc import Awaitable, Callable
from functools import cached_property
from typing import TYPE_CHECKING

import msgspec
from msgspec.structs import replace

from bard.archive.store import encode_range
from bard.errors import BardError, Malformed
from bard.home.signing import ERRORS
from bard.home.status import Status
from bard.net.certificates import sign_grant
from bard.net.transport import Parcel
from bard.node.devices import calls as c
from bard.node.devices.deleted_packs import ObjectsWithDeletedPacks
from bard.node.devices.registry import Registry
from bard.node.node import Node
from bard.wire.codec import decode_any, encode

if TYPE_CHECKING:
    from bard.node.devices.writes import DeviceWrites

_PAGE_OBJECTS = 32_768  # of the longest names, these fit one answer

log = logging.getLogger(__name__)


class DeviceService:
    """Serves a key for as long as the registry lists it."""

    def __init__(
        self,
        node: Node,
        data_secret: bytes,
        registry: Registry,
        objects: ObjectsWithDeletedPacks,
        report: Callable[[int | None], Awaitable[Status]],
    ) -> None:
        self._node = node
        self._secret = data_secret
        self._registry = registry
        self._objects = objects
        self._report = report

    @cached_property
    def _writes(self) -> "DeviceWrites":
        from bard.node.devices.writes import DeviceWrites  # most nodes never need the archive

        return DeviceWrites(self._node.owner, self._objects, self._secret)

    def grant(self, key: bytes) -> bytes:
        signer = self._node.group.signer
        return sign_grant(signer.key, signer.group, key)

    def addresses(self) -> tuple[str, ...]:
        """Our own address, then those of the seated members, the linked ones first."""
        me, is_linked = self._node.group.me, self._node.host.network.is_linked
        roster = self._node.group.roster
        members = [one for one in roster.members if one.name == me or one.standing == "seated"]
        members.sort(key=lambda one: (one.name != me, not is_linked(one.name)))
        return tuple(one.address for one in members if one.address)

    async def on_call(self, key: bytes, request: Parcel) -> Parcel:
        """Answer a call from the holder of this key, which the connection has proved."""
        error, message, payload = "", "", b""
        try:
            payload = await self._answer(key, request)
        except BardError as failure:
            error = next(name for name, (kind, _) in ERRORS.items() if isinstance(failure, kind))
            message = str(failure)
        return Parcel(encode(c.DeviceAnswer(error, message, self.addresses())), payload)

    async def _answer(self, key: bytes, request: Parcel) -> bytes:
        try:
            call: c.DeviceCall = decode_any(request.head, c.DeviceCall)
        except Malformed:
            raise Malformed("The node does not know this request. Upgrade bard there.") from None
        now_ms = self._node.host.wall_ms()
        caller = self._registry.admit(key, now_ms)
        if isinstance(call, c.DeviceJoin) == (key == caller.key):
            raise BardError("A code is only for joining, and a device joins only once.")
        match call:
            case c.DeviceJoin(own_key):
                if not call.is_proven(key):
                    raise Malformed("The device has not shown that the new key is its own.")
                self._registry.join(key, own_key, now_ms)
                log.info("The device %s has joined.", caller.name)
                return encode(c.Welcome(self.grant(own_key), self._secret))
            case c.DevicePut(name, session):
                await self._writes.put(caller.name, session, name, bytes(request.payload))
            case c.DeviceWithdraw(name, session):
                await self._writes.withdraw(caller.name, session, name)
            case c.DeviceGet(name):
                return await self._objects.get(name)
            case c.DeviceGetRange(name, start, stop):
                return encode_range(*await self._objects.get_range(name, start, stop))
            case c.DeviceList(prefix, after):
                rest = await self._objects.list(prefix, after, _PAGE_OBJECTS + 1)
                return encode(c.Page(rest[:_PAGE_OBJECTS], len(rest) <= _PAGE_OBJECTS))
            case c.DeviceDoubt(prefix):
                return encode(await self._node.owner.find_doubt(prefix))
            case c.DeviceReport(max_age_ms):
                status = await self._report(max_age_ms or None)
                return msgspec.json.encode(replace(status, device=caller.name, schedules=()))
        return b""
