"""Misbehaviour as a storer, an owner or an auditor."""

import asyncio
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice

from bard.errors import BardError
from bard.net.transport import Parcel
from bard.storage import records as s
from bard.storage.owner.auditor import Auditor
from bard.storage.owner.owner import Owner
from bard.storage.storer.shard_store import shard_path
from bard.storage.storer.storer import Outcome, Refusal, Storer
from bard.wire import merkle
from bard.wire.codec import Buffer, encode
from bard.wire.roster import READER
from bard.wire.signed import Signed
from bard.witness.records import Request

_IGNORE_S = 30


class CorruptingStorer(Storer):
    """Flips one bit of each shard that it serves."""

    async def retrieve(self, owner: str, question: s.Retrieve) -> Outcome:
        outcome = await super().retrieve(owner, question)
        if not outcome.payload:
            return outcome
        altered = bytes(outcome.payload[:-1]) + bytes([outcome.payload[-1] ^ 1])
        return Outcome(outcome.body, altered, merkle.root(altered))


class DiscardingStorer(Storer):
    """Signs a receipt for each shard, and deletes those that `wants_to_keep` turns down: all."""

    def wants_to_keep(self, info: s.StoreInfo) -> bool:
        return False

    async def store(self, request: Request, info: s.StoreInfo, payload: Buffer) -> s.Body:
        body = await super().store(request, info, payload)
        if not self.wants_to_keep(info):
            self.host.files.delete(shard_path(info.owner, info.shard.key))
        return body


class ChallengeRefusingStorer(DiscardingStorer):
    """Keeps nothing, and declines every question that would show it, with an unsigned reason."""

    def check_rights(self, signed: Signed, request: Request, question: s.Question) -> None:
        if isinstance(question, s.Claim):
            raise Refusal("no-seat")
        super().check_rights(signed, request, question)

    async def scrub(self) -> None:
        await asyncio.Event().wait()


class RenewalSkippingStorer(Storer):
    """Leaves every shard out of its renewals, to be rid of it when the lease ends."""

    async def answer(
        self, signed: Signed, request: Request, question: s.Question, payload: Buffer
    ) -> Outcome:
        if isinstance(question, s.Renew | s.Extend):
            return Outcome(s.Receipt(signed.signer, request.time_ms, ()))
        return await super().answer(signed, request, question, payload)


class KitDeceivingStorer(Storer):
    """Lists an owner's shards to the owner's node, and none to its recovery kit."""

    async def answer(
        self, signed: Signed, request: Request, question: s.Question, payload: Buffer
    ) -> Outcome:
        if signed.identity == READER and isinstance(question, s.ListShards):
            return self.listing("", b"")
        return await super().answer(signed, request, question, payload)


class ShardOmittingStorer(Storer):
    """Leaves each owner's first shard, and half of the rest, out of its lists and its tally."""

    def _admitted(self, owner: str, start: bytes) -> Iterator[s.StoreInfo]:
        """The shards that it admits to holding, from the key `start` on."""
        first = self.shard_store.page(owner, b"")[:1]
        while page := self.shard_store.page(owner, start):
            yield from (info for info in page if info not in first and info.shard.hash[-1] % 2)
            start = page[-1].shard.key + b"\0"

    def listing(self, owner: str, start: bytes) -> Outcome:
        infos = list(islice(self._admitted(owner, start), s.PAGE))
        payload = encode(infos)
        return Outcome(s.Listing(tuple(one.shard for one in infos)), payload, merkle.root(payload))

    def confirmation(self, owner: str, shard: s.Shard) -> Outcome:
        return self.listing(owner, shard.key)

    async def listing_for_kit(self, owner: str, start: bytes) -> Outcome:
        return self.listing(owner, start)

    async def answer(
        self, signed: Signed, request: Request, question: s.Question, payload: Buffer
    ) -> Outcome:
        if not isinstance(question, s.Ping):
            return await super().answer(signed, request, question, payload)
        shards = [info.shard for info in self._admitted(signed.signer, b"")]
        size, marks = sum(one.size for one in shards), sum(map(s.mark_of, shards))
        return Outcome(s.Tally(len(shards), size, marks))


class UnresponsiveStorer(Storer):
    """Answers no request, whether it comes directly or through the witness."""

    async def on_ask(self, signed: Signed, payload: Buffer) -> Parcel:
        await asyncio.sleep(_IGNORE_S)
        return Parcel(b"")

    async def answer_cases(self) -> None:
        await asyncio.Event().wait()


class SlowPathOnlyStorer(Storer):
    """Ignores direct requests, and answers only those that come through the witness."""

    async def on_ask(self, signed: Signed, payload: Buffer) -> Parcel:
        return Parcel(b"")


class FalselyFullStorer(Storer):
    """Refuses every shard by claiming to be full, with an empty proof."""

    async def store(self, request: Request, info: s.StoreInfo, payload: Buffer) -> s.Body:
        return s.Full(())


class QuotaIgnoringOwner(Owner):
    """Stores without regard to its quota."""

    def check_quota(self, size: int, headroom: bool) -> None:
        """Let every size pass."""


class NothingDeclaringAuditor(Auditor):
    """Declares that it stores nothing, whatever it stores."""

    def sizes(self) -> tuple[int, ...]:
        return (0,) * len(self.group.roster.members)

    async def challenge_storers(self) -> None:
        if not self.owner.used():
            with suppress(BardError):  # so that it has something to hide without a backup
                await self.owner.put("hoard", self.owner.host.random.randbytes(4096))
        await super().challenge_storers()


class AuditSkippingAuditor(Auditor):
    """Never does its periodic work."""

    def is_due(self) -> bool:
        return False
