"""A holder that does less than its part pays for it, and an honest one loses nothing by that."""

import asyncio

import pytest

from bard.errors import BardError
from bard.faults import mending
from bard.net.transport import Peer
from bard.node.node import Parts
from bard.node.status import core_status
from bard.storage import patch_records as p
from tests.storage.mender.steps import (
    OBJECTS,
    RULES,
    await_own_list,
    lose,
    lose_owner_and_holder,
    patches,
    read_with_kit,
    store,
)
from tests.storage.steps import held


def is_paid_up(world):
    return not any(node.tolls.owed_by("node3") for node in world.honest_nodes())


@pytest.mark.parametrize(
    "parts",
    [
        Parts(mender=mending.IdleMender),
        Parts(patch_server=mending.WithholdingServer),
        Parts(mender=mending.IdleMender, patch_server=mending.DenyingServer),
        Parts(mender=mending.IdleMender, patch_server=mending.BoastingServer),
    ],
    ids=["no patch", "no serving", "denies its shards", "claims patches"],
)
def test_a_shirker_alone_is_billed(play, billed, parts):
    async def story(world):
        await lose_owner_and_holder(world)
        assert billed == {"node3"}
        assert "its part of mending for node1" in " ".join(
            core_status(world["node3"].node).attention
        )

    play(story, size=6, faults={"node3": parts}, **RULES)


def test_one_that_serves_nothing_is_billed_though_the_others_do_without_it(play, billed):
    async def story(world):
        await store(world)
        await lose(world, "node1", "node2")
        assert patches(world) and billed == {"node3"}

    parts = Parts(patch_server=mending.WithholdingServer)
    play(story, size=8, f=2, faults={"node3": parts}, **RULES)


def test_the_others_patch_around_a_holder_that_fails_their_challenges(play):
    async def story(world):
        await lose_owner_and_holder(world)
        await asyncio.sleep(25)
        world["node4"].crash()
        assert await read_with_kit(world) == OBJECTS

    parts = Parts(mender=mending.IdleMender, patch_server=mending.BoastingServer)
    play(story, size=6, faults={"node3": parts}, **RULES)


def test_a_member_that_will_not_pay_can_store_nothing_new_until_it_does(play):
    async def story(world):
        shirker = world["node3"].node
        await lose_owner_and_holder(world)
        await asyncio.sleep(12)
        with pytest.raises(BardError):
            await shirker.owner.put("new", b"abc")
        assert "for mending that" in core_status(world["node4"].node).members[2].note
        shirker.patch_server.pays = True
        await asyncio.sleep(12)
        await shirker.owner.put("new", b"abc")

    parts = Parts(mender=mending.IdleMender, patch_server=mending.DefaultingServer)
    play(story, size=6, faults={"node3": parts}, **RULES)


def test_a_holder_with_a_full_disk_pays_stores_on_and_owes_nothing_once_it_has_room(play, billed):
    async def story(world):
        async def fill():
            await asyncio.sleep(5)
            world["node3"].disk.is_full = True

        filling = asyncio.create_task(fill())
        await lose_owner_and_holder(world)
        await asyncio.sleep(15)
        assert filling.done() and billed == {"node3"}
        await world["node3"].node.owner.put("a", b"abc")
        assert all(held(world[f"node{n}"], "node3") for n in (4, 5, 6))
        world["node3"].disk.is_full = False
        await asyncio.sleep(15)
        billed.clear()
        await asyncio.sleep(25)
        assert not billed and is_paid_up(world)

    play(story, size=6, **RULES)


def test_a_holder_with_a_long_repair_after_follows_the_others_and_is_not_billed(play, billed):
    async def story(world):
        world["node3"].node.mender.absences.repair_after_ms = 10**9
        await lose_owner_and_holder(world)
        assert len(patches(world)) == 4 * len(OBJECTS) and not billed

    play(story, size=6, **RULES)


def test_one_that_was_absent_at_the_backup_is_not_billed(play, billed):
    async def story(world):
        world["node3"].crash()
        await asyncio.sleep(3)
        await store(world)
        await await_own_list(world)
        world["node1"].crash()
        world.cheats.add("node1")
        world["node3"].start()
        await lose(world, "node2")
        await asyncio.sleep(20)
        assert patches(world) and not billed

    play(story, size=6, **RULES)


class TwoFaced(mending.DenyingServer):
    def denies_to(self, caller):
        return caller == "node5"


def test_a_liar_that_makes_one_holder_patch_brings_no_toll_on_the_others(play, billed):
    async def story(world):
        await store(world)
        await await_own_list(world)
        await lose(world, "node1")
        await asyncio.sleep(25)
        assert {label for label, _ in patches(world)} == {"node5"}
        assert billed <= {"node3"}

    play(story, faults={"node3": Parts(patch_server=TwoFaced)}, **RULES)


def test_tolls_are_paid_within_a_ration_and_for_an_owner_who_is_here_to_more_than_f(play):
    async def story(world):
        server = world["node5"].node.patch_server

        async def paid(name):
            call = p.AskToll("node1", 100_000)
            return sum([len((await server.on_call(Peer(name, 0), call)).payload) for _ in range(9)])

        assert await paid("node2") == 0
        assert await paid("node3") == 200_000

    play(story)
