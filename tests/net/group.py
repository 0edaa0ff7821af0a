"""Real networks on loopback ports."""

import asyncio
import socket

from msgspec.structs import replace

from bard.net.endpoint import Endpoint
from bard.net.tls_network import TlsNetwork
from bard.net.transport import Parcel
from bard.wire.codec import digest
from bard.wire.keys import MasterSeed
from bard.wire.roster import READER, Member, Roster, Rules
from bard.wire.signed import Signer

GROUP = digest(b"group")
LONG_S = 20


async def until(condition):
    async with asyncio.timeout(LONG_S):
        while not condition():
            await asyncio.sleep(0.002)


def seed(name):
    return MasterSeed(digest(name.encode()))


def signer(name, identity=0, group=GROUP):
    key = seed(name).reader() if identity == READER else seed(name).identity(identity)
    return Signer(group, name, identity, key)


class Recorder:
    """Echoes calls. One whose head is `hold` waits for `release`, and `fail` raises."""

    def __init__(self):
        self.ups = []
        self.packets = []
        self.calls = []
        self.release = asyncio.Event()

    def on_link_up(self, peer):
        self.ups.append(peer)

    def on_packet(self, peer, packet):
        if packet == b"fail":
            raise RuntimeError("handler bug")
        self.packets.append((peer, packet))

    async def on_call(self, peer, request):
        self.calls.append(peer)
        if request.head == b"fail":
            raise RuntimeError("handler bug")
        if request.head == b"hold":
            await self.release.wait()
        return Parcel(request.head, request.payload)


class Group:
    def __init__(self):
        self._closers = []
        self._networks = []
        members = [Member.from_seed(name, seed(name), self.address(), 0) for name in "abc"]
        self.roster = Roster(bytes(32), Rules(0), tuple(members))

    def address(self, host="127.0.0.1"):
        """A port that refuses connections, and that no other test is given meanwhile."""
        holder = socket.socket(socket.AF_INET6 if ":" in host else socket.AF_INET)
        self._closers.append(holder.close)
        holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        holder.bind((host, 0))
        return f"{f'[{host}]' if ':' in host else host}:{holder.getsockname()[1]}"

    def change(self, name, **fields):
        self.roster = self.roster.with_member(replace(self.roster[name], **fields))
        return self.roster

    def add(self, name):
        self.roster = self.roster.with_member(Member.from_seed(name, seed(name), self.address(), 0))

    def black_hole(self, host="127.0.0.1", port=0):
        """An address where a connection attempt is never answered, as behind a firewall."""
        server = socket.create_server((host, port), backlog=0)
        filler = socket.create_connection(server.getsockname())
        self._closers += [server.close, filler.close]
        return f"{host}:{server.getsockname()[1]}"

    def caller(self, name, identity=0, group=GROUP, **limits):
        network = TlsNetwork(signer(name, identity, group), self.roster, **limits)
        self._networks.append(network)
        return network

    async def node(self, name, identity=0, listen=True, **limits):
        network, handler = self.caller(name, identity, **limits), Recorder()
        await network.start(handler, self.roster[name].address if listen else None)
        return network, handler

    async def raw(self, who, target, purpose=None):
        """A stream past TLS, and past the hello if there is a purpose."""
        endpoint = Endpoint(who, self.roster)
        async with endpoint.dial(target) as (stream, _):
            self._closers.append(stream.close)
            if purpose:
                await endpoint.say_hello(stream, purpose)
        return stream

    async def tcp(self, name, source="127.0.0.1"):
        host, port = self.roster[name].address.split(":")
        reader, writer = await asyncio.open_connection(host, int(port), local_addr=(source, 0))
        self._closers.append(writer.close)
        return reader, writer

    async def close(self):
        for close in self._closers:
            close()
        for network in self._networks:
            await network.close()
