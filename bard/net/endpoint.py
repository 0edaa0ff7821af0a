"""Our end of every connection: it turns a socket into a stream with a proven peer."""

import asyncio
import os
import ssl
from collections import defaultdict
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from weakref import WeakKeyDictionary

from bard.errors import BardError, UnknownVersion
from bard.net.address import split_address
from bard.net.certificates import Contexts, key_of, roster_keys
from bard.net.hello import Hello, Refused, Reply, read_greeting, write_greeting
from bard.net.stream import Meter, Stream
from bard.net.transport import Peer, Unreachable
from bard.wire.roster import READER, Roster
from bard.wire.signed import Signer

HANDSHAKE_S = 15.0  # from the first SYN to the reply to the hello

# What a connection can die of through no bug of ours.
FAILURES = (OSError, BardError)


class Endpoint:
    def __init__(self, signer: Signer, roster: Roster) -> None:
        self.signer = signer
        self.roster = roster
        self.meters: defaultdict[str, Meter] = defaultdict(Meter)
        self._contexts = Contexts(signer, roster_keys(roster))
        self._proven: WeakKeyDictionary[Stream, tuple[Peer, bytes]] = WeakKeyDictionary()

    def set_roster(self, roster: Roster) -> None:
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

    @asynccontextmanager
    async def dial(self, name: str) -> AsyncIterator[tuple[Stream, Peer]]:
        """Reach `name`. The body says hello, in the handshake's time; on failure it is closed."""
        address = self.address_of(name)
        if not address:
            raise Unreachable("the roster lists no address for it")
        async with asyncio.timeout(HANDSHAKE_S):
            stream = await connect(address)
            try:
                key = key_of(await stream.handshake(self._contexts.client))
                peer = self._identify(name, key)
                self._prove(stream, peer, key)
                yield stream, peer
            except BaseException:
                stream.close()
                raise

    async def say_hello(self, stream: Stream, purpose: str) -> None:
        await say_hello(stream, self.signer, purpose)

    async def hear_hello(self, stream: Stream) -> tuple[Peer, str]:
        """Who dialed, and for what. The caller replies."""
        key = key_of(await stream.handshake(self._contexts.server))
        try:
            hello = await read_greeting(stream, Hello)
        except UnknownVersion:
            write_greeting(stream, Reply("version"))
            raise
        peer = Peer(hello.name, hello.identity)
        if hello.group != self.signer.group:
            raise Refused("group")
        if not self._is_listed(peer, key):
            raise Refused("key")
        self._prove(stream, peer, key)
        return peer, hello.purpose

    def _identify(self, name: str, key: bytes) -> Peer:
        member = self.roster[name]
        if key in member.keys:
            return Peer(name, member.keys.index(key))
        if key == member.reader_key:
            return Peer(name, READER)
        raise Unreachable(f"another member answers at {member.address}")

    def _is_listed(self, peer: Peer, key: bytes) -> bool:
        member = self.roster.find(peer.name)
        return member is not None and member.key(peer.identity) == key

    def _prove(self, stream: Stream, peer: Peer, key: bytes) -> None:
        self._proven[stream] = (peer, key)
        stream.charge_to(self.meters[peer.name])


async def connect(address: str) -> Stream:
    host, port = split_address(address)
    try:
        _, stream = await asyncio.get_running_loop().create_connection(Stream, host, port)
    except UnicodeError:
        raise Unreachable(f"{host} is not a valid host name") from None
    return stream


async def say_hello(stream: Stream, signer: Signer, purpose: str) -> None:
    write_greeting(stream, Hello(signer.group, signer.name, signer.identity, purpose))
    reply = await read_greeting(stream, Reply)
    if reply.refusal:
        raise Refused(reply.refusal)


def is_unknown_key(error: Exception) -> bool:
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
