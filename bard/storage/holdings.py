"""What an owner does about the shards that one storer holds: list, read, renew, release.

Each method that talks raises `Unanswered`, and leaves the catalogue as true as it can.
"""

import logging
from collections.abc import Callable

from bard.errors import Malformed
from bard.storage import records as s
from bard.storage.caller import Caller, Heard, Unanswered
from bard.storage.catalogue import Catalogue, Placed
from bard.storage.coding import Describer
from bard.wire import merkle
from bard.wire.codec import Buffer, decode_any

_LAST_KEY = b"\xff" * 48

log = logging.getLogger(__name__)


class Holdings:
    def __init__(self, caller: Caller, catalogue: Catalogue, describer: Describer) -> None:
        self._caller = caller
        self._catalogue = catalogue
        self._describer = describer
        self.listed: set[str] = set()  # storers whose holdings we have compared since starting
        self.in_flight: set[bytes] = set()  # keys of shards that are being sent
        self.on_loss: Callable[[str], None] = lambda storer: None

    async def read(self, placed: Placed, leaf: int | None = None, insist: bool = False) -> Buffer:
        """The shard or one leaf of it, checked. Empty if the storer no longer has it."""
        receipt = self._catalogue.receipt(placed.storer, placed.shard)
        ask = self._caller.insist if insist else self._caller.ask
        heard = await ask(placed.storer, s.Retrieve(placed.shard, receipt, leaf))
        if isinstance(heard.body, s.Served | s.Proven):
            return heard.payload
        self._write_off(placed, heard.body)
        return b""

    async def challenge(self, placed: Placed) -> bool:
        leaf = self._caller.host.random.randrange(merkle.leaf_count(placed.shard.size))
        return bool(await self.read(placed, leaf, insist=True))

    def _write_off(self, placed: Placed, excuse: s.Body) -> None:
        self._catalogue.drop(placed.storer, placed.shard)
        if isinstance(excuse, s.Released):
            self._catalogue.disown(placed.shard.coding)
        else:
            self.on_loss(placed.storer)

    async def reconcile(self, storer: str) -> None:
        """Adopt what it holds and we do not know of, and ask about what it should hold too."""
        ask = self._caller.insist
        if (await ask(storer, s.Ping())).body != self._catalogue.tally(storer):
            start = b""
            while start <= _LAST_KEY:
                # Read first: a shard that is stored meanwhile is rightly missing from the page.
                settled = {one.shard.key for one in self._settled(storer, start)}
                start = await self._merge(
                    storer, start, await ask(storer, s.ListShards(start)), settled
                )
        self.listed.add(storer)

    def _settled(self, storer: str, start: bytes) -> list[Placed]:
        ours = self._catalogue.between(storer, start, _LAST_KEY, 2 * s.PAGE)
        return [one for one in ours if one.shard.key not in self.in_flight]

    async def _merge(self, storer: str, start: bytes, heard: Heard, settled: set[bytes]) -> bytes:
        """Returns where the next page starts."""
        assert isinstance(heard.body, s.Listing)
        keys = [shard.key for shard in heard.body.shards]
        if keys != sorted(set(keys)) or any(key < start for key in keys):
            raise Unanswered(storer, "lied")
        last = keys[-1] if len(keys) == s.PAGE else _LAST_KEY
        if len(settled) >= s.PAGE:
            last = min(last, max(settled))
        ours = {one.shard: one for one in self._catalogue.between(storer, start, last)}
        try:
            for info in decode_any(heard.payload, list[s.StoreInfo])[: s.PAGE]:
                known = ours.pop(shard := info.shard, None)
                if shard.key <= last and (known is None or not known.confirmed):
                    self._catalogue.adopt(storer, info, self._describer.open(info))
        except Malformed:
            log.warning("%s lists a shard that is not ours.", storer)
            raise Unanswered(storer, "lied") from None
        for placed in ours.values():
            if placed.shard.key in settled:
                await self._ask_about(placed)
        return last + b"\0"

    async def _ask_about(self, placed: Placed) -> None:
        """Against its receipt, the storer must list the shard or say why it cannot."""
        receipt = self._catalogue.receipt(placed.storer, placed.shard)
        if receipt is None:
            self._write_off(placed, s.Missing())
            return
        heard = await self._caller.insist(placed.storer, s.Confirm(placed.shard, receipt))
        if not isinstance(heard.body, s.Listing):
            self._write_off(placed, heard.body)

    async def renew(self, storer: str, leased_before_ms: int) -> None:
        while due := self._catalogue.due_for_renewal(storer, leased_before_ms):
            heard = await self._caller.insist(storer, s.Renew(tuple(one.shard for one in due)))
            assert isinstance(heard.body, s.Receipt)
            self._catalogue.confirm(storer, heard.body.shards, heard.body.time_ms, heard.reply)
            left_out = [one for one in due if one.shard not in heard.body.shards]
            for placed in left_out:
                if await self.challenge(placed):  # it has the shard, and will not sign for it
                    self._write_off(placed, s.Missing())

    async def release(self, storer: str) -> None:
        while due := self._catalogue.to_release(storer):
            self._catalogue.commit()
            codings = tuple(dict.fromkeys(one.shard.coding for one in due))
            await self._caller.insist(storer, s.Release(codings))
            for placed in due:
                self._catalogue.drop(storer, placed.shard)
