"""A storer that has obeyed a release can show it for as long as a receipt could be held up."""

import asyncio

import pytest

from bard.node.node import HONEST
from bard.storage import records as s
from bard.wire import codec, merkle
from bard.witness.records import Request

OWNER = {"node2": HONEST}  # it may be convicted; the world fails the test if anyone else is


async def store_and_keep_receipts(owner, count):
    for number in range(count):
        await owner.put(f"object/{number}", bytes(30_000))
    placed = owner.catalogue.between("node3", b"", b"\xff" * 48)
    return [(one.shard, owner.catalogue.receipt("node3", one.shard)) for one in placed]


async def restart(machine, loses_database=False):
    machine.crash()
    if loses_database:
        machine.disk.lose_database()
    machine.start()
    await asyncio.sleep(3)


async def assert_all_are_excused(node, receipts):
    for shard, receipt in receipts:
        checked = await node.storer_client.request_once("node3", s.Retrieve(shard, receipt, 0))
        assert isinstance(checked.body, s.Released)
    await asyncio.sleep(15)
    assert node.group.roster.is_seated("node3")


@pytest.mark.parametrize("was_reindexed", [False, True])
@pytest.mark.parametrize("damage", ["rotten", "deleted"])
def test_a_damaged_release_file_costs_no_seat(play, damage, was_reindexed):
    async def story(world):
        node, storer = world["node2"].node, world["node3"]
        receipts = await store_and_keep_receipts(node.owner, 4)
        codings = tuple(shard.coding for shard, _ in receipts)
        for coding in codings:
            node.owner.catalogue.release(coding, node.group.now_ms)
        await node.storer_client.request_once("node3", s.Release(codings))
        await asyncio.sleep(2)
        if was_reindexed:
            await restart(storer, loses_database=True)
        for path in [one for one in storer.disk.files if one.startswith("released/")]:
            data = storer.disk.files.pop(path)
            if damage == "rotten":
                storer.disk.files[path] = data[:-1] + bytes([data[-1] ^ 1])
        await assert_all_are_excused(node, receipts)

    play(story, faults=OWNER)


def with_deep_surplus(record):
    data = codec.encode(record)
    return bytes([data[0] + 1]) + data[1:] + b"\x91" * (codec.MAX_DEPTH + 50) + b"\0"


@pytest.mark.parametrize("loses_database", [False, True])
def test_a_release_that_only_the_first_release_could_decode_still_excuses(
    play, monkeypatch, loses_database
):
    async def story(world):
        node = world["node2"].node
        [(shard, _)] = receipts = await store_and_keep_receipts(node.owner, 1)
        release = s.Release((shard.coding,))
        body = with_deep_surplus(release)
        request = Request("node3", b"n", node.group.now_ms, body, 0, merkle.root(b""))
        with monkeypatch.context() as patch:  # that decoder had no limit of its own
            patch.setattr(codec, "is_deeper_than", lambda data, limit: False)
            await node.storer_client.call("node3", node.group.signer.sign(request), release, b"")
        await asyncio.sleep(2)
        await restart(world["node3"], loses_database)
        await assert_all_are_excused(node, receipts)

    play(story, faults=OWNER, version=1, older=["node1"])
