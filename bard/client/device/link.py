"""A device's connections to its member's node: direct, or through any member that relays."""

import asyncio
import ssl
from collections.abc import Sequence
from functools import partial

from bard.errors import BardError
from bard.home.device import Credentials
from bard.home.settings import Settings
from bard.home.signing import ERRORS
from bard.net.certificates import Contexts, granted_leaf, key_of
from bard.net.endpoint import FAILURES, connect, explain, greeting, say_hello
from bard.net.frames import read_answer, write_parcel
from bard.net.hello import CALLS, DEVICE, RELAY_CALLS, Refused
from bard.net.idle_timeout import idle_timeout
from bard.net.race import race
from bard.net.rates import Throttle
from bard.net.relays import HEAD_START_S
from bard.net.stream import Bandwidth, ByteCounter, Stream
from bard.net.transport import Parcel, Unreachable
from bard.node.devices.calls import DeviceAnswer, DeviceCall
from bard.node.devices.registry import CODE_USED
from bard.text import printable
from bard.wire.codec import Buffer, decode, encode
from bard.wire.keys import Key
from bard.wire.signed import Signer

_CONNECTIONS = 3  # a relay carries 16 for all of one member's devices
_ATTEMPTS = 3
_ANEW = "Run `bard device add {name}` in the node's home, and join with that code in a new home."
_DENIALS = {
    "device-removed": "The node of {member} no longer accepts {name}: the device was removed, or "
    f"its code was replaced by a newer one. {_ANEW}",
    "device-retired": "The node that added {name} no longer holds the seat of {member}: "
    f"`bard recover` ends every device. {_ANEW}",
    "code-expired": "This code has expired. `bard device add {name}` in the node's home makes "
    "another.",
    "code-used": CODE_USED,
}


class _Denied(Exception):
    """The node itself has refused us. It is no `BardError`, so it ends the race between ways."""


class NodeLink:
    """Makes calls to the node whose key the credentials name. Use it on one event loop."""

    def __init__(self, own: Credentials, addresses: Sequence[str], settings: Settings) -> None:
        self._own = own
        self._ways = list(dict.fromkeys(addresses))  # the best first
        self.told_addresses: tuple[str, ...] = ()  # by the node, in its latest answer
        self._signer = Signer(own.group, own.member, DEVICE, key := Key(own.key_seed))
        leaf = granted_leaf(own.node_key, own.group, key.public, own.grant)
        self._context = Contexts(self._signer, frozenset({own.node_key}), leaf).client
        # A relay may have any key. The handshake proves the key, and `_open` compares it.
        self._context.verify_mode = ssl.CERT_NONE
        limits = Throttle(settings.upload_limit), Throttle(settings.download_limit)
        self._bandwidth = Bandwidth.limited_by(*limits)
        self._slots = asyncio.Semaphore(_CONNECTIONS)
        self._idle: list[tuple[Stream, str]] = []

    async def call(self, call: DeviceCall, payload: Buffer, patience_s: float) -> Buffer:
        """Return the answer's payload, or raise the node's error. Every call is safe to repeat."""
        async with self._slots:
            answer = await self._exchange(Parcel(encode(call), payload), patience_s)
        head = decode(answer.head, DeviceAnswer)
        self.told_addresses = head.addresses
        if head.error:
            raise ERRORS.get(head.error, ERRORS["failed"])[0](head.message)
        return answer.payload

    def close(self) -> None:
        while self._idle:
            self._idle.pop()[0].close()

    async def _exchange(self, request: Parcel, patience_s: float) -> Parcel:
        cause = ""
        for _ in range(_ATTEMPTS):
            stream, address = self._idle.pop() if self._idle else await self._dial()
            try:
                async with idle_timeout(patience_s, stream.moved_at):
                    await write_parcel(stream, request)
                    answer = await read_answer(stream)
            except BaseException as error:
                stream.close()
                if not isinstance(error, FAILURES):
                    raise
                cause = explain(error)
                self.close()  # the idle ones are as old, or take the same way
                if stream.relay:
                    self._ways.sort(key=address.__eq__)
            else:
                self._idle.append((stream, address))
                return answer
        raise Unreachable(f"The node of {self._own.member} stopped answering: {cause}. Try again.")

    async def _dial(self) -> tuple[Stream, str]:
        opened: dict[Stream, str] = {}
        failures: dict[str, Exception] = {}

        async def way(address: str) -> Stream:
            try:
                stream = await self._open(address)
            except FAILURES as error:
                failures[address] = error
                raise
            opened[stream] = address
            return stream

        try:
            stream = await race([partial(way, one) for one in self._ways], HEAD_START_S)
        except _Denied as denial:
            raise BardError(str(denial)) from None
        except FAILURES:
            raise self._unreachable(failures) from None
        self._ways.sort(key=opened[stream].__ne__)
        return stream, opened[stream]

    async def _open(self, address: str) -> Stream:
        """Connect to the node at this address, or through the member that is there."""
        own = self._own
        async with greeting(connect(address)) as stream:
            if key_of(await stream.handshake(self._context)) != own.node_key:
                await say_hello(stream, self._signer, RELAY_CALLS, own.member)
                stream.enter_tunnel(address)
                if key_of(await stream.handshake(self._context)) != own.node_key:
                    raise Unreachable("it leads to a node with another key")
            try:
                await say_hello(stream, self._signer, CALLS)
            except Refused as refusal:
                if refusal.code in _DENIALS:
                    raise _Denied(self._denial(refusal.code)) from None
                raise
        stream.mark_proven(ByteCounter(), self._bandwidth)
        stream.is_bulk = True
        return stream

    def _denial(self, code: str) -> str:
        return _DENIALS[code].format(member=self._own.member, name=self._own.name)

    def _unreachable(self, failures: dict[str, Exception]) -> BardError:
        """Say why no way worked. One relay's word that we are retired may be a lie."""
        codes = [one.code for one in failures.values() if isinstance(one, Refused)]
        if 2 * codes.count("device-retired") > len(codes):
            return BardError(f"Other members refuse this device. {self._denial('device-retired')}")
        causes = [f"{printable(one)}: {explain(failures[one])}" for one in self._ways[:3]]
        return Unreachable(
            f"The node of {self._own.member} cannot be reached, directly or through another member "
            f"({'; '.join(causes)}). Check that it runs, and that this machine is online."
        )
