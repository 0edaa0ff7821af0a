"""An endpoint whose calls and answers pass through the coalition's steps."""

import asyncio
from contextlib import suppress
from typing import Any

from bard.errors import BardError, Malformed
from bard.lab.adversary import editor
from bard.lab.adversary.coalition import Coalition
from bard.lab.adversary.kinds import Route, kind_named, open_bytes
from bard.lab.adversary.scenario import Tampering
from bard.lab.sim.network import Endpoint, SimNetwork, parcel_bytes
from bard.lab.sim.world import Machine
from bard.net.transport import MAX_HEAD_BYTES, Parcel, Peer, Unreachable
from bard.node.node import Node
from bard.storage import records as s
from bard.storage.storer.storer import Outcome
from bard.wire import merkle
from bard.wire.codec import decode_any, encode
from bard.wire.roster import READER
from bard.witness.records import Request

_PATIENCE_S = 5


def question_in(head: bytes) -> Any:
    """What a call is about: its question if it has one. None for junk."""
    call = open_bytes(head)
    with suppress(Malformed):
        return open_bytes(call.request.peek(Request).body) if isinstance(call, s.Ask) else call
    return None


class TamperingEndpoint(Endpoint):
    def __init__(
        self, coalition: Coalition, machine: Machine, network: SimNetwork, label: str, peer: Peer
    ) -> None:
        super().__init__(network, label, peer)
        self._coalition = coalition
        self._machine = machine
        self._ignored: set[tuple[Peer, str]] = set()

    def _edit(self, number: int, route: Route, peer: str, parcel: Parcel) -> Parcel:
        if not self.is_alive:
            raise Unreachable("The connection broke.")
        values = self._coalition.values(self._machine, route, peer)
        edited = self._coalition.edit(number, values, _as_record(parcel))
        if len(edited.head) > MAX_HEAD_BYTES:
            raise Unreachable("The peer refuses so large a frame.")
        return Parcel(edited.head, edited.payload)

    async def call(self, name: str, request: Parcel, patience_s: float) -> Parcel:
        coalition, kind = self._coalition, type(question_in(request.head)).__name__
        coalition.memory.note(kind, _as_record(request), is_own=True)
        for number, step in list(coalition.steps_for(self.peer.name, "call", kind, Peer(name, 0))):
            if step.action == "drop":
                await asyncio.sleep(self.network.delay())
                raise Unreachable(f"{name} was not asked.")
            await asyncio.sleep(step.seconds)
            request = self._edit(number, "call", name, request)
            for _ in range(step.copies - 1):
                self._machine.spawn(self._call_and_forget(name, request))
        return await self._call(name, request, patience_s)

    async def _call(self, name: str, request: Parcel, patience_s: float) -> Parcel:
        answer = await super().call(name, request, patience_s)
        if isinstance(question_in(request.head), s.Retrieve):
            self._coalition.read_bytes[name] += parcel_bytes(answer)
        return answer

    async def _call_and_forget(self, name: str, request: Parcel) -> None:
        with suppress(Unreachable):
            await self._call(name, request, _PATIENCE_S)

    async def answer(self, peer: Peer, request: Parcel) -> Parcel:
        coalition, kind = self._coalition, type(question_in(request.head)).__name__
        coalition.memory.note(kind, _as_record(request), is_own=False)
        steps = list(coalition.steps_for(self.peer.name, "answer", kind, peer))
        asked = (peer.name, self.peer.name, kind)
        for _, step in steps:
            if step.reason:
                if peer.identity != READER:
                    coalition.refused_s.setdefault(asked, []).append(coalition.world.now_s)
                return Parcel(encode(s.Declined(step.reason)))
            if step.action == "ignore once":
                self._ignored ^= {(peer, kind)}
            if step.action == "drop" or (
                step.action == "ignore once" and (peer, kind) in self._ignored
            ):
                await asyncio.sleep(2 * _PATIENCE_S)
                raise asyncio.CancelledError  # the call breaks
            await asyncio.sleep(step.seconds)
        coalition.refused_s.pop(asked, None)
        answer = await super().answer(peer, request)
        coalition.memory.note(f"answer to {kind}", _as_record(answer), is_own=True)
        for number, step in steps:
            if step.action == "replay":
                answer = self._oldest_answer(kind, request)
            try:
                answer = self._edit(number, "answer", peer.name, answer)
            except Unreachable:
                raise asyncio.CancelledError from None
        return answer

    def _oldest_answer(self, kind: str, request: Parcel) -> Parcel:
        """The first answer to a call of this kind, signed for this request if it was signed."""
        oldest, node = (
            self._coalition.memory.record(f"answer to {kind}", "oldest"),
            self._machine.node,
        )
        head, call = open_bytes(oldest.head), open_bytes(request.head)
        if not (node and isinstance(head, s.Answered) and isinstance(call, s.Ask)):
            return Parcel(oldest.head, oldest.payload)
        outcome = Outcome(open_bytes(head.reply.body), oldest.payload, merkle.root(oldest.payload))
        return Parcel(encode(s.Answered(node.storer.sign(call.request, outcome))), oldest.payload)

    async def volunteer(self, node: Node, number: int, name: str) -> None:
        """Make a step's calls to one member, or put its question in the log."""
        step = self._coalition.moves[number]
        assert isinstance(step, Tampering)
        self._coalition.note_use(number, self.peer.name, step.kind)
        with suppress(BardError):
            if step.action == "escalate":
                await self._escalate(node, number, step, name)
                return
            calls = [
                self._signed(node, name, self._template(step, name)) for _ in range(step.copies)
            ]
            edited = [self._edit(number, "call", name, one) for one in calls]
            await asyncio.gather(*(self._call_and_forget(name, one) for one in edited))

    async def _escalate(self, node: Node, number: int, step: Tampering, name: str) -> None:
        """Put a question in the log. The witness may ignore it, so the wait has an end."""
        coalition = self._coalition
        head, payload = self._edit(number, "call", name, self._template(step, name))
        until_s = coalition.world.now_s + _PATIENCE_S

        def goes_on() -> bool:
            return coalition.world.now_s < until_s and coalition.is_active(step, self.peer.name)

        await node.storer_client._escalate(name, decode_any(head, s.Question), payload, goes_on)

    def _template(self, step: Tampering, name: str) -> Parcel:
        """A call or a bare question of the step's kind, with its payload."""
        values = self._coalition.values(self._machine, "call", name)
        if seen := values.memory.record(step.kind, step.source):
            call, payload = question_in(seen.head), seen.payload
        else:
            call, payload = values.make_record(kind_named("call", step.kind)), b""
        if step.copies > 1 and step.source != "oldest":  # a flood of new requests, not of repeats
            call = editor.with_fresh_ids(call, values)
        return Parcel(encode(call), payload)

    def _signed(self, node: Node, name: str, call: Parcel) -> Parcel:
        """Sign a bare question for this member and this moment. Other calls stay as they are."""
        with suppress(Malformed):
            request = node.storer_client.sign(name, decode_any(call.head, s.Question))
            return Parcel(encode(s.Ask(request)), call.payload)
        return call


def _as_record(parcel: Parcel) -> editor.Parcel:
    return editor.Parcel(parcel.head, bytes(parcel.payload))
