"""Valid requests and commands, in amounts that are meant to harm."""

import asyncio
from contextlib import suppress

from msgspec.structs import replace

from bard.rsm import messages as m
from bard.rsm.catchup.flow import LARGEST_PART
from bard.rsm.records import MAX_BATCH_BYTES, Batch
from bard.rsm.replica import Replica
from bard.storage import records as s
from bard.storage.ledger.membership import Update
from bard.storage.owner.auditor import Auditor
from bard.storage.owner.coding import Descriptor
from bard.storage.owner.owner import Owner
from bard.storage.owner.storer_client import Unanswered
from bard.wire.codec import NO_HASH, encode
from bard.witness.records import Bind

_LARGEST_JUNK = 4 << 20
_SMALLEST_JUNK = 1 << 10


class RosterBloatingReplica(Replica):
    """Changes the roster in each turn, beside as many binds as fit, and asks for all history."""

    def make_batch(self, now_ms: int, wall_ms: int) -> Batch:
        batch, me = super().make_batch(now_ms, wall_ms), self.log.state.next_roster[self.me]
        update, bind = encode(Update(me.address, me.contribution ^ 1)), encode(Bind(NO_HASH))
        room = MAX_BATCH_BYTES - len(encode(batch)) - len(update) - 16
        for peer in self.peers():
            self.send(peer, m.Fetch(max(0, self.log.height - 32), LARGEST_PART))
            self.send(peer, m.Status(m.Position(self.log.height, 0, 0), resend=False))
        binds = [bind] * (room // (len(bind) + 2))
        return replace(batch, commands=(*batch.commands, update, *binds))


class JunkStoringOwner(Owner):
    """Stores junk shards that it keeps out of its catalogue, and so never declares."""

    async def survey(self, storer: str) -> None:
        """Skip the storer's list, which would bring the junk into the catalogue."""
        self.mark_tried(storer)

    def junk(self, size: int) -> tuple[s.Store, bytes]:
        """Make a valid request to store `size` zero bytes, and return it with that shard."""
        shard, coding = bytes(size), self.host.random.randbytes(16)
        return s.Store(
            self.descriptor_cipher.describe(Descriptor("junk", size, 1), coding, 0, 1, 2, shard)
        ), shard

    async def fill(self, storer: str) -> list[bytes]:
        """Store junk until the storer refuses even a small shard. Returns the codings stored."""
        codings, size = [], _LARGEST_JUNK
        while size >= _SMALLEST_JUNK:
            store, shard = self.junk(size)
            with suppress(Unanswered):
                if isinstance(
                    (await self.storer_client.request_once(storer, store, shard)).body, s.Receipt
                ):
                    codings.append(store.info.coding)
                    continue
            size //= 4
        return codings

    async def stage_refusal(self, storer: str) -> None:
        """Fill a storer, have it refuse a shard in the log, and leave no trace on its disk."""
        codings = await self.fill(storer)
        with suppress(Unanswered):
            await self.storer_client._escalate(storer, *self.junk(2 * _SMALLEST_JUNK))
        for start in range(0, len(codings), s.BATCH):
            with suppress(Unanswered):
                await self.storer_client.request_once(
                    storer, s.Release(tuple(codings[start : start + s.BATCH]))
                )


class StorerFillingAuditor(Auditor):
    """Has its `JunkStoringOwner` fill every storer, once per audit period."""

    async def misuse_storers(self, owner: JunkStoringOwner) -> None:
        for storer in owner.candidates():
            await owner.fill(storer)

    async def run(self) -> None:
        assert isinstance(self.owner, JunkStoringOwner)
        group = self.group
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(super().run())
            while True:
                await group.advanced.until(lambda: group.is_in_step() and group.holds_seat())
                await self.misuse_storers(self.owner)
                await asyncio.sleep(group.rules.audit_period_ms / 1000)


class RefusalStagingAuditor(StorerFillingAuditor):
    """Makes one storer refuse a shard in the log, once per audit period, so that it looks full."""

    async def misuse_storers(self, owner: JunkStoringOwner) -> None:
        for storer in owner.candidates()[:1]:
            await owner.stage_refusal(storer)
