"""Our end of every connection: it turns a socket into a stream with a proven peer."""

import asyncio
import os
import socket
import ssl
from collections import defaultdict
from collections.abc import AsyncIterator, Awaitable
from contextlib import asynccontextmanager
from functools import partial
from weakref import WeakKeyDictionary

from bard.errors import BardError, UnknownVersion
from bard.net.address import split_address
from bard.net.certificates import Contexts, granter_of, key_of, roster_keys
from bard.net.hello import DEVICE, Hello, Refused, Reply, read_greeting, write_greeting
from bard.net.limit import UNLIMITED, Limit
from bard.net.race import race
from bard.net.rates import Throttle
from bard.net.stream import Bandwidth, ByteCounter, Stream
from bard.net.transport import Peer, Unreachable
from bard.wire.roster import INVITEE, READER, Roster
from bard.wire.signed import Signer

HANDSHAKE_S = 15.0  # from the first SYN to the reply to the hello
_NEXT_ADDRESS_S = 0.3  # when a host name has several

# What a connection can die of through no bug of ours.
FAILURES = (OSError, BardError)


class Endpoint:
    """Dials and authenticates members by the current roster, and counts their traffic."""

    def __init__(
        self, signer: Signer, roster: Roster, upload: Limit = UNLIMITED, download: Limit = UNLIMITED
    ) -> None:
        self.bandwidth = Bandwidth.limited_by(Throttle(upload), Throttle(download))
        self.signer = signer
        self.roster = roster
        self.byte_counters: defaultdict[str, ByteCounter] = defaultdict(ByteCounter)
        self._contexts = Contexts(signer, roster_keys(roster))
        self._proven: WeakKeyDictionary[Stream, tuple[Peer, bytes]] = WeakKeyDictionary()

    def set_roster(self, roster: Roster) -> None:
        """Trust this roster's keys, and close the connections whose key it does not list."""
        self.roster = roster
        keys = roster_keys(roster)
        if keys != self._contexts.trusted:
            self._contexts = Contexts(self.signer, keys)
        for stream, (peer, key) in list(self._proven.items()):
            if not self._is_listed(peer, key):
                stream.close()

    def close(self) -> None:
        for stream in list(self._proven):
            stream.close()

    def address_of(self, name: str) -> str:
        member = self.roster.find(name)
        return member.address if member else ""

    def peer_of(self, stream: Stream) -> Peer:
        return self._proven[stream][0]

    async def reach(self, name: str) -> Stream:
        """Dial `name` and prove both keys. The hello is still to be said."""
        address = self.address_of(name)
        if not address:
            raise Unreachable("the roster lists no address for it")
        async with greeting(connect(address)) as stream:
            await self._secure(stream, name)
        return stream

    async def reach_through(self, relay: str, name: str, purpose: str) -> Stream:
        """Like `reach`. The handshake is with `name` itself, so the relay can only drop bytes."""
        async with greeting(self.reach(relay)) as stream:
            await say_hello(stream, self.signer, purpose, name)
            stream.enter_tunnel(relay)
            await self._secure(stream, name)
        return stream

    @asynccontextmanager
    async def dial(self, name: str) -> AsyncIterator[tuple[Stream, Peer]]:
        """Like `reach`, for a body that says the hello within the handshake's time."""
        async with greeting(self.reach(name)) as stream:
            yield stream, self.peer_of(stream)

    async def _secure(self, stream: Stream, name: str) -> None:
        """Do the client's handshake, and check that the key is one of `name`'s."""
        key = key_of(await stream.handshake(self._contexts.client))
        self._prove(stream, self._identify(name, key), key)

    async def say_hello(self, stream: Stream, purpose: str) -> None:
        await say_hello(stream, self.signer, purpose)

    async def hear_hello(self, stream: Stream) -> tuple[Peer, Hello]:
        """Accept the handshake, and return the proven peer and its hello. The caller replies."""
        key = key_of(stream.certificate or await stream.handshake(self._contexts.server))
        try:
            hello = await read_greeting(stream, Hello)
        except UnknownVersion:
            write_greeting(stream, Reply("version"))
            raise
        peer = Peer(hello.name, hello.identity)
        if hello.group != self.signer.group:
            raise Refused("group")
        if peer.identity == DEVICE:  # it is trusted for as long as the key that signed it
            key = granter_of(stream.certificate, self._granters(peer.name))
        if not self._is_listed(peer, key):
            raise Refused("device-retired" if peer.identity == DEVICE else "key")
        self._prove(stream, peer, key)
        return peer, hello

    def _identify(self, name: str, key: bytes) -> Peer:
        member = self.roster[name]
        if key in member.keys:
            return Peer(name, member.keys.index(key))
        if key == member.reader_key:
            return Peer(name, READER)
        raise Unreachable(f"another member answers at {member.address or 'the relay'}")

    def _granters(self, name: str) -> tuple[bytes, ...]:
        """The keys that can vouch for a member's device: those that are not retired."""
        member = self.roster.find(name)
        return member.keys[member.identity :] if member else ()

    def _is_listed(self, peer: Peer, key: bytes) -> bool:
        if peer.identity == DEVICE:
            return key in self._granters(peer.name)
        if peer.identity == INVITEE:
            invite = self.roster.invite_of(peer.name)
            return invite is not None and invite.key == key
        member = self.roster.find(peer.name)
        return member is not None and member.key(peer.identity) == key

    def _prove(self, stream: Stream, peer: Peer, key: bytes) -> None:
        self._proven[stream] = (peer, key)
        stream.mark_proven(self.byte_counters[peer.name], self.bandwidth)


