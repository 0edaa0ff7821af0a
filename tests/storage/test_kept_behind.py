"""A member that withholds its proposals keeps the next sender behind until that one's turn."""

import asyncio

import pytest

from bard.node.node import Parts
from bard.rsm.replica import Replica
from bard.storage import records as s
from tests.storage.steps import store_some
from tests.storage.test_lifetimes import shards


class Withholder(Replica):
    def send(self, peer, message):
        if peer != "node4":
            super().send(peer, message)


@pytest.mark.parametrize("asker", ["node3", "node1"])
@pytest.mark.parametrize("answer", ["short", "of several fragments", "a loss"])
def test_it_still_answers_through_the_log_and_keeps_its_seat(play, asker, answer):
    async def story(world):
        world.network.jitter, world.network.tick_s = 0, 0.02  # every round goes alike
        await store_some(world, asker, count=1, size=400_000)
        owner = world[asker].node.owner
        (placed,) = owner.catalogue.between("node4", b"", s.LAST_KEY)
        question = s.Retrieve(placed.shard, owner.catalogue.receipt("node4", placed.shard))
        if answer == "a loss":
            (path,) = shards(world["node4"], asker)
            world["node4"].disk.files[path] = world["node4"].disk.files[path][:-1] + b"!"
            world["node4"].rotten.add(path)
        asking = owner.storer_client._escalate(
            "node4", s.Ping() if answer == "short" else question, b""
        )
        checked = await asyncio.wait_for(asking, 80)
        expected = {"short": s.Tally, "of several fragments": s.Served, "a loss": s.Lost}
        assert isinstance(checked.body, expected[answer])
        await asyncio.sleep(60)
        assert owner.group.roster.is_seated("node4")

    play(story, faults={"node3": Parts(replica=Withholder)})
