"""Answers owners: directly, and through the log when one of them has escalated.

Whatever it signs here is either true for good, or an admitted loss.
"""

import asyncio
import logging
from collections.abc import Callable
from typing import NamedTuple

from bard.errors import BardError, Malformed
from bard.net.transport import Parcel
from bard.storage import records as s
from bard.storage.group import Group
from bard.storage.host import Host
from bard.storage.ledger import with_headroom
from bard.storage.proofs import Proof, open_question, proves_full
from bard.storage.shelf import Shelf
from bard.wire import merkle
from bard.wire.codec import Buffer, decode, digest, encode
from bard.wire.signed import Signed
from bard.witness.agent import Prepared
from bard.witness.records import MAX_REPLY_BODY, Answer, Reply, Request

_NO_PAYLOAD = merkle.root(b"")
_FREE_FILES = 16_384  # shards and releases of one owner, however small its quota
_BYTES_PER_FILE = 32 << 10
_SCRUB_PERIODS = 30  # every shard is read once in this many audit periods, or per half lease
_SCRUB_BYTES_PER_S = 32 << 20

log = logging.getLogger(__name__)


class Refusal(BardError):
    def __init__(self, reason: s.Reason) -> None:
        super().__init__(reason)
        self.reason = reason


class Outcome(NamedTuple):
    body: s.Body
    payload: Buffer = b""
    root: bytes = _NO_PAYLOAD