@asynccontextmanager
async def greeting(opening: Awaitable[Stream]) -> AsyncIterator[Stream]:
    """Open a stream and run the body, both within `HANDSHAKE_S`. A failure closes the stream."""
    async with asyncio.timeout(HANDSHAKE_S):
        stream = await opening
        try:
            yield stream
        except BaseException:
            stream.close()
            raise


async def connect(address: str) -> Stream:
    """Open a TCP connection.

    A host name is resolved every time, and all its addresses are tried.
    """
    host, port = split_address(address)
    ways = [partial(_connect_to, one, port) for one in await resolve(host)]
    return await race(ways, _NEXT_ADDRESS_S)


async def resolve(host: str) -> list[str]:
    if ":" in host:
        return [host]
    try:
        found = await asyncio.get_running_loop().getaddrinfo(host, 0, type=socket.SOCK_STREAM)
    except UnicodeError:
        raise Unreachable(f"{host} is not a valid host name") from None
    return list(dict.fromkeys(str(one[4][0]) for one in found))


async def _connect_to(host: str, port: int) -> Stream:
    _, stream = await asyncio.get_running_loop().create_connection(Stream, host, port)
    return stream


async def say_hello(stream: Stream, signer: Signer, purpose: str, target: str = "") -> None:
    """Send our hello and read the reply. Raises `Refused` if that is a refusal."""
    write_greeting(stream, Hello(signer.group, signer.name, signer.identity, purpose, target))
    reply = await read_greeting(stream, Reply)
    if reply.refusal:
        raise Refused(reply.refusal)


def is_unknown_key(error: Exception) -> bool:
    """Whether the peer ended the handshake because it does not trust our key."""
    return isinstance(error, ssl.SSLError) and error.reason == "TLSV1_ALERT_UNKNOWN_CA"


def explain(error: Exception) -> str:
    """The cause of a failure, as a clause."""
    if isinstance(error, ssl.SSLCertVerificationError):
        return "its key is not in our roster"
    if is_unknown_key(error):
        return "our key is not in its roster"
    if isinstance(error, ssl.SSLError):
        return f"TLS failed ({error.reason})"
    if isinstance(error, TimeoutError):
        return "it made no progress for too long"
    if isinstance(error, OSError) and error.errno:
        return (os.strerror(error.errno) if error.errno > 0 else str(error.strerror)).lower()
    return str(error).rstrip(".")
