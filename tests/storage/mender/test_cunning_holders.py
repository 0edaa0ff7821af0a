"""Holders that seem to do their part, and members that try to get the honest billed."""

import asyncio

import pytest
from msgspec.structs import replace

from bard.faults import mending
from bard.net.transport import Parcel, Peer
from bard.node.node import Parts
from bard.storage import patch_records as p
from bard.storage import records as s
from bard.storage.mender.patch_server import PatchServer
from bard.storage.owner.storer_client import Unanswered
from bard.storage.storer.shard_store import ShardStore, shard_path
from bard.wire import merkle
from bard.wire.codec import decode, encode
from tests.storage.mender.steps import (
    LENIENT,
    OBJECTS,
    RULES,
    await_own_list,
    lose,
    lose_owner_and_holder,
    patches,
    read_with_kit,
    store,
)


class Forger(PatchServer):
    """Serves a shard of its own making, which matches its `StoreInfo`."""

    def forged(self, shard):
        return b"x"

    async def _patched(self, caller, call):
        true = await super()._patched(caller, call)
        if not true.payload:
            return true
        info = decode(true.head, p.Patched).shard.info
        shard = self.forged(bytes(true.payload[: info.size]))
        info = replace(info, size=len(shard), root=merkle.root(shard))
        return Parcel(encode(p.Patched(p.Attested(info, None), p.NO_PATCH)), shard)


class SteadyForger(Forger):
    """Its shards have the right size, and it claims their roots."""

    def forged(self, shard):
        return shard[:80] + b"x" * (len(shard) - 80)

    def _holdings(self, caller, call):
        def claim(one):
            shard = self._shard_store.next_after(call.owner, one.coding)[1]
            file = self._host.files.read(shard_path(call.owner, shard.key))
            return replace(one, root=merkle.root(self.forged(file[-shard.size :])))

        true = decode(super()._holdings(caller, call).head, p.Holdings)
        return Parcel(encode(replace(true, held=tuple(map(claim, true.held)))))


@pytest.mark.parametrize("forger", [Forger, SteadyForger])
def test_a_needed_holder_that_serves_junk_is_billed(play, billed, forger):
    async def story(world):
        await lose_owner_and_holder(world)
        assert billed == {"node3"}

    parts = Parts(mender=mending.IdleMender, patch_server=forger)
    play(story, size=6, faults={"node3": parts}, **RULES)


@pytest.mark.parametrize("copied", ["node4", "node5"])
def test_a_claim_to_anothers_shard_brings_no_toll_on_the_honest(play, billed, copied):
    async def story(world):
        await store(world)
        await await_own_list(world)
        liar, model = world["node3"].node.patch_server, world[copied].node.patch_server
        truth = liar._holdings

        def lie(caller, call):
            if caller != "node5":
                return truth(caller, call)
            held = decode(model._holdings("node1", call).head, p.Holdings).held
            return Parcel(encode(p.Holdings(tuple(replace(one, depth=1) for one in held), 0)))

        liar._holdings = lie
        await lose(world, "node1")
        await asyncio.sleep(35)
        assert {label for label, _ in patches(world)} == {"node5"}
        assert billed == {"node3"}

    play(story, size=6, faults={"node3": Parts(mender=mending.IdleMender)}, **RULES)


class DenyingTwo(mending.DenyingServer):
    def denies_to(self, caller):
        return caller in ("node5", "node6")


def test_when_a_liar_makes_more_than_f_holders_patch_the_rest_follow_unbilled(play, billed):
    async def story(world):
        await store(world)
        await await_own_list(world)
        await lose(world, "node1")
        await asyncio.sleep(12)
        billed.clear()  # The others look only once per audit period.
        await asyncio.sleep(25)
        assert {"node2", "node4", "node5", "node6"} <= {label for label, _ in patches(world)}
        assert billed <= {"node3"}

    play(story, size=6, faults={"node3": Parts(patch_server=DenyingTwo)}, **RULES)


@pytest.mark.parametrize("takes_turns", [True, False])
def test_an_owner_that_hides_from_one_holder_gets_nobody_refused(play, takes_turns):
    async def story(world):
        await store(world)
        await await_own_list(world)
        world.cheats |= {"node1", "node2"}
        world["node2"].crash()
        world["node1"].node.repairer._repair_after_ms = 10**9
        if not takes_turns:
            world["node1"].node.host.network.send = lambda name, packet: None
        world.network.is_cut = lambda *ends: set(ends) == {"node1", "node7"}
        world.network.relink()
        tolls, has_billed = world["node7"].node.tolls, False
        for _ in range(700):
            await asyncio.sleep(0.1)
            has_billed |= bool(tolls._turns and tolls._arrears)
            assert not tolls.defaulters
        assert has_billed

    play(story, size=7, **RULES)


