"""What only a kit can do with the trash: bring back an earlier state, or empty it early.

Both change marks and move no data, so they need no seat, no node and no room in the quota.
"""

import asyncio
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import cache
from itertools import chain

from bard.errors import BardError
from bard.storage import records as s
from bard.storage.owner import coding as codes
from bard.storage.owner.history import UNDATED, Entry, Version, by_coding
from bard.storage.owner.past_reader import PastReader
from bard.storage.owner.storer_client import Unanswered
from bard.storage.owner.stragglers import await_most
from bard.storage.owner.trash import Discarded, is_agreed


@dataclass
class Plan:
    """The shards to change, and the objects that this is for."""

    revive: list[Entry] = field(default_factory=list)
    discard: list[Entry] = field(default_factory=list)
    purge: list[Entry] = field(default_factory=list)
    brought_back: list[str] = field(default_factory=list)
    discarded: list[str] = field(default_factory=list)  # because they are newer
    unchecked: list[str] = field(default_factory=list)  # they have changed, and cannot be read
    overfull: list[str] = field(default_factory=list)  # storers with more junk than one plan takes


async def plan_undo(reader: PastReader, discards_newer: bool) -> Plan:
    """Plan to make each object of the reader's time what it was then."""
    await reader.list("")
    plan, versions = Plan(), reader.versions
    standing = reader.standing
    shards = {one[0].info.coding: one for one in by_coding(chain(*versions.values()))}
    for name in sorted(versions):
        if stood := standing.get(name):
            await _plan_object(reader, plan, stood, versions[name], shards)
        elif discards_newer and (live := _unmarked(one.entries for one in versions[name])):
            plan.discard += live
            plan.discarded.append(name)
    plan.purge += reader.foreign()
    plan.overfull = sorted(reader.overfull)
    # A mark covers a coding's id, so junk under an id that stays can only be purged.
    staying = {one.coding for stood in standing.values() for one in stood}
    plan.discard = [one for one in plan.discard if one.info.coding not in staying]
    return plan


def _unmarked(groups: Iterable[Sequence[Entry]]) -> list[Entry]:
    return [one for one in chain(*groups) if not one.is_marked]


async def _plan_object(
    reader: PastReader,
    plan: Plan,
    stood: Sequence[Version],
    versions: Sequence[Version],
    shards: dict[bytes, list[Entry]],
) -> None:
    """Plan for one object: revive what it was, and put aside whatever is not the same."""
    time_ms, name = reader.time_ms, stood[0].descriptor.name
    best = max(stood, key=lambda one: one.margin(one.shards_at(time_ms)))
    trusted = best.shards_at(time_ms)
    if best.margin(trusted) + len(reader.unheard()) < 0:
        return  # a remnant, then as now
    marked = [one for one in shards[best.coding] if one.is_marked]
    rivals = [one for one in versions if one.coding != best.coding and _unmarked([one.entries])]
    later = [one for one in shards[best.coding] if one not in trusted]
    plan.revive += (
        marked  # even beside a true copy, whose holders and lease are an intruder's choice
    )
    is_changed = bool(marked)
    # What only stands in for a version that has gone is no ground to take anything away.
    if (rivals or later) and best.stood_at(time_ms, reader.f):
        try:
            is_true = _checker(best, await reader.get(name))
        except BardError:
            plan.unchecked.append(name)
        else:
            copies = [one for one in rivals if all(map(is_true, shards[one.coding]))]
            junk = _unmarked(shards[one.coding] for one in rivals if one not in copies)
            plan.discard += junk
            plan.purge += (
                one for one in later if not (UNDATED < one.arrived_ms <= time_ms or is_true(one))
            )
            is_repaired = any(one.margin(_unmarked([one.entries])) >= 0 for one in copies)
            is_changed = bool(junk or (marked and not is_repaired))
    if is_changed:
        plan.brought_back.append(name)


def _checker(version: Version, data: bytes) -> Callable[[Entry], bool]:
    """Make a test of whether a shard is a true one of this object. No junk is ever decoded."""

    @cache
    def roots(k: int, width: int) -> list[set[bytes]]:
        return codes.true_roots(data, k, width)

    def is_true(entry: Entry) -> bool:
        info = entry.info
        is_same = entry.descriptor == version.descriptor
        return is_same and info.root in roots(info.k, info.width)[info.index]

    return is_true


async def in_trash(reader: PastReader) -> list[list[Entry]]:
    """The shards of each coding that its holders agree is in the trash."""
    await reader.list("")
    found, unheard = [], len(reader.unheard())
    for entries in by_coding(chain(*reader.versions.values())):
        marked = {one.storer for one in entries if one.is_marked}
        if is_agreed(len(marked), len({one.storer for one in entries}) + unheard, reader.f):
            found.append(entries)
    return found


def describe(entries: Sequence[Entry], f: int) -> Discarded:
    """Sum up the shards of one coding in the trash."""
    marks = [(one.discarded_ms, one.until_ms) for one in entries if one.is_marked]
    wall_ms, until_ms = (sorted(times)[-f - 1 :][0] for times in zip(*marks, strict=True))
    size = sum(one.info.size for one in entries)
    name = next(one.descriptor.name for one in entries if one.descriptor)
    return Discarded(name, size, wall_ms, until_ms)


async def carry_out(reader: PastReader, plan: Plan) -> list[str]:
    """Send each storer its part of a plan. Returns those that were not heard, or did not do it."""
    questions: dict[str, list[s.Question]] = defaultdict(list)
    for kind, entries in (
        (s.Discard, plan.discard),  # first, so that the node never sees junk beside what is back
        (s.Revive, plan.revive),
        (s.Purge, plan.purge),
    ):
        named = defaultdict(list)
        for one in entries:
            named[one.storer].append(one.info.shard if kind is s.Purge else one.info.coding)
        for storer, items in named.items():
            batches = (tuple(items[at : at + s.BATCH]) for at in range(0, len(items), s.BATCH))
            questions[storer] += map(kind, batches)  # type: ignore[arg-type]
    failed = reader.unheard() | questions.keys()

    async def send(storer: str) -> None:
        try:
            for question in questions[storer]:
                await reader.storer_client.request(storer, question)
        except Unanswered:
            return
        failed.discard(storer)

    tasks = [asyncio.ensure_future(send(storer)) for storer in questions]
    try:
        stragglers = min(max(1, reader.f), len(tasks) - 1)
        await await_most(tasks, stragglers, reader.storer_client.patience_s)
    finally:
        for task in tasks:
            task.cancel()
    return sorted(failed)
