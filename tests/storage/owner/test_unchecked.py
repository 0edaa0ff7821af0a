"""Reads that neither end hashes, and the checked ones behind them."""

import asyncio
from random import Random
from unittest.mock import patch

import pytest

from bard.faults.table import FAULTS
from bard.node.node import Parts
from bard.storage import records as s
from bard.storage.owner.storer_client import Unanswered
from bard.storage.storer.storer import Storer
from bard.wire import merkle
from tests.storage.steps import until_evicted
from tests.storage.test_lifetimes import shards

DATA = Random(0).randbytes(300_000)


async def stored(world):
    """Store an object, and return its owner and the shard that comes first."""
    owner = world["node1"].node.owner
    await owner.put("object", DATA)
    placed = owner.catalogue.shards(owner.current("object")[0].id)
    return owner, min(placed, key=lambda one: one.place)


def test_no_shard_is_hashed(play):
    async def story(world):
        owner, _ = await stored(world)
        with patch.object(merkle, "leaf_hashes", wraps=merkle.leaf_hashes) as hashing:
            assert b"".join(await owner.get_unchecked("object")) == DATA
            assert not any(len(call.args[0]) for call in hashing.call_args_list)
            assert await owner.get("object") == DATA
            assert sum(len(call.args[0]) for call in hashing.call_args_list) > 2 * len(DATA)

    play(story)


def test_rot_passes_and_the_checked_read_then_finds_it(play):
    async def story(world):
        owner, first = await stored(world)
        holder = world[first.storer]
        (path,) = shards(holder)
        holder.disk.files[path] = holder.disk.files[path][:-1] + bytes([~DATA[99_999] & 255])
        holder.rotten.add(path)
        assert b"".join(await owner.get_unchecked("object")) != DATA
        assert await owner.get("object") == DATA
        assert path not in holder.disk.files
        await asyncio.sleep(20)
        assert not world.verdicts

    play(story)


def test_it_decodes_around_a_member_that_is_off(play):
    async def story(world):
        owner, first = await stored(world)
        world[first.storer].crash()
        assert b"".join(await owner.get_unchecked("object")) == DATA

    play(story)


def test_a_storer_that_signs_for_other_bytes_is_still_evicted(play):
    async def story(world):
        owner, _ = await stored(world)
        (placed,) = owner.catalogue.between("node3", b"", s.LAST_KEY)
        with pytest.raises(Unanswered, match="false answer"):
            await owner.remote_shards.read_unchecked(placed)
        assert await until_evicted(world, "node3") == "corrupt"

    play(story, faults={"node3": FAULTS["corrupt"].parts}, audit_period_ms=500_000)


def test_one_that_goes_unanswered_is_pursued_as_a_checked_read(play):
    async def story(world):
        owner, first = await stored(world)
        world[first.storer].crash()
        with pytest.raises(Unanswered):
            await owner.remote_shards.read_unchecked(first)
        ((question, _),) = owner.storer_client._unanswered[first.storer].open()
        assert type(question) is s.Retrieve

    play(story)


def test_junk_that_the_reader_never_sees_ends_the_unchecked_reads(play):
    asked = []

    class Spoiling(Storer):
        async def retrieve(self, owner, question):
            outcome = await super().retrieve(owner, question)
            if isinstance(question, s.RetrieveUnchecked):
                asked.append(question)
                return outcome._replace(payload=bytes(len(outcome.payload)))
            return outcome

    async def story(world):
        owner, _ = await stored(world)
        for _ in range(4):
            assert b"".join(await owner.get_unchecked("object")) == DATA
        assert 0 < len(asked) <= 2

    play(story, faults=dict.fromkeys(["node2", "node3"], Parts(storer=Spoiling)))


def test_a_storer_that_overrides_on_ask_sees_them(play):
    sizes = []

    class Watching(Storer):
        async def on_ask(self, signed, payload):
            answer = await super().on_ask(signed, payload)
            sizes.append(len(answer.payload))
            return answer

    async def story(world):
        owner, _ = await stored(world)
        sizes.clear()
        assert b"".join(await owner.get_unchecked("object")) == DATA
        assert sum(sizes) > len(DATA) // 4

    play(story, faults=dict.fromkeys(["node2", "node3"], Parts(storer=Watching)))
