"""A group of seven whose first member stores, and then dies."""

import asyncio

import pytest
from msgspec.structs import replace

from bard.errors import BardError
from bard.faults.mending import IdleMender
from bard.lab.sim.events import Events
from bard.lab.sim.world import Machine
from bard.net.transport import Parcel, Peer
from bard.node.health import verdict
from bard.node.node import Parts
from bard.node.status import core_status
from bard.storage import patch_records as p
from bard.storage.mender.patch_server import PatchServer
from bard.storage.owner import inspection, patch_code
from bard.storage.owner.owner import Owner
from bard.storage.records import Declined, OwnList
from bard.storage.storer.patch_store import file_of
from bard.storage.storer.shard_store import shard_path
from bard.wire import merkle
from bard.wire.codec import decode, decode_any, encode
from bard.wire.roster import READER
from tests.storage.mender.steps import (
    LENIENT,
    MENDED_S,
    OBJECTS,
    lose,
    open_kit,
    patches,
    read_with_kit,
    store,
)
from tests.storage.test_lifetimes import shards, tolerates


@pytest.mark.parametrize("has_requests", [True, False], ids=["new shards", "first release's"])
def test_the_kit_restores_after_the_owner_and_then_one_holder_after_another_die(play, has_requests):
    async def story(world):
        await store(world)
        for machine in () if has_requests else world.machines:
            machine.node.host.database.execute("DELETE FROM store_requests")
        await lose(world, "node1", "node2", "node3")
        height = world["node7"].node.group.height
        await lose(world, "node4")
        assert await read_with_kit(world) == OBJECTS
        await lose(world, "node5")
        world["node6"].crash()
        assert await read_with_kit(world) == OBJECTS
        assert world["node7"].node.group.height == height

    play(story, size=7)


def test_holders_that_die_together_leave_no_time_to_mend(play):
    async def story(world):
        await store(world)
        await lose(world, "node1")
        world["node2"].crash()
        await lose(world, "node3")
        assert not patches(world)
        with pytest.raises(BardError, match="out of reach"):
            await read_with_kit(world)

    play(story, size=7)


def test_an_evicted_owners_objects_are_mended_too(play):
    async def story(world):
        await store(world)
        await lose(world, "node1")
        await world.until(
            lambda: "seated" * world["node7"].node.group.roster.is_seated("node1"), 200
        )
        await lose(world, "node2", "node3")
        assert await read_with_kit(world) == OBJECTS

    play(story, size=7)


def test_nothing_is_patched_for_a_short_absence_or_while_no_holder_is_lost(play):
    async def story(world):
        await store(world)
        world["node1"].crash()
        world["node2"].crash()
        await asyncio.sleep(8)
        assert not patches(world)
        world["node2"].start()
        await asyncio.sleep(3 * MENDED_S)
        assert not patches(world)

    play(story, size=7, **LENIENT)


def test_a_mended_group_makes_no_more_calls_until_the_next_audit(play, monkeypatch):
    calls, on_call = [], PatchServer.on_call
    monkeypatch.setattr(PatchServer, "on_call", lambda *all_: calls.append(1) or on_call(*all_))

    async def story(world):
        await store(world)
        await lose(world, "node1", "node2")
        assert len(patches(world)) == 5 * len(OBJECTS)
        calls.clear()
        await asyncio.sleep(40)
        assert not calls

    play(story, size=7, audit_period_ms=10**6, **LENIENT)


def test_the_past_is_read_from_patches_and_what_was_deleted_stays_so(play):
    async def story(world):
        await store(world)
        await asyncio.sleep(3)
        then_ms = world.wall_ms()
        await asyncio.sleep(3)
        await world["node1"].node.owner.delete("large")
        await lose(world, "node1", "node2", "node3", "node4")
        assert await read_with_kit(world, then_ms) == OBJECTS
        assert set(await read_with_kit(world)) == {"empty", "small"}

    play(story, size=7, undo_windows_ms={"node1": 10**6})


@pytest.mark.parametrize("is_recovered", [False, True], ids=["returning", "recovered"])
def test_the_owner_reads_patches_codes_its_objects_anew_and_the_patches_go(play, is_recovered):
    async def story(world):
        await store(world)
        await lose(world, "node1", "node2", "node3")
        assert patches(world)
        if is_recovered:
            world.machines[0] = Machine(world, "node1", "node1", 1)
            world["node1"].learn_rosters(world["node7"].node)
            world["node2"].disk.files.clear()
            world["node2"].disk.lose_database()
            world["node2"].start()  # with no shards, so that the log can seat the successor
        world["node1"].start()
        await asyncio.sleep(2)
        assert {name: await world["node1"].node.owner.get(name) for name in OBJECTS} == OBJECTS
        await world.until(lambda: "patches are left" * bool(patches(world)), 150)
        assert tolerates(world) == 1
        assert await read_with_kit(world) == OBJECTS

    play(story, size=7, **LENIENT)


