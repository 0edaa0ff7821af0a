"""Lists, reads, renews and releases the shards that a storer holds for this member.

Each method that talks raises `Unanswered`, and leaves the catalogue as true as it can.
"""

import logging
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import suppress

from bard.errors import Malformed
from bard.storage import records as s
from bard.storage.owner.catalogue import Catalogue, PlacedShard
from bard.storage.owner.coding import Descriptor, DescriptorCipher
from bard.storage.owner.foreign_shards import CountForeign, ForeignShards
from bard.storage.owner.storer_client import CheckedReply, StorerClient, Unanswered
from bard.wire import merkle
from bard.wire.codec import Buffer, decode_any

HistoryPage = tuple[s.History, list[tuple[s.Dated, Descriptor | None]]]

log = logging.getLogger(__name__)


class RemoteShards:
    def __init__(
        self,
        storer_client: StorerClient,
        catalogue: Catalogue,
        descriptor_cipher: DescriptorCipher,
        on_loss: Callable[[str], None],
    ) -> None:
        self._storer_client = storer_client
        self._catalogue = catalogue
        self._descriptor_cipher = descriptor_cipher
        self.listed: set[str] = set()  # storers whose holdings we have compared since starting
        self.in_flight: set[bytes] = set()  # keys of shards that are being sent
        self._on_loss = on_loss
        self.foreign = ForeignShards(storer_client)

    async def read(
        self, placed: PlacedShard, leaf: int | None = None, escalate: bool = False
    ) -> Buffer:
        """Fetch the shard or one leaf of it, checked. Empty if the storer no longer has it."""
        return await self._retrieve(
            placed,
            leaf,
            self._storer_client.request_or_escalate if escalate else self._storer_client.request,
        )

    async def read_unchecked(self, placed: PlacedShard) -> Buffer:
        """Fetch what the storer says is the shard. Empty if it no longer has it."""
        return await self._retrieve(placed, None, self._storer_client.request, s.RetrieveUnchecked)

    async def challenge(self, placed: PlacedShard) -> bool:
        """Whether the storer can show a random leaf of the shard."""
        return bool(await self.read(placed, self.draw_leaf(placed), escalate=True))

    def draw_leaf(self, placed: PlacedShard) -> int:
        return self._storer_client.host.random.randrange(merkle.leaf_count(placed.shard.size))

    async def challenge_patiently(self, placed: PlacedShard, leaf: int) -> bool:
        return bool(await self._retrieve(placed, leaf, self._storer_client.request_patiently))

    async def _retrieve(
        self,
        placed: PlacedShard,
        leaf: int | None,
        ask: Callable[[str, s.Question], Awaitable[CheckedReply]],
        kind: type[s.Retrieve] = s.Retrieve,
    ) -> Buffer:
        receipt = self._catalogue.receipt(placed.storer, placed.shard)
        checked = await ask(placed.storer, kind(placed.shard, receipt, leaf))
        if isinstance(checked.body, s.Served | s.Proven):
            return checked.payload
        self._write_off(placed, checked.body)
        return b""

    def _write_off(self, placed: PlacedShard, excuse: s.Body) -> None:
        """Drop a shard from the catalogue, for which its storer has given a true excuse."""
        was_wanted = self._catalogue.is_wanted(placed.storer, placed.shard)
        self._catalogue.drop(placed.storer, placed.shard)
        if isinstance(excuse, s.Released):
            self._catalogue.disown(placed.shard.coding)
        elif was_wanted or not isinstance(excuse, s.Missing):  # else it was never due to hold it
            self._on_loss(placed.storer)

    async def reconcile(self, storer: str) -> None:
        """Adopt what it holds and we do not know of, and ask about what it should hold too."""
        ask = self._storer_client.request_patiently
        if (await ask(storer, s.Ping())).body != self._catalogue.tally(storer):
            start, count_foreign = b"", self.foreign.counter(storer)
            while start <= s.LAST_KEY:
                # Read first: a shard that is stored meanwhile is rightly missing from the page.
                settled = {one.shard.key for one in self._settled(storer, start)}
                checked = await ask(storer, s.ListShards(start))
                start = await self._merge(storer, start, checked, settled, count_foreign)

    def _settled(self, storer: str, start: bytes) -> list[PlacedShard]:
        ours = self._catalogue.between(storer, start, s.LAST_KEY, 2 * s.PAGE)
        return [one for one in ours if one.shard.key not in self.in_flight]

    async def _merge(
        self,
        storer: str,
        start: bytes,
        checked: CheckedReply,
        settled: set[bytes],
        count_foreign: CountForeign,
    ) -> bytes:
        """Compare one page of a listing with the catalogue. Returns where the next page starts."""
        assert isinstance(checked.body, s.Listing)
        await self._catalogue.pause_for(len(checked.body.shards) + len(settled))
        keys = [shard.key for shard in checked.body.shards]
        if keys != sorted(set(keys)) or any(key < start for key in keys):
            raise Unanswered(storer, "lied")
        last = keys[-1] if len(keys) == s.PAGE else s.LAST_KEY
        if len(settled) >= s.PAGE:
            last = min(last, max(settled))
        ours = {one.shard: one for one in self._catalogue.between(storer, start, last)}
        try:
            infos = decode_any(checked.payload, list[s.StoreInfo])
            if tuple(info.shard for info in infos) != checked.body.shards:
                raise Malformed("The infos are not those of the listed shards.")
            adopted = 0
            for info in infos:
                known = ours.pop(shard := info.shard, None)
                if shard.key <= last and (known is None or not known.confirmed):
                    if adopted == s.BATCH:  # each changes a page of several indexes
                        await self._catalogue.pause()
                    if descriptor := self._open(info, count_foreign):
                        self._catalogue.adopt(storer, info, descriptor)
                    adopted += 1
        except Malformed:
            log.warning("%s gives a list that cannot be true.", storer)
            raise Unanswered(storer, "lied") from None
        for placed in ours.values():
            if placed.shard.key in settled:
                await self._ask_about(placed)
        return last + b"\0"

    def _open(self, info: s.StoreInfo, count_foreign: CountForeign) -> Descriptor | None:
        """A listed shard's descriptor, or None for one that we cannot have made."""
        with suppress(Malformed):
            return self._descriptor_cipher.open(info)
        count_foreign()
        return None

    async def _ask_about(self, placed: PlacedShard) -> None:
        """Show the storer its receipt for a shard that it did not list.

        It must list it, or say why it cannot.
        """
        receipt = self._catalogue.receipt(placed.storer, placed.shard)
        if receipt is None:
            self._write_off(placed, s.Missing())
            return
        checked = await self._storer_client.request_patiently(
            placed.storer, s.Confirm(placed.shard, receipt)
        )
        if not isinstance(checked.body, s.Listing):
            self._write_off(placed, checked.body)

    async def renew(self, storer: str, leased_before_ms: int) -> None:
        while due := self._catalogue.due_for_renewal(storer, leased_before_ms):
            checked = await self._storer_client.request_patiently(
                storer, s.Renew(tuple(one.shard for one in due))
            )
            assert isinstance(checked.body, s.Receipt)
            await self._catalogue.pause_for(len(due))
            self._catalogue.confirm(
                storer, checked.body.shards, checked.body.time_ms, checked.reply
            )
            for placed in [one for one in due if one.shard not in checked.body.shards]:
                await self._extend(placed)

    async def _extend(self, placed: PlacedShard) -> None:
        """Hold a storer to its receipt for a shard that it left out of a renewal."""
        storer, storer_client = placed.storer, self._storer_client
        receipt = self._catalogue.receipt(storer, placed.shard)
        if receipt is None:
            self._write_off(placed, s.Missing())
        elif storer_client.view.roster.version == 1:
            if await self.challenge_patiently(placed, self.draw_leaf(placed)):
                raise Unanswered(storer, "invalid")  # the receipt still binds it, so we keep that
        else:
            checked = await storer_client.request_patiently(storer, s.Extend(placed.shard, receipt))
            if isinstance(checked.body, s.Receipt):
                self._catalogue.confirm(
                    storer, checked.body.shards, checked.body.time_ms, checked.reply
                )
            else:
                self._write_off(placed, checked.body)

    async def release(
        self, storer: str, latest_ms: int, may_go_on: Callable[[], bool] = lambda: True
    ) -> None:
        """Send the releases that are due. What it keeps is asked for again, by `latest_ms`."""
        await self._catalogue.resume_releases(storer, self._storer_client.view.now_ms)
        while may_go_on() and (due := self._catalogue.to_release(storer)):
            self._catalogue.commit()
            codings = tuple(dict.fromkeys(one.shard.coding for one in due))
            body = (await self._storer_client.request_patiently(storer, s.Release(codings))).body
            await self._catalogue.pause_for(len(due))
            for placed in due:
                if isinstance(body, s.Kept):
                    until_ms = min(body.until_ms, latest_ms)
                    self._catalogue.postpone_release(storer, placed.shard, until_ms)
                else:
                    self._catalogue.drop(storer, placed.shard)

    async def history(self, storer: str, only_trash: bool) -> AsyncIterator[HistoryPage]:
        """Yield the pages of its history."""
        start, is_last, count_foreign = b"", False, self.foreign.counter(storer)
        while not is_last:
            history, page = await self.history_page(storer, start, only_trash, count_foreign)
            yield history, page
            is_last = len(page) < s.PAGE
            start = page[-1][0].info.shard.key + b"\0" if page else b""

    async def history_page(
        self, storer: str, start: bytes, only_trash: bool, count_foreign: CountForeign | None = None
    ) -> HistoryPage:
        count_foreign = count_foreign or self.foreign.counter(storer)
        question = s.ListHistory(start, only_trash)
        checked = await self._storer_client.request_patiently(storer, question)
        assert isinstance(checked.body, s.History)
        try:
            page = decode_any(checked.payload, list[s.Dated])
            keys = [one.info.shard.key for one in page]
            if len(keys) > s.PAGE or keys != sorted(set(keys)) or any(key < start for key in keys):
                raise Malformed("The page is too long, or out of order.")
            return checked.body, [(one, self._open(one.info, count_foreign)) for one in page]
        except Malformed:
            raise Unanswered(storer, "lied") from None
