"""Answers owners: directly, and through the log when one of them has escalated.

Whatever it signs here is either true for good, or an admitted loss.
"""

import asyncio
import errno
import logging
from collections.abc import Callable
from typing import NamedTuple

from bard.errors import BardError, Malformed
from bard.net.transport import Parcel
from bard.storage import paging
from bard.storage import records as s
from bard.storage.accusations import Accusations
from bard.storage.host import Host
from bard.storage.ledger.proofs import Proof, binding_until_ms, open_question, proves_full
from bard.storage.ledger.shares import lenders_of, most_files, most_for, with_headroom
from bard.storage.reciprocity import Reciprocity
from bard.storage.storer import upkeep
from bard.storage.storer.held_back import HeldBack
from bard.storage.storer.own_lists import OwnListChecker
from bard.storage.storer.shard_disk import DiskAway, ShardDisk
from bard.storage.storer.shard_store import UNKNOWN_MS, ShardStore
from bard.storage.storer.stamps import EarlyStamps
from bard.storage.storer.unvowed_billing import UnvowedBilling
from bard.storage.views import DebtView, GroupView, LedgerView, WitnessView
from bard.wire import merkle
from bard.wire.codec import Buffer, decode, digest, encode
from bard.wire.roster import READER
from bard.wire.signed import Signed
from bard.witness.outbox import Prepared, WitnessOutbox
from bard.witness.records import MAX_REPLY_BODY, Answer, Reply, Request

_NO_PAYLOAD = merkle.root(b"")
_CATCH_UP_S = 1.0  # for the entry that a requester has applied a moment before us

_MOST_AHEAD_MS = 3_600_000

log = logging.getLogger(__name__)


class Refusal(BardError):
    """A request is declined, without a signature."""

    def __init__(self, reason: s.Reason) -> None:
        super().__init__(reason)
        self.reason = reason


class Outcome(NamedTuple):
    """An answer before it is signed."""

    body: s.Body
    payload: Buffer = b""
    root: bytes = _NO_PAYLOAD


def _with_payload(body: s.Body, page: object) -> Outcome:
    payload = encode(page)
    return Outcome(body, payload, merkle.root(payload))


def _listing_of(infos: list[s.StoreInfo]) -> Outcome:
    return _with_payload(s.Listing(tuple(info.shard for info in infos)), infos)