class Trickler(PatchServer):
    async def _patched(self, caller, call):
        await asyncio.sleep(4.5)
        return await super()._patched(caller, call)


def test_a_needed_holder_that_drags_mending_out_is_billed_meanwhile(play, billed):
    async def story(world):
        for number in range(80):
            await world["node1"].node.owner.put(str(number), b"abc")
        await asyncio.sleep(12)
        await lose_owner_and_holder(world)
        await asyncio.sleep(15)
        assert 0 < sum(label == "node5" for label, _ in patches(world)) < 80
        assert billed == {"node3"}

    parts = Parts(mender=mending.IdleMender, patch_server=Trickler)
    play(story, size=6, faults={"node3": parts}, **RULES)


def test_a_restart_of_the_creditor_forgives_nothing(play):
    async def story(world):
        await lose_owner_and_holder(world)
        await asyncio.sleep(2)
        owed = world["node4"].node.tolls.owed_by("node3")
        world["node4"].disk.database.commit()
        world["node4"].crash()
        world["node4"].start()
        assert world["node4"].node.tolls.owed_by("node3") == owed > 0

    parts = Parts(mender=mending.IdleMender, patch_server=mending.DefaultingServer)
    play(story, size=6, faults={"node3": parts}, **RULES)


def test_no_more_members_are_refused_than_can_complain_without_harm(play):
    async def story(world):
        await lose(world, "node1")
        tolls = world["node7"].node.tolls
        for name in ("node3", "node4"):
            world[name].node.patch_server._toll = lambda *_: mending.declined("busy")
            tolls.charge(name, "node1", 1000)
        await asyncio.sleep(20)
        assert len(tolls.defaulters) == 1 and tolls.owed_by("node3") and tolls.owed_by("node4")

    play(story, size=7, **RULES)


def test_a_challenged_holder_gets_no_pieces_until_it_has_answered(play):
    async def story(world):
        server, fetched = world["node5"].node.patch_server, []

        async def rebuild_first(caller, call):
            if caller == "node5":
                ask = p.AskPatched(call.owner, call.probes[0].coding)
                fetch = asyncio.create_task(server.on_call(Peer("node3", 0), ask))
                await asyncio.wait([fetch], timeout=1)
                fetched.append(fetch.done())
            return mending.declined("busy")

        world["node3"].node.patch_server._marks = rebuild_first
        await lose_owner_and_holder(world)
        assert fetched and not any(fetched)

    parts = Parts(mender=mending.IdleMender, patch_server=mending.BoastingServer)
    play(story, size=6, faults={"node3": parts}, **RULES)


def test_a_kit_does_not_wait_for_a_challenge_that_its_thief_drags_out(play):
    async def story(world):
        await lose_owner_and_holder(world)
        await lose(world, "node3", "node4")
        for name in ("node5", "node6", "node7"):
            await world[name].node.mender._challenging["node1"].acquire()
        assert await read_with_kit(world) == OBJECTS

    play(story, size=7, **LENIENT)


def test_the_first_patch_does_not_make_a_holder_index_its_disk_again(play, monkeypatch):
    async def story(world):
        await store(world)
        await asyncio.sleep(15)
        indexed, index = [], ShardStore.index
        monkeypatch.setattr(ShardStore, "index", lambda self: indexed.append(1) or index(self))
        await lose(world, "node1", "node2")
        world["node5"].disk.folders.add("shards/.patches")  # which a real disk lists
        await world["node5"].node.storer.shard_store.check_disk()
        assert len(patches(world)) == 4 * len(OBJECTS) and not indexed

    play(story, size=6, **RULES)


def test_an_owner_cannot_pile_up_shards_under_one_coding(play):
    async def story(world):
        client = world["node1"].node.storer_client

        async def put(number):
            shard = number.to_bytes(100)
            info = s.StoreInfo("node1", bytes(16), 0, 3, 4, 100, merkle.root(shard), b"")
            return (await client.request_once("node2", s.Store(info), shard)).body

        for number in (*range(64), 0):
            assert isinstance(await put(number), s.Receipt)
        with pytest.raises(Unanswered):
            await put(64)

    play(story)
