"""Gives a storer its share although its shards do not count.

Backups and repairs are coded without a storer that fails its challenges, so failing them would keep
its disk free. It gets one shard of each such coding, over and above k + parity.
"""

import asyncio

from bard.errors import BardError
from bard.storage.ledger.shares import shares_of
from bard.storage.owner import coding as codes
from bard.storage.owner.catalogue import Coding, margin
from bard.storage.owner.owner import Owner
from bard.storage.owner.repair import ROOMY, Repairer

_LEAST_OFFERS = 8  # in an audit period, to one that refuses them all


class ExtraShards:
    """Each storer has its own, so that no repair waits for one that dawdles."""

    def __init__(self, owner: Owner, repairer: Repairer, storer: str) -> None:
        self._owner = owner
        self._catalogue = owner.catalogue
        self._repairer = repairer
        self._storer = storer
        self._group = owner.group
        self._unreadable: set[bytes] = set()
        self._pause_ms = 0  # doubles with each refusal in a row

    async def run(self) -> None:
        await self._owner.surveyed()
        while True:
            await asyncio.sleep(self._group.rules.turn_timeout_ms / 1000)
            while self._is_owed() and (coding := self._next_lacking()):
                if not self._fits(coding) or not await self._give(coding):
                    break
                await self._catalogue.pause()

    def _is_owed(self) -> bool:
        """Whether repairs leave it out for doubt alone."""
        owner, storer = self._owner, self._storer
        if not owner.storer_client.is_doubted(storer) or self._repairer.is_taker(storer):
            self._unreadable.clear()
            return False
        return storer in owner.candidates() and self._group.holds_seat()

    def _next_lacking(self) -> Coding | None:
        """A coding of which it holds nothing, and that we can hope to read."""
        for group in self._catalogue.health():
            is_held = margin(1, group.holders, self._storer.__eq__) >= 0
            spare = margin(group.k, group.holders, self._owner.storer_client.is_available)
            if not is_held and spare >= 0:
                for coding in self._catalogue.stored_in(group, len(self._unreadable) + 1):
                    if coding.id not in self._unreadable:
                        return coding
        return None

    def _fits(self, coding: Coding) -> bool:
        """Whether a shard fits our share, and leaves room in the quota for backups and widening."""
        owner, catalogue, storer = self._owner, self._catalogue, self._storer
        size = codes.coded_size(coding.size, coding.k, 1)
        # It is sent no release while it fails a challenge.
        held = catalogue.used[storer] + catalogue.releasing_size(storer)
        share = shares_of(self._group.roster, storer).get(self._group.me, 0)
        is_roomy = owner.used() + size < ROOMY * owner.quota()
        return is_roomy and held + catalogue.kept_size(storer) + size <= share

    async def _give(self, coding: Coding) -> bool:
        """Offer it a shard that nobody has, or else a copy, for as long as that is due."""
        owner, rules = self._owner, self._group.rules
        try:
            shards = codes.split(await owner.read(coding), coding.k, coding.width)
        except BardError:
            self._unreadable.add(coding.id)
            return False
        placed = self._catalogue.shards(coding.id)
        taken = {one.place for one in placed if one.storer != self._storer}
        place = min(range(coding.width), key=taken.__contains__)
        info = owner.descriptor_cipher.describe(
            coding.descriptor, coding.id, place, coding.k, coding.width, shards[place]
        )
        while self._is_owed() and self._catalogue.coding(coding.id) == coding:
            if not await owner.send_shards([(self._storer, info)], shards, escalate=False):
                self._catalogue.commit()
                self._pause_ms = 0
                return True
            longest_ms = rules.audit_period_ms // _LEAST_OFFERS
            self._pause_ms = min(max(2 * self._pause_ms, rules.turn_timeout_ms), longest_ms)
            await asyncio.sleep(self._pause_ms / 1000)
        return False
