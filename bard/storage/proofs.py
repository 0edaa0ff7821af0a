"""Proofs of misbehaviour: a signed request and the signed reply to it, which anyone can judge.

An honest storer's reply stays true as time passes, so a proof may be judged at any later time.
"""

from collections.abc import Mapping
from typing import NamedTuple

from bard.errors import Malformed
from bard.storage import records as s
from bard.wire import merkle
from bard.wire.codec import Record, decode, decode_any
from bard.wire.signed import Signed, Verifier
from bard.witness.records import Answer, Reply, Request, open_reply, open_request


class Proof(Record, frozen=True):
    request: Signed
    reply: Reply | None = None


class Facts(NamedTuple):
    """What a judge knows besides the proof."""

    verifier: Verifier
    now_ms: int  # service time
    least_contribution: Mapping[str, int]  # for members who have changed theirs

    @property
    def lease_ms(self) -> int:
        return self.verifier.roster.rules.lease_ms


class Finding(NamedTuple):
    accused: str
    identity: int
    kind: str


def open_receipt(verifier: Verifier, reply: Reply, storer: str, owner: str) -> s.Receipt:
    open_reply(verifier, reply)
    receipt = decode(reply.body, s.Receipt)
    if (reply.answer.signer, receipt.owner) != (storer, owner):
        raise Malformed("The receipt is between other members.")
    return receipt


def open_question(verifier: Verifier, signed: Signed) -> tuple[Request, s.Question]:
    """Raises `Malformed` for a request that no storer has to answer."""
    request = open_request(verifier, signed)
    question: s.Question = decode_any(request.body, s.Question)
    if isinstance(question, s.WRITES) and signed.identity < 0:
        raise Malformed("The read-only key cannot write.")
    if isinstance(question, s.Store):
        info = question.info
        expected = (signed.signer, request.payload_size, request.payload_root)
        if (info.owner, info.size, info.root) != expected:
            raise Malformed("The StoreInfo does not describe the request.")
    elif request.payload_size:
        raise Malformed("Only a store has a payload.")
    if isinstance(question, s.Retrieve) and (question.leaf or 0) >= merkle.leaf_count(
        question.shard.size
    ):
        raise Malformed("The shard has no such leaf.")
    if isinstance(question, s.Retrieve | s.Confirm) and question.receipt is not None:
        receipt = open_receipt(verifier, question.receipt, request.target, signed.signer)
        if question.shard not in receipt.shards:
            raise Malformed("The receipt is for other shards.")
    return request, question


def judge(facts: Facts, proof: Proof) -> Finding | None:
    """Who lied, if anyone did. Raises `Malformed` if the proof is not genuine."""
    request, question = open_question(facts.verifier, proof.request)
    if request.time_ms > facts.now_ms:
        return Finding(proof.request.signer, proof.request.identity, "future-stamp")
    if proof.reply is None:
        return None
    answer = open_reply(facts.verifier, proof.reply, proof.request)
    kind = Hearing(facts, proof.request.signer, request, proof.reply, answer).lie(question)
    return Finding(request.target, proof.reply.answer.identity, kind) if kind else None


class Hearing:
    """The judging of one reply whose signatures are known to be good."""

    def __init__(
        self, facts: Facts, owner: str, request: Request, reply: Reply, answer: Answer
    ) -> None:
        self._facts = facts
        self._owner = owner
        self._request = request
        self._reply = reply
        self._answer = answer

    def lie(self, question: s.Question) -> str | None:
        try:
            body: s.Body = decode_any(self._reply.body, s.Body)
        except Malformed:
            return "nonsense"
        match question, body:
            case s.Store(info), s.Receipt():
                fits = self._is_ours(body) and body.shards == (info.shard,)
                return None if fits else "nonsense"
            case s.Store(info), s.Full():
                return None if self._proves_full(body, info.size) else "false-full"
            case s.Store(info), s.Released():
                return None if self._was_released(body, info.coding) else "false-denial"
            case s.Renew(shards), s.Receipt():
                return (
                    None if self._is_ours(body) and set(body.shards) <= set(shards) else "nonsense"
                )
            case s.Retrieve(shard, _, None), s.Served(info):
                genuine = info.shard == shard and self._answer.payload_root == info.root
                return None if genuine else "corrupt"
            case s.Retrieve(shard, _, int(leaf)), s.Proven():
                return None if self._proves_leaf(body, shard, leaf) else "corrupt"
            case s.Confirm(shard), s.Listing(shards):
                return None if shard in shards else "omission"
            case s.Retrieve(shard, receipt) | s.Confirm(shard, receipt), _:
                return self._judge_denial(body, shard, receipt)
            case (
                (s.Store(), s.NoRoom())
                | (s.Release(), s.Done())
                | (s.ListShards(), s.Listing())
                | (s.Ping(), s.Tally())
            ):
                return None
        return "nonsense"

    def _judge_denial(self, body: s.Body, shard: s.Shard, receipt: Reply | None) -> str | None:
        """The report's RetrieveDeny, with each of its proofs."""
        if isinstance(body, s.Released):
            holds = self._was_released(body, shard.coding)
        elif receipt is None:
            return None if isinstance(body, s.Missing) else "nonsense"
        elif isinstance(body, s.Expired):
            ends_ms = decode(receipt.body, s.Receipt).time_ms + self._facts.lease_ms
            holds = ends_ms <= self._facts.now_ms
        elif isinstance(body, s.Recovering):
            holds = receipt.answer.identity != self._reply.answer.identity
        elif isinstance(body, s.Missing | s.Lost):
            holds = isinstance(body, s.Lost)
        else:
            return "nonsense"
        return None if holds else "false-denial"

    def _is_ours(self, receipt: s.Receipt) -> bool:
        return (receipt.owner, receipt.time_ms) == (self._owner, self._request.time_ms)

    def _was_released(self, body: s.Released, coding: bytes) -> bool:
        try:
            _, question = open_question(self._facts.verifier, body.release)
        except Malformed:
            return False
        is_release = isinstance(question, s.Release) and coding in question.codings
        return is_release and body.release.signer == self._owner

    def _proves_leaf(self, body: s.Proven, shard: s.Shard, leaf: int) -> bool:
        sent = merkle.root_of(merkle.leaf_size(shard.size, leaf), [body.leaf_hash])
        root = merkle.root_from_path(shard.size, leaf, body.leaf_hash, body.path)
        return (body.info.shard, body.info.root, self._answer.payload_root) == (shard, root, sent)

    def _proves_full(self, body: s.Full, size: int) -> bool:
        return proves_full(self._facts, self._request, body.own_lists, size)


def proves_full(facts: Facts, request: Request, own_lists: tuple[Signed, ...], size: int) -> bool:
    """Whether the owners' own word leaves the request's target no room for `size` more bytes."""
    roster = facts.verifier.roster
    storer = roster[request.target]
    place = roster.members.index(storer)
    owners = {signed.signer for signed in own_lists}
    if len(owners) != len(own_lists) or storer.name in owners:
        return False
    for signed in own_lists:
        try:
            own_list = facts.verifier.open(signed, s.OwnList)
        except Malformed:
            return False
        if own_list.time_ms + facts.lease_ms < request.time_ms:
            return False
        size += sum(own_list.sizes[place : place + 1])
    return size > facts.least_contribution.get(storer.name, storer.contribution)