def test_a_returning_owner_declares_the_patches_and_no_storer_sees_a_gap(play):
    async def story(world):
        await store(world)
        await lose(world, "node1", "node2")
        world.repair_after_ms = 10**7  # so that it does not replace them
        world["node1"].start()
        await asyncio.sleep(40)
        owner, storer = world["node1"].node.owner, world["node7"].node
        added = sum(map(len, patches(world).values()))
        assert added and owner.used() == owner.catalogue.used.total() + added
        declared = storer.ledger["node1"].own_list.peek(OwnList).sizes[6]
        assert declared == storer.storer.shard_store.used["node1"]
        assert storer.storer.own_lists._gaps("node1").doubt == 0

    play(story, size=7, **LENIENT)


def test_an_object_that_only_patches_can_give_is_weak_and_not_lost(play):
    async def story(world):
        await store(world)
        await lose(world, "node1", "node2", "node3")
        world["node1"].parts = Parts(owner=type("Unrepaired", (Owner,), {"place": never}))
        world["node1"].start()
        await asyncio.sleep(8)
        node = world["node1"].node
        status = core_status(node)
        assert status.backups.tolerates == 0 and status.quota.patches > 0
        assert verdict.judge(node, status.backups, True, []).name == "at-risk"
        assert (await inspection.inspect(node.owner, "large", False)).tolerates == 0

    async def never(*arguments, **more):
        await asyncio.Event().wait()

    play(story, size=7, **LENIENT)


def test_the_kit_doubts_while_the_dead_have_seats_since_they_may_only_be_cut_off(play):
    async def story(world):
        await store(world)
        apart = {"node1", "node2", "node3"}
        world.network.is_cut = lambda one, other: (one in apart) != (other in apart)
        world.network.relink()
        await asyncio.sleep(MENDED_S)
        await world["node1"].node.owner.put("newer", b"abc")
        reader = await open_kit(world)
        assert "newer" not in dict(await reader.list("")) and reader.doubt()

    play(story, size=7, **LENIENT)


def test_the_kit_has_no_doubt_once_all_but_one_of_the_dead_have_lost_their_seats(play):
    async def story(world):
        await store(world)
        await lose(world, "node1", "node2")
        await Events(world).remove("node2")
        await lose(world, "node3")
        roster = lambda: world["node7"].node.group.roster  # noqa: E731
        await world.until(lambda: "node3 has its seat" * roster().is_seated("node3"), 200)
        await lose(world, "node4")
        reader = await open_kit(world)
        assert {name: await reader.get(name) for name in OBJECTS} == OBJECTS
        assert not reader.doubt()

    play(story, size=7)


def test_patches_go_when_the_holder_and_the_owner_are_back(play):
    async def story(world):
        await store(world)
        await lose(world, "node1", "node2")
        assert patches(world)
        world["node2"].start()
        await asyncio.sleep(5)
        assert patches(world)
        world["node1"].start()
        await asyncio.sleep(5)
        assert not patches(world)

    play(story, size=7, **LENIENT)


def test_a_patch_outlives_the_database_and_a_rotten_one_is_made_again(play):
    async def story(world):
        await store(world)
        await lose(world, "node1", "node2")
        before, used = set(patches(world)), world["node7"].node.storer.shard_store.used["node1"]
        await Events(world).lose_database(world["node7"])
        await world["node7"].node.storer.disk.indexed.wait()
        assert world["node7"].node.storer.shard_store.used["node1"] == used
        for label, path in before:
            if label == "node6":
                world[label].disk.files[path] = world[label].disk.files[path][:-1]
        rotten = patches(world)
        await asyncio.sleep(100)  # for the scrub
        assert set(patches(world)) == before and patches(world) != rotten
        world["node3"].crash()
        assert await read_with_kit(world) == OBJECTS

    play(story, size=7, audit_period_ms=2000, **LENIENT)


