"""Misbehaviour as a storer, an owner or an auditor."""

import asyncio
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice

from bard.errors import BardError
from bard.net.transport import Parcel
from bard.storage import records as s
from bard.storage.auditor import Auditor
from bard.storage.owner import Owner
from bard.storage.shelf import shard_path
from bard.storage.storer import Outcome, Storer
from bard.wire import merkle
from bard.wire.codec import Buffer, encode
from bard.wire.signed import Signed
from bard.witness.records import Request

_IGNORE_S = 30


class Corrupter(Storer):
    async def retrieve(self, owner: str, question: s.Retrieve) -> Outcome:
        outcome = await super().retrieve(owner, question)
        if not outcome.payload:
            return outcome
        altered = bytes(outcome.payload[:-1]) + bytes([outcome.payload[-1] ^ 1])
        return Outcome(outcome.body, altered, merkle.root(altered))


class Discarder(Storer):
    def wants_to_keep(self, info: s.StoreInfo) -> bool:
        return False

    async def store(self, request: Request, info: s.StoreInfo, payload: Buffer) -> s.Body:
        body = await super().store(request, info, payload)
        if not self.wants_to_keep(info):
            self.host.files.delete(shard_path(info.owner, info.shard.key))
        return body


class Omitter(Storer):
    """It leaves each owner's first shard and half of the rest out of its lists and its tally."""

    def _admitted(self, owner: str, start: bytes) -> Iterator[s.StoreInfo]:
        first = self.shelf.page(owner, b"")[:1]
        while page := self.shelf.page(owner, start):
            yield from (info for info in page if info not in first and info.shard.hash[-1] % 2)
            start = page[-1].shard.key + b"\0"

    def listing(self, owner: str, start: bytes) -> Outcome:
        infos = list(islice(self._admitted(owner, start), s.PAGE))
        payload = encode(infos)
        return Outcome(s.Listing(tuple(one.shard for one in infos)), payload, merkle.root(payload))

    async def answer(
        self, signed: Signed, request: Request, question: s.Question, payload: Buffer
    ) -> Outcome:
        if not isinstance(question, s.Ping):
            return await super().answer(signed, request, question, payload)
        shards = [info.shard for info in self._admitted(signed.signer, b"")]
        size, marks = sum(one.size for one in shards), sum(map(s.mark_of, shards))
        return Outcome(s.Tally(len(shards), size, marks))


class Stonewaller(Storer):
    async def on_ask(self, signed: Signed, payload: Buffer) -> Parcel:
        await asyncio.sleep(_IGNORE_S)
        return Parcel(b"")

    async def answer_cases(self) -> None:
        await asyncio.Event().wait()


class SlowPathOnly(Storer):
    async def on_ask(self, signed: Signed, payload: Buffer) -> Parcel:
        return Parcel(b"")


class FalselyFull(Storer):
    async def store(self, request: Request, info: s.StoreInfo, payload: Buffer) -> s.Body:
        return s.Full(())


class Hoarder(Owner):
    def check_quota(self, size: int, headroom: bool) -> None:
        """It has none, as it sees things."""


class Concealer(Auditor):
    def sizes(self) -> tuple[int, ...]:
        return (0,) * len(self.group.roster.members)

    async def challenge_storers(self) -> None:
        if not self.owner.used():
            with suppress(BardError):  # so that it has something to hide without a backup
                await self.owner.put("hoard", self.owner.host.random.randbytes(4096))
        await super().challenge_storers()


class AuditSkipper(Auditor):
    def is_due(self) -> bool:
        return False
