"""Adds up what one other lender lacks of the patches that we keep for one owner.

It takes the lender's word, and tries that on a few codings. What the owner's last OwnList places
on the lender is due even if it denies holding anything.
"""

from random import Random
from typing import NamedTuple

from bard.storage import patch_records as p
from bard.storage.mender.samples import Sample
from bard.storage.owner.patch_client import PatchClient
from bard.storage.records import StoreInfo
from bard.storage.storer.patch_store import PatchStore
from bard.wire.codec import decode
from bard.wire.roster import Rules


class Duty(NamedTuple):
    """What each holder of one coding should keep by now."""

    info: StoreInfo
    is_weak: bool  # so that its shards are needed
    depth: int
    patch_bytes: int

    @property
    def size(self) -> int:
        return self.info.size + self.patch_bytes


class Review:
    def __init__(self, name: str, random: Random) -> None:
        self._name = name
        self._random = random
        self.our_shard_bytes = 0
        self._shard_bytes = 0  # that it claims, of the codings that we hold
        self._denied = self._withheld = 0
        self._unpatched = self._unmade_bytes = 0
        self._claimed = self._made_bytes = 0
        self._drawn: dict[int, tuple[Duty, int]] = {}  # with its index; in proportion to size
        self.has_failed = False  # every challenge

    def add(self, duty: Duty, holding: p.Holding | None, is_withheld: bool) -> None:
        """Count one coding that we hold. `is_withheld` if it kept us from patching that."""
        self.our_shard_bytes += duty.info.size
        self._shard_bytes += duty.info.size * (holding is not None)
        if holding is None:
            self._denied += duty.size * duty.is_weak
        elif is_withheld:
            self._withheld += duty.size
        elif holding.depth < duty.depth:
            self._unpatched += duty.size
            self._unmade_bytes += duty.patch_bytes
        elif duty.depth:
            self._claimed += duty.size
            self._made_bytes += duty.patch_bytes
            for slot in range(p.PROBES):
                if self._random.randrange(self._claimed) < duty.size:
                    self._drawn[slot] = duty, holding.index

    def admitted(self, declared: int, room: int) -> int:
        """The bytes that it lacks by its own word.

        `declared` is what the owner said that it holds, and `room` what the owner's share leaves.
        """
        hidden = max(0, min(declared, self.our_shard_bytes) - self._shard_bytes)
        fitting = max(0, min(room - self._made_bytes, self._unmade_bytes))
        unpatched = self._unpatched * fitting // max(1, self._unmade_bytes)
        return min(self._denied, 2 * hidden) + self._withheld + unpatched

    def is_trickling(self, delay_ms: int, declared: int, rules: Rules) -> bool:
        """Whether it has long kept us waiting, at a pace that outlasts `max_response_time`."""
        is_slow = delay_ms * declared > rules.max_response_time_ms * self.our_shard_bytes
        return is_slow and 2 * delay_ms > rules.audit_period_ms

    async def challenge(self, client: PatchClient, owner: str, patches: PatchStore) -> int:
        """Estimate the bytes that it claims and cannot show."""
        probes, expected = [], []
        for duty, index in self._drawn.values():
            if kept := patches.samples(owner, duty.info.shard.key):
                sample = self._random.choice(decode(kept, tuple[Sample, ...]))
                probes.append(p.Probe(duty.info.coding, sample.lot))
                expected.append(sample.marks[index][: p.MARK_BYTES * (duty.depth + 1)])
        if not probes:
            return 0
        shown = await client.marks(self._name, owner, probes)
        passed = sum(map(bytes.startswith, shown, expected))
        self.has_failed = not passed
        return self._claimed * (len(probes) - passed) // len(probes)
