"""Proofs of misbehaviour: a signed request and the signed reply to it, which anyone can judge.

An honest storer's reply stays true as time passes, so a proof may be judged at any later time.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from bard.errors import Malformed
from bard.storage import records as s
from bard.wire import merkle
from bard.wire.codec import Record, decode, decode_any, decode_without_surplus
from bard.wire.roster import READER, Roster
from bard.wire.signed import Signed, Verifier
from bard.witness.records import MAX_REQUEST_BYTES, Answer, Reply, Request, open_reply, open_request


class Proof(Record, frozen=True):
    """A request and its reply. A request alone can prove a stamp from the future."""

    request: Signed
    reply: Reply | None = None


class Facts(NamedTuple):
    """What a judge knows besides the proof."""

    verifier: Verifier
    now_ms: int  # service time
    least_contribution: Mapping[str, int]  # for members who have changed theirs
    # When each key was retired, by member and identity. A release that such a key signed is no
    # excuse against a receipt from after that time.
    retired_ms: Mapping[str, Sequence[int]] = {}

    @property
    def lease_ms(self) -> int:
        return self.verifier.roster.rules.lease_ms

    def retirement_ms(self, signed: Signed) -> int | None:
        """When the key that signed this lost its seat, if the log has that on record."""
        times = self.retired_ms.get(signed.signer, ())
        return times[signed.identity] if 0 <= signed.identity < len(times) else None


class Finding(NamedTuple):
    """Which identity of which member lied, and how."""

    accused: str
    identity: int
    kind: str


def open_receipt(verifier: Verifier, reply: Reply, storer: str, owner: str) -> s.Receipt:
    """Verify a receipt from `storer` to `owner`. Raises `Malformed` if it is anything else."""
    open_reply(verifier, reply)
    receipt = decode(reply.body, s.Receipt)
    if (reply.answer.signer, receipt.owner) != (storer, owner):
        raise Malformed("The receipt is between other members.")
    return receipt


def open_question(verifier: Verifier, signed: Signed) -> tuple[Request, s.Question]:
    """Verify a request and decode its question.

    Raises `Malformed` if no storer has to answer it.
    """
    request = open_request(verifier, signed)
    question: s.Question = decode_any(request.body, s.Question)
    if isinstance(question, s.AfterVersion1) and verifier.roster.version == 1:
        raise Malformed("The group's rules have no such request yet.")
    if signed.identity != READER:
        if isinstance(question, s.Purge):
            raise Malformed("Only the kit's key can purge.")
    elif isinstance(question, s.WRITES) and not isinstance(question, s.AboutTrash):
        raise Malformed("The kit's key can neither store nor release.")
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
    if isinstance(question, s.Claim) and question.receipt is not None:
        receipt = open_receipt(verifier, question.receipt, request.target, signed.signer)
        if question.shard not in receipt.shards:
            raise Malformed("The receipt is for other shards.")
    return request, question


def given_up_by(signed: Signed) -> tuple[bytes, ...]:
    """What the keys begin with of the shards that a release or a purge gives up, unverified.

    Raises `Malformed` if no storer would obey it. Surplus fields may be nested to any depth, since
    a storer of version 1 obeyed such releases.
    """
    request = decode_without_surplus(signed.body, Request)
    if len(signed.body) > MAX_REQUEST_BYTES or request.payload_size:
        raise Malformed("No storer obeys such a release.")
    if signed.identity < 0:
        return tuple(shard.key for shard in decode(request.body, s.Purge).shards)
    return decode_without_surplus(request.body, s.Release).codings


def binding_until_ms(roster: Roster, receipt: s.Receipt, now_ms: int) -> int:
    """When a receipt stops binding: at the end of its lease, and then of its owner's undo window.

    A window that was raised since does not count, so this never grows.
    """
    held_ms = roster[receipt.owner].undo_window.promised(receipt.time_ms, now_ms)
    return receipt.time_ms + roster.rules.lease_ms + held_ms


def judge(facts: Facts, proof: Proof) -> Finding | None:
    """Who lied, if anyone did. Raises `Malformed` if the proof is not genuine."""
    request, question = open_question(facts.verifier, proof.request)
    if request.time_ms > facts.now_ms:
        return Finding(proof.request.signer, proof.request.identity, "future-stamp")
    if proof.reply is None:
        return None
    answer = open_reply(facts.verifier, proof.reply, proof.request)
    kind = ReplyChecker(facts, proof.request.signer, request, proof.reply, answer).find_lie(
        question
    )
    return Finding(request.target, proof.reply.answer.identity, kind) if kind else None


class ReplyChecker:
    """Judges one reply whose signatures are known to be good."""

    def __init__(
        self, facts: Facts, owner: str, request: Request, reply: Reply, answer: Answer
    ) -> None:
        self._facts = facts
        self._owner = owner
        self._request = request
        self._reply = reply
        self._answer = answer

    def find_lie(self, question: s.Question) -> str | None:
        """The kind of lie that the reply is, or None if it is a true answer."""
        try:
            body: s.Body = decode_any(self._reply.body, s.Body)
        except Malformed:
            return "nonsense"
        match question, body:
            case s.Store(info), s.Receipt():
                return self._judge_receipt(body, info.shard)
            case s.Extend(shard), s.Receipt():
                return self._judge_receipt(body, shard)
            case s.Store(info), s.Full():
                return None if self._proves_full(body, info.size) else "false-full"
            case s.Store(info), s.Released():
                return None if self._was_released(body, info.shard) else "false-denial"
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
            case s.Retrieve(shard, receipt) | s.Confirm(shard, receipt) | s.Extend(
                shard, receipt
            ), _:
                return self._judge_denial(body, shard, receipt)
            case s.Release() | s.Discard(), s.Kept() if self._facts.verifier.roster.version > 1:
                return None
            case (
                (s.Store(), s.NoRoom())
                | (s.Release() | s.Revive() | s.Purge(), s.Done())
                | (s.ListHistory(), s.History())
                | (s.ListShards(), s.Listing())
                | (s.Ping(), s.Tally())
            ):
                return None
        return "nonsense"

    def _judge_receipt(self, receipt: s.Receipt, shard: s.Shard) -> str | None:
        return None if self._is_ours(receipt) and receipt.shards == (shard,) else "nonsense"

    def _judge_denial(self, body: s.Body, shard: s.Shard, receipt: Reply | None) -> str | None:
        """Judge an excuse for not showing a shard: the report's RetrieveDeny."""
        if isinstance(body, s.Released):
            holds = self._was_released(body, shard)
            if holds and receipt and (retired_ms := self._facts.retirement_ms(body.release)):
                holds = decode(receipt.body, s.Receipt).time_ms <= retired_ms
        elif receipt is None:
            return None if isinstance(body, s.Missing) else "nonsense"
        elif isinstance(body, s.Expired):
            roster, now_ms = self._facts.verifier.roster, self._facts.now_ms
            holds = binding_until_ms(roster, decode(receipt.body, s.Receipt), now_ms) <= now_ms
        elif isinstance(body, s.Recovering):
            holds = receipt.answer.identity != self._reply.answer.identity
        elif isinstance(body, s.Missing | s.Lost):
            holds = isinstance(body, s.Lost)
        else:
            return "nonsense"
        return None if holds else "false-denial"

    def _is_ours(self, receipt: s.Receipt) -> bool:
        return (receipt.owner, receipt.time_ms) == (self._owner, self._request.time_ms)

    def _was_released(self, body: s.Released, shard: s.Shard) -> bool:
        signed, verifier = body.release, self._facts.verifier
        if signed.identity < 0 and verifier.roster.version == 1:
            return False
        try:
            verifier.check(signed)
            return signed.signer == self._owner and shard.key.startswith(given_up_by(signed))
        except Malformed:
            return False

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
