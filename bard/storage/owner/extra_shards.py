"""Gives a storer its share although its shards do not count.

Backups and repairs are coded without a storer that fails its challenges, so failing them would keep
its disk free. It gets one shard of each such coding, over and above k + parity.
"""

import asyncio
from functools import cache
from typing import NamedTuple

from bard.errors import BardError
from bard.storage.ledger.shares import shares_of
from bard.storage.owner import coding as codes
from bard.storage.owner.catalogue import Coding, margin
from bard.storage.owner.owner import Owner
from bard.storage.owner.repair import ROOMY, Repairer
from bard.storage.records import StoreInfo
from bard.storage.waiting import monotonic_ms
from bard.witness.records import MAX_PAYLOAD

_LEAST_OFFERS = 8  # in an audit period, to one that refuses them all


class _Offer(NamedTuple):
    info: StoreInfo
    shard: bytes


class ExtraShards:
    """Each storer has its own, so that no repair waits for one that dawdles."""

    def __init__(self, owner: Owner, repairer: Repairer, storer: str) -> None:
        self._owner = owner
        self._catalogue = owner.catalogue
        self._repairer = repairer
        self._storer = storer
        self._group = owner.group
        self._unreadable: set[bytes] = set()
        # Kept until it is taken. Made anew it would be another shard, which counts as held too.
        self._offer: _Offer | None = None
        self._pause_ms = 0  # doubles with each refusal in a row
        self._paused_until_ms = 0

    async def run(self) -> None:
        await self._owner.surveyed()
        while True:
            await asyncio.sleep(self._next_look_s())
            while await self._give_one():
                await self._catalogue.pause()

    def _next_look_s(self) -> float:
        """Soon and at random if it may be owed a shard, or it would know when to drop its link."""
        tick_s = self._group.rules.turn_timeout_ms / 1000
        if self._owner.storer_client.is_counted(self._storer):
            return tick_s
        return tick_s * self._owner.host.random.uniform(0.5, 1.5)

    async def _give_one(self) -> bool:
        """Whether a shard was due, and the storer took it."""
        self._drop_needless_offer()
        if monotonic_ms() < self._paused_until_ms:
            return False
        if self._offer is None and self._is_owed() and (coding := self._next_lacking()):
            self._offer = await self._prepare(coding) if self._fits(coding) else None
            self._drop_needless_offer()
        if self._offer is None or not self._is_owed():
            return False
        (info, shard), rules = self._offer, self._group.rules
        if await self._owner.send_shards([(self._storer, info)], {info.index: shard}, False):
            longest_ms = rules.audit_period_ms // _LEAST_OFFERS
            self._pause_ms = min(max(2 * self._pause_ms, rules.turn_timeout_ms), longest_ms)
            self._paused_until_ms = monotonic_ms() + self._pause_ms
            return False
        self._catalogue.commit()
        self._offer, self._pause_ms = None, 0
        return True

    def _drop_needless_offer(self) -> None:
        """Its coding may be given up, or the storer may have taken it when it was pursued."""
        if self._offer is None:
            return
        catalogue, storer, shard = self._catalogue, self._storer, self._offer.info.shard
        coding = catalogue.coding(shard.coding)
        if coding is None or coding.state != "stored":
            self._offer = None
        elif catalogue.receipt(storer, shard):  # a mere listing does not bind it
            self._offer, self._pause_ms, self._paused_until_ms = None, 0, 0
        elif self._is_among(coding.holders) and not catalogue.is_wanted(storer, shard):
            self._offer = None  # it has another shard of this coding

    def _is_owed(self) -> bool:
        """Whether repairs leave it out for doubt alone."""
        owner, storer = self._owner, self._storer
        if not owner.storer_client.is_doubted(storer) or self._repairer.is_taker(storer):
            self._unreadable.clear()
            return False
        return storer in owner.candidates() and self._group.holds_seat()

    def _is_among(self, holders: str) -> bool:
        return margin(1, holders, self._storer.__eq__) >= 0

    def _next_lacking(self) -> Coding | None:
        """A coding of which it holds nothing, and that we can hope to read."""
        is_available = cache(self._owner.storer_client.is_available)
        for one in self._catalogue.health():
            if not self._is_among(one.holders) and margin(one.k, one.holders, is_available) >= 0:
                for coding in self._catalogue.stored_in(one, len(self._unreadable) + 1):
                    if coding.id not in self._unreadable:
                        return coding
        return None

    def _fits(self, coding: Coding) -> bool:
        """Whether a shard fits our share, and leaves room in the quota for backups and widening."""
        owner, catalogue, storer = self._owner, self._catalogue, self._storer
        size = min(codes.coded_size(coding.size, coding.k, 1), MAX_PAYLOAD)  # junk may claim more
        # It is sent no release while it fails a challenge.
        held = catalogue.used[storer] + catalogue.releasing_size(storer)
        share = shares_of(self._group.roster, storer).get(self._group.me, 0)
        is_roomy = owner.used() + size < ROOMY * owner.quota()
        return is_roomy and held + catalogue.kept_size(storer) + size <= share

    async def _prepare(self, coding: Coding) -> _Offer | None:
        """Make a shard that nobody has, or else a copy."""
        try:
            data = await self._owner.read(coding)
        except BardError:
            self._unreadable.add(coding.id)
            return None
        placed = self._catalogue.shards(coding.id)
        taken = {one.place for one in placed if one.storer != self._storer}
        place = min(range(coding.width), key=taken.__contains__)
        shard = codes.split(data, coding.k, coding.width)[place]
        info = self._owner.descriptor_cipher.describe(
            coding.descriptor, coding.id, place, coding.k, coding.width, shard
        )
        return _Offer(info, shard)
