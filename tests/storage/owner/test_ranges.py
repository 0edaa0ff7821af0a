"""Parts of objects, from Merkle leaves."""

import asyncio
from random import Random

import pytest

from bard.errors import ObjectMissing, ObjectUnreadable
from bard.faults.table import FAULTS
from bard.storage import records as s
from bard.wire.merkle import LEAF_BYTES
from tests.storage.steps import until_evicted

DATA = Random(1).randbytes(1_000_003)
EACH = -(-len(DATA) // 3)
HEAD = 80
EDGES = [0, LEAF_BYTES - HEAD, EACH, EACH + 2 * LEAF_BYTES - HEAD, 2 * EACH, len(DATA)]


async def stored(world):
    """node1's owner with one object, its holders by place, and a list of the sizes that it gets."""
    owner, sizes = world["node1"].node.owner, []
    await owner.put("object", DATA)
    check = owner.storer_client.check_reply

    def counting(request, question, reply, payload):
        sizes.extend([len(payload)] * isinstance(question, s.Retrieve))
        return check(request, question, reply, payload)

    owner.storer_client.check_reply = counting
    holders = [one.storer for one in owner.catalogue.shards(owner.current("object")[0].id)]
    return owner, holders, sizes


async def read(owner, start, stop):
    offset, data = await owner.get_range("object", start, stop)
    assert data == DATA[offset : offset + len(data)]
    assert offset <= start and offset + len(data) >= min(stop, len(DATA))
    return data


@pytest.mark.parametrize("dead, version", [(None, 2), (0, 1), (1, 2), (2, 2)])
def test_every_edge_is_read_from_a_few_leaves(play, dead, version):
    async def story(world):
        owner, holders, sizes = await stored(world)
        if dead is not None:
            world[holders[dead]].crash()
        for edge in EDGES:
            for start, stop in [(edge - 1, edge), (edge, edge + 1), (edge - 9000, edge + 9000)]:
                if 0 <= start < len(DATA):
                    sizes.clear()
                    await read(owner, start, stop)
                    assert 0 < sum(sizes) <= (3 if dead is None else 7) * LEAF_BYTES

    play(story, version=version)


def test_most_of_an_object_comes_whole_and_nothing_comes_from_past_its_end(play):
    async def story(world):
        owner, _, _ = await stored(world)
        assert await read(owner, 1000, len(DATA) - 1000) == DATA
        assert await owner.get_range("object", 2**40, 2**41) == (len(DATA), b"")
        await owner.put("empty", b"")
        assert await owner.get_range("empty", 0, 10) == (0, b"")
        with pytest.raises(ObjectMissing):
            await owner.get_range("other", 0, 10)

    play(story)


def test_a_false_leaf_is_never_returned_and_convicts_its_storer(play):
    async def story(world):
        owner, _, _ = await stored(world)
        for place in range(3):
            assert len(await read(owner, place * EACH + 5, place * EACH + 9)) < LEAF_BYTES
        assert await until_evicted(world, "node3") == "corrupt"

    play(story, faults={"node3": FAULTS["corrupt"].parts})


def test_a_holder_that_stalls_is_waited_for_once(play):
    async def story(world):
        owner, holders, _ = await stored(world)
        world[holders[0]].node.storer.retrieve = lambda *_: asyncio.sleep(4)
        clock = asyncio.get_running_loop().time
        for most_s in (2, 0.5):
            began_s = clock()
            assert len(await read(owner, 5, 9)) < LEAF_BYTES
            assert clock() - began_s < most_s

    play(story)


def test_with_too_few_shards_only_what_their_holders_have_is_read(play):
    async def story(world):
        owner, holders, _ = await stored(world)
        world[holders[0]].crash()
        world[holders[3]].crash()
        await read(owner, EACH + 5, EACH + 9)
        with pytest.raises(ObjectUnreadable, match="needs 3 shards"):
            await owner.get_range("object", 5, 9)

    play(story)


@pytest.mark.parametrize(
    "delays_s, asked, most_s",
    [((2, 2, 2, 2), 3, 2.5), ((4, 0, 0, 0), 4, 1), ((4, 4, 0, 0), 4, 4.5)],
)
def test_a_spare_shard_is_asked_for_when_one_holder_is_slow_and_not_when_all_are(
    play, delays_s, asked, most_s
):
    async def story(world):
        owner, holders, _ = await stored(world)
        read, calls = owner.remote_shards.read, []

        async def slow_read(placed, *leaf, **options):
            if not leaf:
                calls.append(placed)
                await asyncio.sleep(delays_s[holders.index(placed.storer)])
            return await read(placed, *leaf, **options)

        owner.remote_shards.read = slow_read
        began_s = asyncio.get_running_loop().time()
        assert await owner.get("object") == DATA
        assert len(calls) == asked and asyncio.get_running_loop().time() - began_s < most_s

    play(story)
