"""What a member's objects were at an earlier time, from the times that its storers noted.

An intruder can store anything under any name or id, with any stamp, and discard the rest. It cannot
change when an honest storer received a shard or marked it, so only those times count here.
"""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import chain
from typing import NamedTuple

from bard.storage.owner.coding import Descriptor
from bard.storage.records import StoreInfo

NEVER = 2**62
UNDATED = -NEVER  # an arrival that its storer does not know, and that counts as long ago


class Entry(NamedTuple):
    """One shard on one storer. The first two times are by the kit's wall clock."""

    storer: str
    info: StoreInfo
    descriptor: Descriptor | None  # None if it does not open
    arrived_ms: int
    discarded_ms: int  # `NEVER` if it is not marked
    until_ms: int  # the service time at which its window ends

    @property
    def is_marked(self) -> bool:
        return self.discarded_ms != NEVER


def places(entries: Sequence[Entry]) -> int:
    """How many different shards these are, counting one for each storer as the catalogue does."""
    return min(len({one.info.index for one in entries}), len({one.storer for one in entries}))


@dataclass(eq=False)
class Version:
    """The shards that agree on one coding of one object."""

    descriptor: Descriptor
    coding: bytes
    k: int
    width: int
    entries: list[Entry] = field(default_factory=list)

    def arrived_by(self, time_ms: int) -> list[Entry]:
        return [one for one in self.entries if one.arrived_ms <= time_ms]

    def witnesses(self, time_ms: int) -> int:
        """How many storers had a shard of it by then."""
        return len({one.storer for one in self.arrived_by(time_ms)})

    def support(self, time_ms: int) -> tuple[int, int, int]:
        """A key by which the better attested of two versions sorts last."""
        dated = sum(one.arrived_ms != UNDATED for one in self.arrived_by(time_ms))
        return self.witnesses(time_ms), dated, -min(one.arrived_ms for one in self.entries)

    def discarded_ms(self, f: int) -> int:
        """When it went into the trash, by a time that f storers cannot bring forward."""
        times = {one.storer: one.discarded_ms for one in self.entries}
        return sorted(times.values())[: max(1, f) + 1][-1]

    def stood_at(self, time_ms: int, f: int) -> bool:
        """Whether it was stored then, and not in the trash. No later shard makes that false."""
        holders = len({one.storer for one in self.entries})
        has_arrived = self.witnesses(time_ms) >= max(1, min(f + 1, self.k, holders))
        return has_arrived and time_ms < self.discarded_ms(f)

    def shards_at(self, time_ms: int) -> list[Entry]:
        """The shards to read: the least doubtful, as long as they are enough.

        One that is later or undated may be junk, and so may one of two on the same storer.
        """
        earlier = self.arrived_by(time_ms)
        counts = Counter(one.storer for one in earlier)
        alone = [one for one in earlier if counts[one.storer] == 1]
        dated = [one for one in alone if one.arrived_ms != UNDATED]
        choices = (dated, alone, earlier)
        return next((one for one in choices if places(one) >= self.k), self.entries)

    def margin(self, entries: Sequence[Entry] | None = None) -> int:
        return places(self.entries if entries is None else entries) - self.k


def versions_by_name(histories: Mapping[str, Sequence[Entry]]) -> dict[str, list[Version]]:
    versions: dict[tuple[Descriptor, bytes, int, int], Version] = {}
    for storer in sorted(histories):
        for entry in histories[storer]:
            if entry.descriptor is not None:
                key = (entry.descriptor, entry.info.coding, entry.info.k, entry.info.width)
                versions.setdefault(key, Version(*key)).entries.append(entry)
    by_name = defaultdict(list)
    for version in versions.values():
        by_name[version.descriptor.name].append(version)
    return by_name


def _standing_at(
    versions: Sequence[Version], time_ms: int, f: int, is_covered: bool
) -> list[Version]:
    """Those versions of one name that give its content at that time.

    A repair replaces a coding with a later one. That stands in if the earlier has too few shards
    left, or has left the trash, which it can have only if the undo window does not cover the time.
    """
    stood = [one for one in versions if one.stood_at(time_ms, f)]
    if not stood and not is_covered:
        made = (one for one in versions if one.descriptor.generation <= time_ms)
        stood = [one for one in made if time_ms < one.discarded_ms(f)]
    if not stood:
        return []
    # An object that was still being replaced was the earlier one.
    best = max(
        stood,
        key=lambda one: (one.margin() >= 0, one.witnesses(time_ms) > f, one.descriptor.generation),
    )
    is_whole = best.margin() >= 0
    return [one for one in (stood if is_whole else versions) if one.descriptor == best.descriptor]


def all_standing(
    versions: Mapping[str, Sequence[Version]], time_ms: int, f: int, is_covered: bool
) -> dict[str, list[Version]]:
    """The versions that give each object at that time.

    Of those that claim one coding's id, only that which most storers had by then can be true.
    """
    claims: dict[bytes, Version] = {}
    for version in sorted(chain(*versions.values()), key=lambda one: one.support(time_ms)):
        claims[version.coding] = version
    found = {
        name: _standing_at(
            [one for one in all_ if claims[one.coding] is one], time_ms, f, is_covered
        )
        for name, all_ in sorted(versions.items())
    }
    return {name: standing for name, standing in found.items() if standing}


def by_coding(versions: Iterable[Version]) -> Iterator[list[Entry]]:
    """Yield the shards under each coding's id, whatever they claim to be."""
    entries: dict[bytes, list[Entry]] = defaultdict(list)
    for version in versions:
        entries[version.coding] += version.entries
    yield from entries.values()
