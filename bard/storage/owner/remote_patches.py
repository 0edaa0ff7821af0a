"""Finds, counts and reads the patches that holders made while this member was away.

What a holder says of its patches is believed only as far as more than f say it, and what they
decode to only if it gives k roots that our own descriptors vouch for.
"""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from itertools import islice

from bard.errors import Malformed, UnknownVersion
from bard.storage import paging
from bard.storage.owner import patch_code
from bard.storage.owner.catalogue import Catalogue, Coding
from bard.storage.owner.coding import DescriptorCipher
from bard.storage.owner.patch_client import Fetched, PatchClient
from bard.storage.owner.storer_client import StorerClient
from bard.storage.records import BATCH, LAST_KEY, StoreInfo

_TABLE = """CREATE TABLE IF NOT EXISTS patch_depths (storer TEXT, coding BLOB, depth INTEGER,
PRIMARY KEY (storer, coding)) WITHOUT ROWID"""


class RemotePatches:
    def __init__(
        self, storer_client: StorerClient, catalogue: Catalogue, descriptor_cipher: DescriptorCipher
    ) -> None:
        self._storer_client = storer_client
        self._client = PatchClient(storer_client)
        self._catalogue = catalogue
        self._descriptor_cipher = descriptor_cipher
        self._db = storer_client.host.database
        self._db.execute(_TABLE)
        # By storer. Its rows count only once it has an entry here: they may be from an earlier run.
        self._deepest: dict[str, int] = {}
        self._sizes: dict[str, int] = {}

    @property
    def _f(self) -> int:
        return self._storer_client.view.roster.rules.f

    async def compare(self, storer: str, find_codings: Callable[[], Iterable[bytes]]) -> None:
        """Learn how deep a storer has patched each of the codings that it holds.

        `find_codings` gives those in order, each once.
        """
        me = self._storer_client.me
        if self._storer_client.view.roster.version == 1:
            return
        if (first := await self._client.holdings(storer, me, ())) is None:
            return
        codings = iter(find_codings() if first.patch_bytes else ())
        after, deepest = b"", 0
        while batch := [*islice(codings, BATCH)]:
            if (page := await self._client.holdings(storer, me, batch)) is None:
                return
            depths = {one.coding: one.depth for one in page.held if one.coding in batch}
            await self._forget(storer, after, batch[-1])
            for coding in filter(depths.__getitem__, depths):
                row = (storer, coding, depths[coding])
                self._db.execute("REPLACE INTO patch_depths VALUES (?, ?, ?)", row)
            after, deepest = batch[-1], max([deepest, *depths.values()])
            await self._catalogue.pause_for(len(batch))
        await self._forget(storer, after, LAST_KEY)
        self._deepest[storer], self._sizes[storer] = deepest, first.patch_bytes

    async def _forget(self, storer: str, after: bytes, last: bytes) -> None:
        query = """DELETE FROM patch_depths WHERE storer = ?1 AND coding IN (SELECT coding
        FROM patch_depths WHERE storer = ?1 AND coding > ?2 AND coding <= ?3 LIMIT ?4)"""
        await paging.change_all(self._db, query, storer, after, last)

    def _depth(self, storer: str, coding: bytes) -> int:
        if not self._deepest.get(storer):
            return 0
        query = "SELECT total(depth) FROM patch_depths WHERE storer = ? AND coding = ?"
        return int(self._db.execute(query, (storer, coding)).fetchone()[0])

    def _believed(self, claims: Iterable[int]) -> int:
        """The most that an honest storer has claimed, for sure."""
        return next(iter(sorted(claims, reverse=True)[self._f :]), 0)

    def sizes(self, room: Callable[[], int]) -> dict[str, int]:
        """The bytes of patches on each storer, cut so that they add up to no more than `room`."""
        claims = {name: size for name, size in self._sizes.items() if self._catalogue.used[name]}
        if most := self._believed(claims.values()):
            most = min(most, max(0, room()) // len(claims))
        return {name: min(size, most) for name, size in claims.items()}

    def greatest_depth(self) -> int:
        """How many holders fewer than k may be enough, for some coding."""
        return self._believed(self._deepest.values())

    def readable_margin(self, margin: int) -> int:
        """A margin of shards, or 0 if it is less and patches may make up for that."""
        return margin if margin >= 0 else min(0, margin + self.greatest_depth())

    def has_any(self, coding: Coding) -> bool:
        return any(self._depth(name, coding.id) for name in self._deepest)

    async def complete_remnants(self, heard: Collection[str] = ()) -> None:
        """Count as stored the remnants that their patches make readable.

        Up to f holders could have kept an object that was deleted. Their word is enough only if
        `heard`, the storers that answer at all, has nobody else.
        """
        for page, has_more in self._catalogue.remnants() if any(self._deepest.values()) else ():
            for coding in page:
                self._complete(coding, heard)
            if has_more:
                await self._catalogue.pause()

    def _complete(self, coding: Coding, heard: Collection[str]) -> None:
        shards = self._catalogue.shards(coding.id)
        places = {one.storer: one.place for one in shards if one.confirmed}
        depths = {name: self._depth(name, coding.id) for name in places}
        is_undisputed = heard and all(name in places for name in heard)
        most = coding.k if is_undisputed else self._believed(depths.values())
        by_place = {places[name]: min(depths[name], most) for name in places}
        if patch_code.is_enough(coding.k, list(by_place.values())):
            self._catalogue.accept(coding.id)

    async def read(self, coding: Coding) -> bytes | None:
        """The object, from its holders' shards and patches. None if they do not give it."""
        client, placed = self._storer_client, self._catalogue.shards(coding.id)
        holders = sorted({one.storer for one in placed})
        names = [one for one in holders if client.is_reachable(one)]
        known = {(one.storer, one.shard) for one in placed}

        async def attempt(answers: Mapping[str, Fetched]) -> bytes | None:
            fetched = [
                one
                for name, one in answers.items()
                if (name, one.head.shard.info.shard) in known
                and self._is_ours(one.head.shard.info, coding)
            ]
            if not fetched:
                return None
            return await client.host.offload(lambda: self._decode(coding, fetched))

        return (await self._client.use_pieces(names, client.me, coding.id, attempt))[0]

    def _decode(self, coding: Coding, fetched: Sequence[Fetched]) -> bytes | None:
        infos = {source.info for one in fetched for source in one.sources}
        vouched = {(one.index, one.root) for one in infos if self._is_ours(one, coding)}
        info, pieces = fetched[0].head.shard.info, [one.piece for one in fetched]
        pieces = [one for one in pieces if len(one.layers[0]) == info.size]
        for data in patch_code.candidates(info, pieces, max(1, self._f)):
            if len(vouched.intersection(enumerate(patch_code.roots_of(data, info)))) >= coding.k:
                return data[: coding.size]
        return None

    def _is_ours(self, info: StoreInfo, coding: Coding) -> bool:
        with suppress(Malformed, UnknownVersion):
            is_same = (info.coding, info.k, info.width) == (coding.id, coding.k, coding.width)
            return is_same and self._descriptor_cipher.open(info) == coding.descriptor
        return False
