"""Puts one question to one storer, directly, and believes only what checks out."""

import asyncio
from typing import NamedTuple, Protocol

from bard.errors import BardError, Malformed
from bard.net.transport import Parcel, Unreachable
from bard.storage import records as s
from bard.storage.host import Host
from bard.storage.proofs import Facts, Hearing, Proof
from bard.wire import merkle
from bard.wire.codec import Buffer, decode_any, encode
from bard.wire.roster import Roster
from bard.wire.signed import Signed, Signer
from bard.witness.records import Reply, Request, open_reply

_LEAST_PATIENCE_S = 5.0
_TRICKLE = 60  # times the patience: the most that a call may take, however its bytes move
_NO_PAYLOAD = merkle.root(b"")
_WORDS = {
    "lost": "has lost its shard already",
    "away": "does not answer",
    "lied": "gave a false answer",
    "debt": "waits for this node to pay a debt",
    "no-seat": "says that this member holds no seat",
    "retired": "says that this identity was replaced by `bard recover`",
    "over-quota": "says that this member is over its quota",
    "full": "has no room",
    "busy": "cannot answer just now",
    "invalid": "refuses the request",
}


class View(Protocol):
    signer: Signer

    @property
    def roster(self) -> Roster: ...

    @property
    def now_ms(self) -> int: ...

    def facts(self) -> Facts: ...


class Unanswered(BardError):
    def __init__(self, name: str, reason: str) -> None:
        super().__init__(f"{name} {_WORDS[reason]}")
        self.name = name
        self.reason = reason


class Heard(NamedTuple):
    """A true answer."""

    reply: Reply
    body: s.Body
    payload: Buffer


class Caller:
    def __init__(self, host: Host, view: View) -> None:
        self.host = host
        self.view = view
        self.me = view.signer.name
        self.silent: set[str] = set()  # their last call failed

    @property
    def patience_s(self) -> float:
        return max(_LEAST_PATIENCE_S, self.view.roster.rules.turn_timeout_ms / 1000)

    def is_reachable(self, name: str) -> bool:
        return name not in self.silent

    def is_available(self, name: str) -> bool:
        """It answers, if only through the witness."""
        return self.is_reachable(name)

    def may_insist(self, name: str) -> bool:
        """Whether `insist` could get an answer that `ask` cannot."""
        return False

    def sign(self, name: str, question: s.Question) -> Signed:
        size, root = (0, _NO_PAYLOAD)
        if isinstance(question, s.Store):
            size, root = question.info.size, question.info.root
        nonce = self.host.random.randbytes(16)
        request = Request(name, nonce, self.view.now_ms, encode(question), size, root)
        return self.view.signer.sign(request)

    async def ask(self, name: str, question: s.Question, payload: Buffer = b"") -> Heard:
        """Raises `Unanswered`."""
        return await self.call(name, self.sign(name, question), question, payload)

    async def insist(self, name: str, question: s.Question, payload: Buffer = b"") -> Heard:
        """Like `ask`, but through the witness if there is one and nothing else helps."""
        return await self.ask(name, question, payload)

    async def call(
        self, name: str, request: Signed, question: s.Question, payload: Buffer
    ) -> Heard:
        try:
            async with asyncio.timeout(_TRICKLE * self.patience_s):
                asking = Parcel(encode(s.Ask(request)), payload)
                parcel = await self.host.network.call(name, asking, self.patience_s)
            head = decode_any(parcel.head, s.Answered | s.Declined)
            if isinstance(head, s.Answered):
                heard = self.hear(request, question, head.reply, parcel.payload)
        except (Unreachable, Malformed, TimeoutError):
            self.silent.add(name)
            raise Unanswered(name, "away") from None
        self.silent.discard(name)
        if isinstance(head, s.Declined):
            raise Unanswered(name, head.reason)
        return heard

    def hear(self, request: Signed, question: s.Question, reply: Reply, payload: Buffer) -> Heard:
        facts, asked = self.view.facts(), request.peek(Request)
        answer = open_reply(facts.verifier, reply, request)
        if reply.answer.identity < facts.verifier.roster[asked.target].identity:
            raise Malformed("The reply is from a retired identity.")
        # The storer may be ahead of us in the log, and know that a lease is over.
        hearing = Hearing(facts._replace(now_ms=2**60), self.me, asked, reply, answer)
        if hearing.lie(question):
            self.on_lie(Proof(request, reply))
            raise Unanswered(asked.target, "lied")
        if merkle.root(payload) != answer.payload_root:
            raise Malformed("The payload is not the one that was signed.")
        body = decode_any(reply.body, s.Body)
        if isinstance(body, s.Lost | s.Expired):
            self.on_loss(Proof(request, reply))
        return Heard(reply, body, payload)

    def on_lie(self, proof: Proof) -> None:
        self.silent.add(proof.request.peek(Request).target)

    def on_loss(self, proof: Proof) -> None:
        """A receipted shard is gone, with an excuse that the group may hold against its storer."""
