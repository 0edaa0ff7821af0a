"""Puts one question to one storer, directly, and believes only what checks out."""

import asyncio
from collections.abc import Callable
from typing import NamedTuple, Protocol

from bard.errors import BardError, Malformed
from bard.net.transport import Parcel, Unreachable
from bard.storage import records as s
from bard.storage.host import Host
from bard.storage.ledger.proofs import Facts, Proof, ReplyChecker
from bard.wire import merkle
from bard.wire.codec import Buffer, decode_any, encode
from bard.wire.roster import Roster
from bard.wire.signed import Signed, Signer
from bard.witness.records import Reply, Request, open_reply

_LEAST_PATIENCE_S = 5.0
_TRICKLE = 60  # times the patience: the most that a call may take, however its bytes move
# These count only if the key that holds the seat signed them: a lie by another key evicts nobody.
_SEAT_ANSWERS = s.Receipt | s.Full | s.Lost | s.Expired | s.Recovering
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
    "no-disk": "has its shard disk away",
    "slow": "is far slower than the others",
    "invalid": "refuses the request",
}


class View(Protocol):
    """What a client must know of the group. A kit knows it without a log."""

    signer: Signer

    @property
    def roster(self) -> Roster: ...

    @property
    def now_ms(self) -> int: ...


class Unanswered(BardError):
    """A storer gave no answer that can be believed."""

    def __init__(self, name: str, reason: str) -> None:
        super().__init__(f"{name} {_WORDS[reason]}")
        self.name = name
        self.reason = reason


class CheckedReply(NamedTuple):
    """A reply whose signature, content and payload have been checked."""

    reply: Reply
    body: s.Body
    payload: Buffer


class StorerClient:
    """Signs requests, sends them, and checks the replies."""

    def __init__(self, host: Host, view: View, facts: Callable[[], Facts]) -> None:
        self.host = host
        self.view = view
        self._facts = facts
        self.me = view.signer.name
        self.silent: set[str] = set()  # their last call failed, or was answered with a lie
        self.diskless: set[str] = set()  # their last call was declined for want of a shard disk

    @property
    def patience_s(self) -> float:
        return max(_LEAST_PATIENCE_S, self.view.roster.rules.turn_timeout_ms / 1000)

    def is_reachable(self, name: str) -> bool:
        return name not in self.silent

    def is_available(self, name: str) -> bool:
        """Whether the storer answers, if only through the witness."""
        return self.is_reachable(name)

    def may_escalate_at_once(self, name: str) -> bool:
        """Whether `request_or_escalate` could get an answer that `request` cannot."""
        return False

    def sign(self, name: str, question: s.Question) -> Signed:
        size, root = (0, _NO_PAYLOAD)
        if isinstance(question, s.Store):
            size, root = question.info.size, question.info.root
        nonce = self.host.random.randbytes(16)
        request = Request(name, nonce, self.view.now_ms, encode(question), size, root)
        return self.view.signer.sign(request)

    async def request(self, name: str, question: s.Question, payload: Buffer = b"") -> CheckedReply:
        """Ask directly. Raises `Unanswered`."""
        return await self.call(name, self.sign(name, question), question, payload)

    async def request_or_escalate(
        self, name: str, question: s.Question, payload: Buffer = b""
    ) -> CheckedReply:
        """Ask directly, then through the witness if there is one and nothing else helps."""
        return await self.request(name, question, payload)

    async def request_patiently(
        self, name: str, question: s.Question, payload: Buffer = b""
    ) -> CheckedReply:
        """Like `request_or_escalate`, however long the witness takes. For background work."""
        return await self.request_or_escalate(name, question, payload)

    async def call(
        self, name: str, request: Signed, question: s.Question, payload: Buffer
    ) -> CheckedReply:
        """Send a signed request, and check what comes back. Raises `Unanswered`."""
        is_unchecked = isinstance(question, s.RetrieveUnchecked)
        try:
            async with asyncio.timeout(_TRICKLE * self.patience_s):
                asking = Parcel(encode(s.Ask(request, is_unchecked)), payload)
                parcel = await self.host.network.call(name, asking, self.patience_s)
            head = decode_any(parcel.head, s.Answered | s.Declined)
            if isinstance(head, s.Answered):
                checked = self.check_reply(request, question, head.reply, parcel.payload)
        except (Unreachable, Malformed, TimeoutError):
            self.silent.add(name)
            self.diskless.discard(name)
            raise Unanswered(name, "away") from None
        self.diskless.discard(name)
        if isinstance(head, s.Declined):
            if head.reason == "no-disk":
                self.diskless.add(name)
            # Nobody may refuse a read. One that refuses a write may still serve those.
            if head.reason == "no-disk" or not isinstance(question, s.WRITES):
                self.silent.add(name)
            raise Unanswered(name, head.reason)
        self.silent.discard(name)
        return checked

    def check_reply(
        self, request: Signed, question: s.Question, reply: Reply, payload: Buffer
    ) -> CheckedReply:
        """Check a reply, and report a lie or an admitted loss. Every receipt passes through here.

        Raises `Unanswered` for a lie, and `Malformed` for a reply that proves nothing.
        """
        facts, asked = self._facts(), request.peek(Request)
        answer = open_reply(facts.verifier, reply, request)
        seated = facts.verifier.roster[asked.target].identity
        if reply.answer.identity < seated:
            raise Malformed("The reply is from a retired identity.")
        # The storer may be ahead of us in the log, and know that a lease is over.
        checker = ReplyChecker(facts._replace(now_ms=2**60), self.me, asked, reply, answer)
        if checker.find_lie(question):
            self.on_lie(Proof(request, reply))
            raise Unanswered(asked.target, "lied")
        is_spared = (
            isinstance(question, s.RetrieveUnchecked) and len(payload) == question.shard.size
        )
        if not is_spared and merkle.root(payload) != answer.payload_root:
            raise Malformed("The payload is not the one that was signed.")
        body = decode_any(reply.body, s.Body)
        if reply.answer.identity > seated and isinstance(body, _SEAT_ANSWERS):
            raise Malformed("The reply is from an identity that has not taken the seat.")
        if isinstance(body, s.Lost | s.Expired):
            self.on_loss(Proof(request, reply))
        return CheckedReply(reply, body, payload)

    def on_lie(self, proof: Proof) -> None:
        """Take the proof of a false answer."""
        self.silent.add(proof.request.peek(Request).target)

    def on_loss(self, proof: Proof) -> None:
        """Take the proof that a receipted shard is gone. Only a client with a log can use it."""
