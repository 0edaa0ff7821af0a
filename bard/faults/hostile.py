"""Faults that reach across the levels: silence, false accusations and garbage."""

import asyncio
from collections import deque
from contextlib import suppress

from msgspec.structs import replace

from bard.net.endpoint import FAILURES, Endpoint
from bard.net.frames import Sizes, write_notice
from bard.net.hello import CALLS
from bard.net.tls_network import TlsNetwork
from bard.net.transport import MAX_PACKET_BYTES, Parcel, Unreachable
from bard.node.driver import Driver
from bard.rsm import messages as m
from bard.rsm.records import MAX_BATCH_BYTES, Batch, Equivocation, Proposal
from bard.rsm.replica import Replica
from bard.storage import records as s
from bard.storage.ledger.ledger import Accusation
from bard.storage.ledger.proofs import Proof
from bard.storage.owner.auditor import Auditor
from bard.storage.owner.storer_client import CheckedReply, Unanswered
from bard.storage.owner.witnessed_client import WitnessedClient
from bard.wire import merkle
from bard.wire.codec import Buffer, Tagged, digest, encode
from bard.wire.signed import Signed
from bard.witness.records import Answer, Reply, Request


class SilentDriver(Driver):
    """Sends no packet of the log."""

    def transmit(self, peer: str, packet: bytes) -> None:
        """Drop the packet."""


class SilentClient(WitnessedClient):
    """Calls no storer, and takes each one to be away."""

    async def call(
        self, name: str, request: Signed, question: s.Question, payload: Buffer
    ) -> CheckedReply:
        raise Unanswered(name, "away")


class ProofForgingReplica(Replica):
    """Badlists everyone, and brings proofs whose victims never signed them."""

    false_proofs: tuple[Proof, ...] = ()

    def make_batch(self, now_ms: int, wall_ms: int) -> Batch:
        batch, roster = super().make_batch(now_ms, wall_ms), self.log.state.roster
        victims = [name for name in roster.seated() if name != self.me]
        victim = victims[self.log.state.schedule.round % len(victims)]

        def forge(statement: Tagged) -> Signed:
            return replace(self.signer.sign(statement), signer=victim)

        nothing, body = merkle.root(b""), encode(s.Missing())
        request = self.signer.sign(Request(victim, b"", 0, encode(s.Ping()), 0, nothing))
        reply = Reply(forge(Answer(request.id, digest(body), 0, nothing)), body)
        twice = (forge(Proposal(self.log.height, digest(value))) for value in (b"a", b"b"))
        proofs = (Proof(request, reply), *self.false_proofs)
        has_room = sum(map(len, batch.commands)) < MAX_BATCH_BYTES // 2
        return replace(
            batch,
            commands=(*batch.commands, *(encode(Accusation(one)) for one in proofs if has_room)),
            badlist=roster.to_bits(victims),
            equivocations=(Equivocation(*twice),),
        )


class FalseProofClient(WitnessedClient):
    """Passes true replies to its `ProofForgingReplica`, to be submitted as proofs.

    Each is paired with its own request, and with the request before.
    """

    _earlier: Signed | None = None

    def check_reply(
        self, request: Signed, question: s.Question, reply: Reply, payload: Buffer
    ) -> CheckedReply:
        replica, earlier, self._earlier = self.group._replica, self._earlier or request, request
        if isinstance(replica, ProofForgingReplica) and len(request.body) + len(reply.body) < 2048:
            replica.false_proofs = (Proof(request, reply), Proof(earlier, reply))
        return super().check_reply(request, question, reply, payload)


class FalselyAccusingAuditor(Auditor):
    """Accuses each of its storers of declaring less than it stores."""

    async def find_understated(self) -> list[str]:
        return self.owner.storers()


class GarbageSendingDriver(Driver):
    """Follows the protocol, and also sends malformed, oversized and replayed messages."""

    async def run(self) -> None:
        self._recent: deque[bytes] = deque(maxlen=64)
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(self._send_junk())
            if isinstance(self.host.network, TlsNetwork):  # the simulator has no frames
                tasks.create_task(self._break_frames())
            await super().run()

    def transmit(self, peer: str, packet: bytes) -> None:
        self._recent.append(packet)
        super().transmit(peer, packet)

    def _junk(self) -> bytes:
        random = self.host.random
        old = random.choice(self._recent) if self._recent else b"\0"
        at = random.randrange(len(old))
        return random.choice(
            [
                random.randbytes(random.randrange(1, 200)),
                b"\x91" * 100_000,  # nested without end
                b"\xdd\xff\xff\xff\xff",  # promises four billion items
                b"\xc6\xff\xff\xff\xff" + bytes(MAX_PACKET_BYTES - 5),
                old[:at],
                old,
            ]
        )

    async def _send_junk(self) -> None:
        replica, random, network = self.engine.replica, self.host.random, self.host.network
        while True:
            await asyncio.sleep(min(0.2, replica.rules.turn_timeout_ms / 4000))
            peer, junk = random.choice(replica.peers()), self._junk()
            network.send(peer, junk)
            ahead = replica.log.height + random.choice([1, 100, 2**40])
            replica.send(peer, m.Penance(ahead, bytes(random.choice([1, 4 * MAX_BATCH_BYTES]))))
            self.wake()
            with suppress(Unreachable):
                await network.call(peer, Parcel(junk[:100_000], junk), 1)

    async def _break_frames(self) -> None:
        """Send frames with false sizes, over connections of its own: `TlsNetwork` refuses to."""
        replica, random = self.engine.replica, self.host.random
        endpoint = Endpoint(replica.signer, replica.log.state.roster)
        while True:
            await asyncio.sleep(0.2)
            with suppress(*FAILURES):
                async with endpoint.dial(random.choice(replica.peers())) as (stream, _):
                    if random.getrandbits(1):
                        await endpoint.say_hello(stream, CALLS)
                    sizes = (random.choice([0, 100, 8 << 20, 2**31, 2**32 - 2]) for _ in range(2))
                    write_notice(stream, Sizes(*sizes))
                    stream.write(self._junk()[:100_000])
                    await asyncio.sleep(0.05)
                stream.close()
