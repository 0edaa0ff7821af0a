"""A bad member tries to keep an honest one from answering in the log, and so to convict it."""

import asyncio
import errno

import pytest

from bard.node.node import Parts
from bard.rsm.replica import Replica
from bard.storage import records as s
from tests.storage.steps import store_some
from tests.storage.test_lifetimes import shards


class Withholder(Replica):
    """Keeps the next sender behind until the instant of its turn."""

    def send(self, peer, message):
        if peer != "node4":
            super().send(peer, message)


@pytest.mark.parametrize("asker", ["node3", "node1"])
@pytest.mark.parametrize("answer", ["short", "of several fragments", "a loss"])
def test_a_member_that_is_kept_behind_answers_and_keeps_its_seat(play, asker, answer):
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


def test_an_owners_overlapping_releases_do_not_hold_up_its_own_case(play):
    async def story(world):
        await store_some(world, "node3", count=1)
        owner, victim = world["node3"].node.owner, world["node4"].node
        (placed,) = owner.catalogue.between("node4", b"", s.LAST_KEY)
        release = owner.storer_client.sign("node4", s.Release((placed.shard.coding,)))

        async def fail_slowly(_):
            await asyncio.sleep(0.05)
            raise OSError(errno.ENOSPC, "No space left on device")

        async def release_for_ever(delay_s):
            await asyncio.sleep(delay_s)
            while True:
                await victim.storer.on_ask(release, b"")

        victim.storer.shard_store.releases.write = fail_slowly
        releasing = [asyncio.create_task(release_for_ever(delay_s)) for delay_s in (0, 0.02)]
        checked = await asyncio.wait_for(
            owner.storer_client._escalate("node4", s.Renew(()), b""), 10
        )
        assert isinstance(checked.body, s.Receipt)
        assert all(task.cancel() for task in releasing)

    play(story)