class Storer:
    """Checks each request's rights, carries it out, and signs the answer."""

    def __init__(
        self,
        host: Host,
        group: GroupView,
        ledger: LedgerView,
        witness: WitnessView,
        debts: DebtView,
        outbox: WitnessOutbox,
        accusations: Accusations,
        billing: UnvowedBilling,
        reciprocity: Reciprocity,
        wake: Callable[[], None],
    ) -> None:
        self.host = host
        self.group = group
        self.disk = ShardDisk(host, group)
        self.shard_store = ShardStore(host, self.disk, self._latest_stamp_ms)
        self.own_lists = OwnListChecker(host.database, group, ledger, self.shard_store)
        self.held_back = HeldBack(host, group, self.shard_store)
        self._stamps = EarlyStamps(host.database)
        self._unchecked: set[Signed] = set()  # the requests in `on_unchecked_ask`
        self._ledger = ledger
        self._witness = witness
        self._debts = debts
        self._outbox = outbox
        self._accusations = accusations
        self._billing = billing
        self._reciprocity = reciprocity
        self._wake = wake

    def _latest_stamp_ms(self) -> int:
        """The latest that an honest owner's time can be, or `UNKNOWN_MS` while we are behind."""
        group, rules = self.group, self.group.rules
        latest_ms = group.now_ms + rules.heartbeat_ms + rules.turn_timeout_ms
        return latest_ms if group.is_in_step() else UNKNOWN_MS

    # The two ways in

    async def on_unchecked_ask(self, signed: Signed, payload: Buffer) -> Parcel:
        """`on_ask`, where a whole shard is served as `RetrieveUnchecked`."""
        self._unchecked.add(signed)
        try:
            return await self.on_ask(signed, payload)
        finally:
            self._unchecked.discard(signed)

    async def on_ask(self, signed: Signed, payload: Buffer) -> Parcel:
        """Answer a direct request, or decline it."""
        is_unchecked = signed in self._unchecked
        try:
            request, question = open_question(self.group.verifier(), signed)
            if request.target != self.group.me or merkle.root(payload) != request.payload_root:
                raise Refusal("invalid")
            self._watch_stamp(signed, request)
            if isinstance(question, s.Release):
                await self._stamps.give_way(signed.signer)
                await self.group.advanced.until(
                    lambda: self._stamps.have_passed(signed.signer, self.group.now_ms), _CATCH_UP_S
                )
            self.check_rights(signed, request, question)
            if isinstance(question, s.Retrieve) and question.leaf is None and is_unchecked:
                question = s.RetrieveUnchecked(question.shard, question.receipt)
            outcome = await self.answer(signed, request, question, payload)
            if isinstance(outcome.body, s.NoRoom):
                raise Refusal("full")
        except Refusal as refusal:
            return Parcel(encode(s.Declined(refusal.reason)))
        except Malformed:
            return Parcel(encode(s.Declined("invalid")))
        except DiskAway:
            return Parcel(encode(s.Declined("no-disk")))
        except OSError as error:
            log.warning("Cannot answer %s just now: %s", signed.signer, error)
            return Parcel(encode(s.Declined("busy")))
        self._billing.on_answered(signed)
        return Parcel(encode(s.Answered(self.sign(signed, outcome))), outcome.payload)

    async def answer_cases(self) -> None:
        """Prepare the answer to each escalated request.

        The witness has admitted it, so none is declined. An answer is kept while we are behind:
        the sender before us can see to it that we catch up only in the instant that we propose.
        """
        group, outbox = self.group, self._outbox
        while True:
            case = next(iter(self._witness.cases_against(group.me)), None)
            prepared_id = outbox.prepared.request_id if outbox.prepared else None
            if case is None or not group.holds_seat():
                outbox.prepared = None
            elif prepared_id != case.request.id and group.is_in_step():
                request, question = open_question(group.verifier(), case.request)
                try:
                    outcome = await self._answer_case(
                        case.request, request, question, case.upload.payload()
                    )
                except OSError as error:
                    if not isinstance(error, DiskAway):
                        log.warning("Cannot answer %s just now: %s", case.request.signer, error)
                    await asyncio.sleep(group.rules.turn_timeout_ms / 1000)
                else:
                    reply = self.sign(case.request, outcome)
                    outbox.prepared = Prepared(case.request.id, reply, outcome.payload)
                    self._wake()
                    continue
            await group.advanced.wait()

    async def _answer_case(
        self, signed: Signed, request: Request, question: s.Question, payload: Buffer
    ) -> Outcome:
        """Like `answer`, but a release that cannot be recorded is answered and the shards stay.

        It must not block the cases behind it.
        """
        try:
            return await self.answer(signed, request, question, payload)
        except OSError:
            if not isinstance(question, s.Release):
                raise
            return Outcome(s.Done())

    def sign(self, request: Signed, outcome: Outcome) -> Reply:
        """Sign an answer, which names the request, its body and its payload by hash."""
        body = encode(outcome.body)
        answer = Answer(request.id, digest(body), len(outcome.payload), outcome.root)
        return Reply(self.group.signer.sign(answer), body)

    def _watch_stamp(self, signed: Signed, request: Request) -> None:
        """Accuse an owner whose stamp is far ahead.

        An honest one is ahead only by the entries that we have not applied yet.
        """
        group = self.group
        if request.time_ms > group.now_ms + group.rules.lease_ms // 8 and group.is_in_step():
            self._accusations.add(Proof(signed))

    def check_rights(self, signed: Signed, request: Request, question: s.Question) -> None:
        """Raise `Refusal` for a write that its signer may not make.

        Reading is never refused: not to a debtor, an evicted member or a retired identity.
        """
        group, owner = self.group, self.group.roster[signed.signer]
        if not isinstance(question, s.WRITES):
            return
        if group.roster.find(group.me) is None:
            raise Refusal("busy")  # we have yet to learn of our own admission
        if READER < signed.identity < owner.identity:
            raise Refusal("retired")
        if isinstance(question, s.AboutTrash):
            return
        if isinstance(question, s.Release):
            if not self._may_release(signed):
                raise Refusal("busy")
            return
        if signed.identity > owner.identity and group.is_in_step():
            raise Refusal("busy")  # only the key that holds the seat answers for its stamps
        if owner.standing != "seated":
            raise Refusal("no-seat")
        if self._debts.is_ignored(owner.name):
            raise Refusal("debt")
        if request.time_ms > group.now_ms + group.rules.lease_ms:
            raise Refusal("busy")  # we are far behind, or it wants a lease that never ends
        if request.time_ms > self._latest_stamp_ms() + _MOST_AHEAD_MS:
            raise Refusal("busy")  # or a thief's stamp would hold up the owner's releases
        if not isinstance(question, s.Store):
            if not self._ledger.may_renew(owner.name):
                raise Refusal("over-quota")
            return
        limit = with_headroom(self._ledger.quota(owner.name))
        is_over = self._ledger.is_over_quota(owner.name)
        if is_over or self.shard_store.used[owner.name] + request.payload_size > limit:
            raise Refusal("over-quota")
        if self.own_lists.is_hiding(owner.name):
            raise Refusal("over-quota")
        if group.roster.version == 1 and not self._fits_share(question.info):
            raise Refusal("full")  # an owner that does not know of shares goes on to the log

    def _may_release(self, signed: Signed) -> bool:
        """Whether the release will stay a true excuse, even if its key is retired next."""
        is_retired = signed.identity < self.group.roster[signed.signer].identity
        return not is_retired and self._stamps.have_passed(signed.signer, self.group.now_ms)

    # The answers

    async def answer(
        self, signed: Signed, request: Request, question: s.Question, payload: Buffer
    ) -> Outcome:
        """Carry out a request.

        Raises `OSError` when the disk keeps us from saying anything true.
        """
        owner = signed.signer
        await self.disk.indexed.wait()
        self.disk.require()
        if isinstance(question, s.Store | s.Renew | s.Extend):
            await self._stamps.note(owner, request.time_ms, self.group.now_ms)
        if isinstance(question, s.Claim) and question.receipt is not None:
            await self.shard_store.rediscover(owner, question.shard)
        match question:
            case s.Store(info):
                body = await self.store(request, info, payload)
                self.shard_store.patches.keep_request(signed, info.shard.key)
                return Outcome(body)
            case s.Retrieve():
                return await self.retrieve(owner, question)
            case s.Renew(shards):
                held = [one.key for one in shards if self.shard_store.has(owner, one)]
                self.shard_store.patches.keep_renewal(signed, held)
                return Outcome(self._renew(owner, shards, request.time_ms))
            case s.Extend(shard, receipt):
                if self.shard_store.has(owner, shard):
                    return Outcome(self._renew(owner, (shard,), request.time_ms))
                return Outcome(self.excuse(owner, shard, receipt))
            case s.Release(codings):
                return Outcome(await self._release(signed, codings))
            case s.Discard(codings):
                return Outcome(self.held_back.discard(owner, codings))
            case s.Revive(codings):
                self.held_back.revive(owner, codings)
                return Outcome(s.Done())
            case s.Purge(shards):
                await self.shard_store.release(
                    signed, [one.key for one in shards], self.group.now_ms
                )
                self.held_back.forget_gone(owner, [one.coding for one in shards])
                return Outcome(s.Done())
            case s.ListHistory():
                return _with_payload(*self.held_back.history(owner, question))
            case s.ListShards(start) if signed.identity == READER:
                return await self.listing_for_kit(owner, start)
            case s.ListShards(start):
                return self.listing(owner, start)
            case s.Confirm(shard, receipt):
                if self.shard_store.has(owner, shard):
                    return self.confirmation(owner, shard)
                return Outcome(self.excuse(owner, shard, receipt))
            case s.Ping():
                return Outcome(self.shard_store.tally(owner))

    async def _release(self, signed: Signed, codings: tuple[bytes, ...]) -> s.Body:
        """Delete all of the codings, or none: one release that is on file deletes all it names."""
        owner = signed.signer
        if not self.held_back.may_go(owner, codings):
            return self.held_back.discard(owner, codings)
        if self._may_release(signed):  # else the owner finds the shards at its next audit
            with self._stamps.releasing(owner):
                await self.shard_store.release(signed, codings, self.group.now_ms)
            self.held_back.forget_gone(owner, codings)
        return s.Done()

    async def store(self, request: Request, info: s.StoreInfo, payload: Buffer) -> s.Body:
        """Keep a shard and return the receipt, or return the reason why not."""
        if release := self.shard_store.releases.find(info.owner, info.shard):
            return s.Released(release)
        # Under version 1, one refusal in the log would cost us our quota for a lease.
        is_rationed = self.group.roster.version > 1
        while True:
            if is_rationed and not self._fits_share(info):
                return self._reject(request, info.size)
            if not (
                (excess := self._excess(info.size)) > 0 and self.held_back.drop_expired(excess)
            ):
                break
            await paging.pause(self.host.database)
        if self._excess(info.size) > 0:
            self._reciprocity.note_refusal(self.group.me, info.owner)
            return self._reject(request, info.size)
        try:
            await self.shard_store.put(info, payload, request.time_ms)
        except DiskAway:
            raise
        except OSError as error:
            log.warning("Cannot store a shard of %s: %s", info.owner, error)
            if error.errno in (errno.ENOSPC, errno.EDQUOT):
                self.held_back.drop_expired(info.size)
            self._reciprocity.note_refusal(self.group.me, info.owner)
            return self._reject(request, info.size)
        if release := self.shard_store.releases.find(info.owner, info.shard):
            return s.Released(release)
        if self.held_back.window_ms(info.owner):
            self.host.database.commit()  # its time of arrival is all that tells junk from the past
        return s.Receipt(info.owner, request.time_ms, (info.shard,))

    def _fits_share(self, info: s.StoreInfo) -> bool:
        """Whether the shard fits its owner's share, in bytes and in files.

        Shares keep any one owner from filling this disk.
        """
        roster, me, is_linked = self.group.roster, self.group.me, self.host.network.is_linked
        absent = sum(name != me and not is_linked(name) for name in lenders_of(roster, info.owner))
        most = most_for(roster, me, info.owner, absent)
        is_cluttering = self.shard_store.file_count(info.owner) > most_files(most)
        most -= self._reciprocity.withheld_from(info.owner)
        is_in_default = info.owner in self._reciprocity.defaulters
        if is_in_default or self.shard_store.is_crowded(info.owner, info.shard):
            return False
        return self.shard_store.used[info.owner] + info.size <= most and not is_cluttering

    def _excess(self, size: int) -> int:
        """By how much so many more bytes would pass what we lend."""
        return self.shard_store.used.total() + size - self.group.roster[self.group.me].contribution

    def _reject(self, request: Request, size: int) -> s.Body:
        """Refuse a shard, with the owners' OwnLists as proof if they show that we are full."""
        group = self.group
        oldest_ms = request.time_ms - group.rules.lease_ms
        own_lists = tuple(
            one.own_list
            for name, one in self._ledger.standings.items()
            if name != group.me
            and one.own_list
            and one.own_list.peek(s.OwnList).time_ms >= oldest_ms
        )
        fits = len(encode(s.Full(own_lists))) <= MAX_REPLY_BODY
        is_proven = fits and proves_full(self._ledger.facts(), request, own_lists, size)
        return s.Full(own_lists) if is_proven else s.NoRoom()

    async def retrieve(self, owner: str, question: s.Retrieve) -> Outcome:
        is_checked = not isinstance(question, s.RetrieveUnchecked)
        found = await self.shard_store.get(owner, question.shard, is_checked)
        if found is None:
            return Outcome(self.excuse(owner, question.shard, question.receipt))
        info, payload, hashes = found
        if (number := question.leaf) is None:
            return Outcome(s.Served(info), payload, info.root)
        leaf = merkle.leaf(payload, number)
        proven = s.Proven(info, hashes[number], merkle.path_to(hashes, number))
        return Outcome(proven, leaf, merkle.root_of(len(leaf), [hashes[number]]))

    def excuse(self, owner: str, shard: s.Shard, receipt: Reply | None) -> s.Body:
        """The true reason why we lack a shard. Raises `OSError` if we cannot tell yet."""
        release = self.shard_store.releases.find(owner, shard)
        if release and (receipt is None or self._excuses(release, receipt)):
            return s.Released(release)
        if receipt is None:
            return s.Missing()
        if receipt.answer.identity != self.group.signer.identity:
            return s.Recovering()
        roster, now_ms = self.group.roster, self.group.now_ms
        if binding_until_ms(roster, decode(receipt.body, s.Receipt), now_ms) <= now_ms:
            return s.Expired()
        if not self.group.is_in_step():
            raise OSError(errno.EAGAIN, "This node is catching up, and the lease may be over")
        return s.Lost(self.shard_store.used.total())

    def _excuses(self, release: Signed, receipt: Reply) -> bool:
        """Whether the release answers this receipt for good, whenever its key is retired."""
        group = self.group
        if group.roster.version == 1 or release.identity == READER:
            return True
        soonest_ms = max(group.now_ms, self._ledger.old_stamps_until_ms)
        retired_ms = self._ledger.facts().retirement_ms(release) or soonest_ms
        return decode(receipt.body, s.Receipt).time_ms <= retired_ms

    def _renew(self, owner: str, shards: tuple[s.Shard, ...], time_ms: int) -> s.Receipt:
        held = tuple(shard for shard in shards if self.shard_store.has(owner, shard))
        for shard in held:
            self.shard_store.renew(owner, shard, time_ms)
        self.host.database.commit()
        return s.Receipt(owner, time_ms, held)

    def listing(self, owner: str, start: bytes) -> Outcome:
        return _listing_of(self.shard_store.page(owner, start))

    def confirmation(self, owner: str, shard: s.Shard) -> Outcome:
        """List the one shard. Unlike whole pages, this needs no ration."""
        return _listing_of(self.shard_store.page(owner, shard.key, 1))

    async def listing_for_kit(self, owner: str, start: bytes) -> Outcome:
        return _listing_of(await self.held_back.page_without_trash(owner, start))

    # In the background

    async def watch_disk(self) -> None:
        await upkeep.watch_disk(self.group, self.shard_store, self.held_back)

    async def scrub(self) -> None:
        await upkeep.scrub(self.host, self.group, self.shard_store, self.held_back)
