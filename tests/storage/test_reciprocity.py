"""A storer that dodges some of its share gains nothing, and bad luck brings no cap on others."""

import asyncio
from contextlib import suppress
from unittest.mock import patch

import pytest

from bard.errors import BardError
from bard.node.node import Parts
from bard.storage import records as s
from bard.storage.ledger import shares
from bard.storage.storer.storer import Storer
from tests.storage.steps import MIB, held, store_some

SIZE = 120_000


@pytest.fixture(autouse=True)
def little_headroom():
    with patch.object(shares, "LEAST_HEADROOM", 2 * SIZE):
        yield


class Slow(Storer):
    async def store(self, request, info, payload):
        await asyncio.sleep(4)
        return await super().store(request, info, payload)


class Choosy(Storer):
    refused = "node1"

    async def store(self, request, info, payload):
        if info.owner == self.refused:
            return s.NoRoom()
        return await super().store(request, info, payload)


async def store_more(world, name, count):
    for _ in range(count):
        with suppress(BardError):
            await world[name].node.owner.put(f"more/{world.random.getrandbits(32)}", bytes(SIZE))


def test_a_storer_that_is_too_slow_for_backups_gets_its_share_from_repairs(play):
    async def story(world):
        await asyncio.sleep(10)
        began_s = world.now_s
        await store_some(world, count=3, size=SIZE)
        assert world.now_s < began_s + 4
        await asyncio.sleep(18)
        assert held(world["node3"], "node1") == held(world["node2"], "node1")

    play(story, faults={"node3": Parts(storer=Slow)})


def test_an_owner_holds_little_for_a_storer_that_refuses_it_until_that_ends(play):
    async def story(world):
        await store_some(world, count=4, size=SIZE)
        await asyncio.sleep(8)
        await store_more(world, "node3", 8)
        assert held(world["node1"], "node3") < held(world["node2"], "node3") / 4
        world["node3"].node.storer.refused = None
        await asyncio.sleep(45)
        assert held(world["node1"], "node3") == held(world["node2"], "node3")

    play(story, faults={"node3": Parts(storer=Choosy)}, contribution=4 * MIB)


def test_a_member_whose_disk_failed_an_owner_makes_no_complaint_of_being_refused_in_turn(play):
    async def story(world):
        world["node3"].disk.is_full = True
        await store_some(world, count=4, size=SIZE)
        await asyncio.sleep(8)
        await store_more(world, "node3", 8)
        await asyncio.sleep(12)
        assert held(world["node1"], "node3") < held(world["node2"], "node3") / 4
        assert not world["node2"].node.ledger["node1"].slow_stores

    play(story, contribution=4 * MIB)