class Storer:
    def __init__(self, host: Host, group: Group) -> None:
        self.host = host
        self.group = group
        self.shelf = Shelf(host)
        self.is_hiding: Callable[[str], bool] = lambda owner: False
        self.on_answered: Callable[[Signed], None] = lambda request: None

    # The two ways in

    async def on_ask(self, signed: Signed, payload: Buffer) -> Parcel:
        try:
            request, question = open_question(self.group.verifier(), signed)
            if request.target != self.group.me or merkle.root(payload) != request.payload_root:
                raise Refusal("invalid")
            self._watch_stamp(signed, request)
            self.check_rights(signed, request, question)
            outcome = await self.answer(signed, request, question, payload)
            if isinstance(outcome.body, s.NoRoom):
                raise Refusal("full")
        except Refusal as refusal:
            return Parcel(encode(s.Declined(refusal.reason)))
        except Malformed:
            return Parcel(encode(s.Declined("invalid")))
        except OSError as error:
            log.warning("Cannot answer %s just now: %s", signed.signer, error)
            return Parcel(encode(s.Declined("busy")))
        self.on_answered(signed)
        return Parcel(encode(s.Answered(self.sign(signed, outcome))), outcome.payload)

    async def answer_cases(self) -> None:
        """The witness has admitted these requests, so none is declined."""
        group, agent = self.group, self.group.agent
        while True:
            case = group.witness.state.cases.owed_by(group.me)
            if case is None or not group.replica.is_in_step() or not group.holds_seat():
                agent.prepared = None
            elif agent.prepared is None or agent.prepared.request_id != case.request.id:
                request, question = open_question(group.verifier(), case.request)
                try:
                    outcome = await self.answer(
                        case.request, request, question, case.upload.payload()
                    )
                except OSError as error:
                    log.warning("Cannot answer %s just now: %s", case.request.signer, error)
                else:
                    reply = self.sign(case.request, outcome)
                    agent.prepared = Prepared(case.request.id, reply, outcome.payload)
                    group.wake()
                    continue
            await group.advanced.wait()

    def sign(self, request: Signed, outcome: Outcome) -> Reply:
        body = encode(outcome.body)
        answer = Answer(request.id, digest(body), len(outcome.payload), outcome.root)
        return Reply(self.group.signer.sign(answer), body)

    def _watch_stamp(self, signed: Signed, request: Request) -> None:
        """An honest stamp is ahead of our time only by what we have not applied yet."""
        group = self.group
        if (
            request.time_ms > group.now_ms + group.rules.lease_ms // 8
            and group.replica.is_in_step()
        ):
            group.accuse(Proof(signed))

    def check_rights(self, signed: Signed, request: Request, question: s.Question) -> None:
        """Reading is never refused: not to a debtor, an evicted member or a retired identity."""
        group, owner = self.group, self.group.roster[signed.signer]
        if not isinstance(question, s.WRITES):
            return
        if group.roster.find(group.me) is None:
            raise Refusal("busy")  # we have yet to learn of our own admission
        if signed.identity < owner.identity:
            raise Refusal("retired")
        if isinstance(question, s.Release):
            return
        if owner.standing != "seated":
            raise Refusal("no-seat")
        if group.replica.accounts.is_ignored(owner.name):
            raise Refusal("debt")
        if request.time_ms > group.now_ms + group.rules.lease_ms:
            raise Refusal("busy")  # we are far behind, or it wants a lease that never ends
        limit = with_headroom(group.ledger.quota(group.roster, owner.name, group.now_ms))
        is_over = group.ledger.is_over_quota(group.roster, owner.name, group.now_ms)
        if is_over or self.shelf.used[owner.name] + request.payload_size > limit:
            raise Refusal("over-quota")
        is_cluttering = self.shelf.file_count(owner.name) > _FREE_FILES + limit // _BYTES_PER_FILE
        if isinstance(question, s.Store) and (is_cluttering or self.is_hiding(owner.name)):
            raise Refusal("over-quota")

    # The answers

    async def answer(
        self, signed: Signed, request: Request, question: s.Question, payload: Buffer
    ) -> Outcome:
        """Raises `OSError` when the disk keeps us from saying anything true."""
        owner = signed.signer
        match question:
            case s.Store(info):
                return Outcome(await self.store(request, info, payload))
            case s.Retrieve():
                return await self.retrieve(owner, question)
            case s.Renew(shards):
                return Outcome(self._renew(owner, shards, request.time_ms))
            case s.Release(codings):
                await self.shelf.release(signed, codings, self.group.now_ms)
                return Outcome(s.Done())
            case s.ListShards(start):
                return self.listing(owner, start)
            case s.Confirm(shard, receipt):
                if self.shelf.has(owner, shard):
                    return self.listing(owner, shard.key)
                return Outcome(self.excuse(owner, shard, receipt))
            case s.Ping():
                return Outcome(self.shelf.tally(owner))

    async def store(self, request: Request, info: s.StoreInfo, payload: Buffer) -> s.Body:
        if release := self.shelf.release_of(info.owner, info.coding):
            return s.Released(release)
        if not self._make_room(info.size):
            return self._reject(request, info.size)
        try:
            await self.shelf.put(info, payload, request.time_ms)
        except OSError as error:
            log.warning("Cannot store a shard of %s: %s", info.owner, error)
            self._drop_expired(info.size)
            return self._reject(request, info.size)
        if release := self.shelf.release_of(info.owner, info.coding):
            return s.Released(release)
        return s.Receipt(info.owner, request.time_ms, (info.shard,))

    def _make_room(self, size: int) -> bool:
        cap = self.group.roster[self.group.me].contribution
        if (excess := self.shelf.used.total() + size - cap) > 0:
            self._drop_expired(excess)
        return self.shelf.used.total() + size <= cap

    def _drop_expired(self, wanted_bytes: int) -> None:
        self.shelf.drop_expired(self.group.now_ms - self.group.rules.lease_ms, wanted_bytes)

    def _reject(self, request: Request, size: int) -> s.Body:
        group = self.group
        oldest_ms = request.time_ms - group.rules.lease_ms
        own_lists = tuple(
            one.own_list
            for name, one in group.ledger.state.standings.items()
            if name != group.me
            and one.own_list
            and one.own_list.peek(s.OwnList).time_ms >= oldest_ms
        )
        fits = len(encode(s.Full(own_lists))) <= MAX_REPLY_BODY
        is_proven = fits and proves_full(group.facts(), request, own_lists, size)
        return s.Full(own_lists) if is_proven else s.NoRoom()

    async def retrieve(self, owner: str, question: s.Retrieve) -> Outcome:
        found = await self.shelf.get(owner, question.shard)
        if found is None:
            return Outcome(self.excuse(owner, question.shard, question.receipt))
        info, payload, hashes = found
        if (number := question.leaf) is None:
            return Outcome(s.Served(info), payload, info.root)
        leaf = merkle.leaf(payload, number)
        proven = s.Proven(info, hashes[number], merkle.path_to(hashes, number))
        return Outcome(proven, leaf, merkle.root_of(len(leaf), [hashes[number]]))

    def excuse(self, owner: str, shard: s.Shard, receipt: Reply | None) -> s.Body:
        if release := self.shelf.release_of(owner, shard.coding):
            return s.Released(release)
        if receipt is None:
            return s.Missing()
        if receipt.answer.identity != self.group.signer.identity:
            return s.Recovering()
        if decode(receipt.body, s.Receipt).time_ms + self.group.rules.lease_ms <= self.group.now_ms:
            return s.Expired()
        return s.Lost(self.shelf.used.total())

    def _renew(self, owner: str, shards: tuple[s.Shard, ...], time_ms: int) -> s.Receipt:
        held = tuple(shard for shard in shards if self.shelf.has(owner, shard))
        for shard in held:
            self.shelf.renew(owner, shard, time_ms)
        self.host.database.commit()
        return s.Receipt(owner, time_ms, held)

    def listing(self, owner: str, start: bytes) -> Outcome:
        infos = self.shelf.page(owner, start)
        payload = encode(infos)
        return Outcome(
            s.Listing(tuple(info.shard for info in infos)), payload, merkle.root(payload)
        )

    # In the background

    async def scrub(self) -> None:
        """Read every shard now and then, so that rot is found while the others are whole."""
        group = self.group
        await group.advanced.until(group.replica.is_in_step)
        self.shelf.settle_unknown_leases(group.now_ms + group.rules.lease_ms)
        # A node that is restarted daily would otherwise only ever read its first shards.
        place = (self.host.random.choice(group.roster.members).name, self.host.random.randbytes(16))
        while True:
            rules = group.rules
            cycle_s = min(_SCRUB_PERIODS * rules.audit_period_ms, rules.lease_ms // 2) / 1000
            self.shelf.forget_releases(group.now_ms - rules.lease_ms)
            found = self.shelf.next_after(*place) or self.shelf.next_after("", b"")
            if found is None:
                await asyncio.sleep(rules.audit_period_ms / 1000)
                continue
            owner, shard = found
            place = (owner, shard.key)
            share = shard.size / max(shard.size, self.shelf.used.total())
            pause_s = min(cycle_s * share, rules.audit_period_ms / 1000)
            await asyncio.sleep(max(pause_s, shard.size / _SCRUB_BYTES_PER_S, 0.02))
            try:
                await self.shelf.get(owner, shard)
            except OSError as error:
                log.warning("Cannot check a shard of %s just now: %s", owner, error)
