"""What `bard check` asks of the node: is each shard of an object really there?"""

import asyncio
from contextlib import suppress
from typing import NamedTuple

from bard.errors import ObjectMissing
from bard.storage.caller import Unanswered
from bard.storage.catalogue import Placed
from bard.storage.owner import Owner


class Inspection(NamedTuple):
    tolerates: int  # counting only the shards that were shown just now
    lost: list[str]  # storers that no longer have theirs
    unanswered: list[str]
    lied: list[str]


async def survey(owner: Owner) -> list[str]:
    """Compare the catalogue with every storer's list. Returns those that gave none."""

    async def compare(storer: str) -> bool:
        with suppress(Unanswered):
            await owner.survey(storer)
            return True
        return False

    storers = owner.storers()
    answers = await asyncio.gather(*map(compare, storers))
    return [name for name, answered in zip(storers, answers, strict=True) if not answered]


async def inspect(owner: Owner, name: str, read_data: bool) -> Inspection:
    """Each seated holder shows one random leaf, or with `read_data` its whole shard."""
    await owner.surveyed()
    results = []
    for coding in owner.current(name):
        found = Inspection(0, [], [], [])
        shards = owner.catalogue.shards(coding.id)
        seated = [one for one in shards if owner.group.roster.is_seated(one.storer)]
        shown = await asyncio.gather(*(_is_shown(owner, one, read_data, found) for one in seated))
        good = {one.storer: one.place for one, ok in zip(seated, shown, strict=True) if ok}
        results.append(found._replace(tolerates=len(set(good.values())) - coding.k))
    if not results:
        raise ObjectMissing(f"There is no object {name}.")
    return max(results)


async def _is_shown(owner: Owner, placed: Placed, read_data: bool, found: Inspection) -> bool:
    peers, storer = owner.peers, placed.storer
    if not peers.is_available(storer):
        (found.lied if owner.group.has_lied(storer) else found.unanswered).append(storer)
        return False
    try:
        if await (
            owner.holdings.read(placed, insist=True)
            if read_data
            else owner.holdings.challenge(placed)
        ):
            return True
        found.lost.append(storer)
    except Unanswered as error:
        (found.lied if error.reason == "lied" else found.unanswered).append(storer)
    return False
