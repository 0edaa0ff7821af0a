"""A call for rosters or for a list is tiny and its answer is not, so each caller has a ration."""

import asyncio

import pytest

from bard.errors import ObjectMissing, ObjectUnreadable
from bard.net.transport import Parcel, Peer
from bard.node.list_ration import ListRation
from bard.storage import records as s
from bard.storage.roster_sync import AskRosters, Rosters
from bard.wire.codec import decode, encode
from bard.wire.roster import READER
from tests.storage.owner.test_doubt import CALM, open_kit, stop
from tests.storage.steps import store_some

ASKING = Parcel(encode(AskRosters(0)))


async def flood(node, peer):
    """Ask far more often than the ration allows, all at once."""
    size = len((await node.on_call(peer, ASKING)).payload)
    calls = [asyncio.ensure_future(node.on_call(peer, ASKING)) for _ in range((3 << 20) // size)]
    await asyncio.sleep(0.1)
    return asyncio.gather(*calls)


def test_a_flood_of_calls_gets_a_ration_of_rosters(play):
    async def story(world):
        answers = await (await flood(world["node1"].node, Peer("node2", 0)))
        assert 1 << 20 < sum(len(one.payload) for one in answers) < 1.5 * (1 << 20)

    play(story)


def test_a_stolen_key_keeps_neither_the_kit_nor_a_successor_waiting(play):
    async def story(world):
        node = world["node1"].node
        flooding = await flood(node, Peer("node2", 0))
        for peer in (Peer("node2", READER), Peer("node2", 1), Peer("node3", 0)):
            answer = await asyncio.wait_for(node.on_call(peer, ASKING), 0.1)
            assert decode(answer.payload, Rosters).charter == world.charter
        await flooding

    play(story)


def test_a_kit_that_asks_again_and_again_is_slowed_and_never_refused(play):
    async def story(world):
        began_s, size = world.now_s, 0
        while size < 2 << 20:
            answer = await world["node1"].node.on_call(Peer("node2", READER), ASKING)
            assert answer.payload
            size += len(answer.payload)
        assert world.now_s > began_s + 20

    play(story)


@pytest.mark.parametrize("question", [s.ListShards(b""), s.ListHistory(b"", False)])
def test_an_owner_gets_its_list_only_so_often_and_its_shards_all_the_same(play, question):
    async def story(world):
        node = world["node1"].node
        await store_some(world, count=30, size=300)
        began_s, size = world.now_s, 0
        while size < 2 << 20:
            checked = await node.storer_client.request("node2", question)
            size += len(checked.payload)
        assert world.now_s > began_s + 20
        began_s = world.now_s
        (placed,) = node.owner.catalogue.between("node2", b"", s.LAST_KEY, 1)
        assert await node.owner.remote_shards.read(placed)
        assert world.now_s < began_s + 0.2

    play(story)


def test_confirming_a_shard_is_no_way_to_get_a_page(play):
    async def story(world):
        node = world["node1"].node
        await store_some(world, size=300)
        (placed,) = node.owner.catalogue.between("node2", b"", s.LAST_KEY, 1)
        question = s.Confirm(placed.shard, node.owner.catalogue.receipt("node2", placed.shard))
        checked = await node.storer_client.request("node2", question)
        assert checked.body == s.Listing((placed.shard,))

    play(story)


def test_a_caller_that_lists_and_then_releases_all_is_not_overdrawn(play):
    async def story(world):
        files = {"node2": 20_000}
        ration = ListRation(world["node1"].node.replica.log, files.get)

        async def page():
            return Parcel(b"", bytes(100_000))

        for _ in range(50):
            await ration.serve(Peer("node2", READER), page)
        files["node2"], began_s = 0, world.now_s
        assert (await ration.serve(Peer("node2", READER), page)).payload
        assert world.now_s == began_s

    play(story)


@pytest.mark.parametrize("at_once", [False, True])
def test_a_kit_does_not_list_again_for_each_object_that_it_cannot_read(play, at_once):
    async def story(world):
        await store_some(world, count=30, size=300)
        owner = world["node1"].node.owner
        await owner.delete("object/0")  # the trash is in a tally, and not in a kit's list
        await asyncio.sleep(5)
        kit = await open_kit(world)
        stop(world, "node1", "node2", "node3")
        network = kit.storer_client.host.network
        one_look, began_s = network.received_bytes, world.now_s

        async def fail(number):
            with pytest.raises(ObjectUnreadable):
                await kit.get(f"object/{number}")

        for batch in [range(1, 30)] if at_once else [[number] for number in range(1, 30)]:
            await asyncio.gather(*map(fail, batch))
        assert network.received_bytes < 5 * one_look
        assert world.now_s < began_s + 30

    play(story, undo_windows_ms={"node1": 10**7}, **CALM)


def test_a_kit_whose_read_has_failed_still_finds_what_is_stored_next(play):
    async def story(world):
        await store_some(world, count=1)
        kit = await open_kit(world)
        with pytest.raises(ObjectMissing):
            await kit.get("next")
        await world["node1"].node.owner.put("next", b"news")
        assert await kit.get("next") == b"news"

    play(story, **CALM)