def test_patches_stay_within_the_owners_share(play):
    async def story(world):
        for name in "abcd":
            await world["node1"].node.owner.put(name, bytes(240_000))
        await lose(world, "node1", "node2")
        assert "no room here to mend" in " ".join(core_status(world["node7"].node).attention)
        await lose(world, "node3")
        used = world["node7"].node.storer.shard_store.used["node1"]
        assert patches(world) and used <= 1.5 * 200_000 < 4 * 240_000 / 3
        status = core_status(world["node7"].node)
        assert status.lent.patches == used - 4 * (240_000 // 5 + 80)

    play(story, size=7, contribution=1_200_000)


def test_a_group_of_version_1_makes_no_patches(play):
    async def story(world):
        await store(world)
        await lose(world, "node1", "node2")
        assert not patches(world)

    play(story, size=7, version=1, older=["node3"])


def test_the_others_patch_around_a_holder_that_does_not(play):
    async def story(world):
        await store(world)
        await lose(world, "node1", "node2")
        await asyncio.sleep(MENDED_S)
        world["node4"].crash()
        assert await read_with_kit(world) == OBJECTS

    play(story, size=7, faults={"node3": Parts(mender=IdleMender)}, **LENIENT)


class Forger(PatchServer):
    """Serves another shard, under a `StoreInfo` that fits it."""

    async def _patched(self, caller, call):
        head, payload = await super()._patched(caller, call)
        if isinstance(head := decode_any(head, p.Patched | Declined), Declined):
            return Parcel(encode(head))
        info, payload = head.shard.info, bytearray(payload)
        payload[80] ^= 1
        forged = replace(info, root=merkle.root(payload[: info.size]))
        return Parcel(encode(replace(head, shard=replace(head.shard, info=forged))), payload)


def test_shards_of_the_first_release_are_renewed_at_the_switch_and_a_forger_then_fails(play):
    async def story(world):
        await store(world)
        databases = [one.node.host.database for one in world.machines]
        for database in databases:
            database.execute("DELETE FROM store_requests")
        await asyncio.sleep(2)
        world["node4"].announces = True
        await asyncio.sleep(8)
        await lose(world, "node1", "node2")
        for name in ("node3", "node4"):  # the forger, and one more
            world[name].crash()
        assert await read_with_kit(world) == OBJECTS
        assert databases[-1].execute("SELECT count(*) FROM renewals").fetchone() == (1,)
        store_of_last = world["node8"].node.storer.shard_store
        for info in store_of_last.page("node1", b""):
            world["node8"].rotten.add(shard_path("node1", info.shard.key))
            store_of_last.drop("node1", info.shard.key)
        assert databases[-1].execute("SELECT count(*) FROM renewals").fetchone() == (0,)

    faults = {"node3": Parts(patch_server=Forger)}
    play(story, size=8, f=2, faults=faults, version=1, older=["node4"], **LENIENT)


def test_a_forged_shard_poisons_no_patch(play):
    async def story(world):
        await store(world)
        await lose(world, "node1", "node2")
        for name in ("node3", "node4"):  # the forger, and one more
            world[name].crash()
        assert await read_with_kit(world) == OBJECTS

    play(story, size=8, f=2, faults={"node3": Parts(patch_server=Forger)}, **LENIENT)


class LayerSpoiler(PatchServer):
    """Serves its true shard, and spoils the patch that it gives the owner."""

    async def _patched(self, caller, call):
        head, payload = await super()._patched(caller, call)
        if caller == call.owner and (patched := decode(head, p.Patched)).patch.depth:
            payload = bytearray(payload)
            payload[patched.shard.info.size * 9 // 8 + 80] ^= 1
        return Parcel(head, payload)


def test_a_spoilt_patch_is_passed_over_and_never_read_as_the_object(play):
    async def story(world):
        await store(world)
        await lose(world, "node1", "node2", "node4")
        assert await read_with_kit(world) == OBJECTS
        world["node5"].crash()
        with pytest.raises(BardError, match="needs 5 shards"):
            await read_with_kit(world)

    play(story, size=7, faults={"node3": Parts(patch_server=LayerSpoiler)})


def test_one_member_cannot_bring_back_what_was_deleted(play):
    async def story(world):
        owner, keeper = world["node1"].node.owner, world["node3"]
        await owner.put("old", OBJECTS["large"])
        held = keeper.node.storer.shard_store
        infos = [one.node.storer.shard_store.page("node1", b"")[0] for one in world.machines[1:]]
        (info,), files = held.page("node1", b""), dict(keeper.disk.files)
        await owner.delete("old")
        await lose(world, "node1")
        patch = p.Patch(4, (), tuple(p.Attested(one, None) for one in infos))
        layers = patch_code.make_pieces(OBJECTS["large"], info, 4)[info.index][1:]
        keeper.crash()
        keeper.disk.lose_database()
        keeper.disk.files.clear()
        keeper.disk.files.update(files)
        keeper.start()
        patch_store = keeper.node.storer.shard_store.patches
        await patch_store.put("node1", info.shard.key, patch, file_of(patch, layers), b"")
        assert shards(keeper) and patches(world)
        assert await read_with_kit(world) == {}

    play(story, size=7, faults={"node3": Parts()}, **LENIENT)


def test_others_read_an_owners_shards_only_with_a_seat_in_its_absence_and_within_a_ration(play):
    async def story(world):
        await world["node1"].node.owner.put("a", bytes(50_000))
        node = world["node7"].node
        call = p.AskPatched("node1", node.storer.shard_store.page("node1", b"")[0].coding)

        async def is_served(name, identity=0):
            return bool((await node.patch_server.on_call(Peer(name, identity), call)).payload)

        assert not await is_served("node2")
        await lose(world, "node1")
        assert not await is_served("node2", READER)
        assert 1 <= sum([await is_served("node2") for _ in range(20)]) <= 4
        assert await is_served("node3")
        assert all([await is_served("node1", READER) for _ in range(20)])

    play(story, size=7, **LENIENT)
