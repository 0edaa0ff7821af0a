"""What `bard check` asks of the node: is each shard of an object really there?"""

import asyncio
from collections.abc import Collection
from contextlib import suppress
from typing import NamedTuple

from bard.errors import ObjectMissing
from bard.storage.owner.catalogue import Coding, PlacedShard
from bard.storage.owner.owner import Owner
from bard.storage.owner.storer_client import Unanswered
from bard.storage.owner.stragglers import await_most
from bard.wire.codec import Tagged

_STRAGGLER_PATIENCES = 3  # time enough for an answer through the witness

# By storer, a question that outlasted its inspection and may still be open.
Overdue = dict[str, asyncio.Task[bool]]


class AskSurvey(Tagged, frozen=True, tag="AskSurvey"):
    """A call from the member's own kit, which has changed what the storers hold."""


class Inspection(NamedTuple):
    """What the holders of one object showed."""

    tolerates: int  # counting only the shards that were shown just now; 0 if it takes patches
    lost: list[str]  # storers that no longer have theirs
    unanswered: list[str]
    lied: list[str]


async def survey(owner: Owner) -> list[str]:
    """Compare the catalogue with every storer's list. Returns those that gave none in time."""

    async def compare(storer: str) -> bool:
        with suppress(Unanswered):
            await owner.survey(storer)
            return True
        return False

    surveys = {name: asyncio.create_task(compare(name)) for name in owner.storers()}
    try:
        await _await_most(owner, surveys.values())
        return [name for name, task in surveys.items() if not (task.done() and task.result())]
    finally:
        for task in surveys.values():
            task.cancel()


async def _await_most(owner: Owner, tasks: Collection[asyncio.Task[bool]]) -> None:
    stragglers = max(1, owner.group.rules.f)
    await await_most(tasks, stragglers, _STRAGGLER_PATIENCES * owner.storer_client.patience_s)


async def inspect(
    owner: Owner, name: str, read_data: bool, overdue: Overdue | None = None
) -> Inspection:
    """Have each seated holder show one random leaf, or with `read_data` its whole shard.

    Calls that share `overdue` wait for a straggler once, and not for each object.
    """
    await owner.surveyed()
    overdue = {} if overdue is None else overdue
    results = [await _inspect(owner, one, read_data, overdue) for one in owner.current(name)]
    if not results:
        raise ObjectMissing(f"There is no object {name}.")
    return max(results)


async def _inspect(owner: Owner, coding: Coding, read_data: bool, overdue: Overdue) -> Inspection:
    found = Inspection(0, [], [], [])
    asked: dict[asyncio.Task[bool], PlacedShard] = {}
    for placed in owner.catalogue.shards(coding.id):
        if not owner.group.roster.is_seated(placed.storer):
            continue
        if placed.storer in overdue and not overdue[placed.storer].done():
            found.unanswered.append(placed.storer)
        else:
            asked[asyncio.create_task(_is_shown(owner, placed, read_data, found))] = placed
    await _await_most(owner, asked)
    good = {one.storer: one.place for task, one in asked.items() if task.done() and task.result()}
    # Left running, so that a storer which never answers is followed up like any other.
    late = {one.storer: task for task, one in asked.items() if not task.done()}
    overdue.update(late)
    tolerates = len(set(good.values())) - coding.k
    may_be_patched = tolerates < 0 and owner.patches.has_any(coding)
    if may_be_patched and await owner.patches.read(coding) is not None:
        tolerates = 0
    return Inspection(tolerates, [*found.lost], [*found.unanswered, *late], [*found.lied])


async def _is_shown(owner: Owner, placed: PlacedShard, read_data: bool, found: Inspection) -> bool:
    storer_client, storer = owner.storer_client, placed.storer
    if not storer_client.is_available(storer):
        (found.lied if storer_client.has_lied(storer) else found.unanswered).append(storer)
        return False
    try:
        if await (
            owner.remote_shards.read(placed, escalate=True)
            if read_data
            else owner.remote_shards.challenge(placed)
        ):
            return True
        found.lost.append(storer)
    except Unanswered as error:
        (found.lied if error.reason == "lied" else found.unanswered).append(storer)
    return False
