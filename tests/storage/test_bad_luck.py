"""Full, absent and ailing disks: none costs an honest member data, quota for long, or its seat."""

import asyncio

import pytest

from bard.lab.sim.events import Events
from bard.node.status import core_status
from bard.storage import records as s
from tests.storage.steps import MIB, store_some
from tests.storage.test_lifetimes import restart, shards, tolerates


def state_of(world, name, seen_by):
    members = core_status(world[seen_by].node).members
    return next(one.state for one in members if one.name == name)


def losses(world, name):
    return len(world["node1"].node.ledger[name].losses)


@pytest.mark.parametrize("refused", [["node2"], ["node2", "node3", "node4"]])
def test_a_full_disk_stops_no_renewal_and_its_cap_ends_with_it(play, refused):
    async def story(world):
        unlucky = world["node1"].node
        await store_some(world, count=9, size=4 * MIB)
        await asyncio.sleep(6)
        world["node1"].disk.is_full = True
        for _ in range(5):
            for name in refused:
                await store_some(world, name, count=1)
            await asyncio.sleep(6)
        assert (unlucky.owner.quota() < MIB) == (len(refused) > 1)
        for storer in unlucky.owner.storers():
            assert unlucky.owner.catalogue.oldest_lease_ms(storer) > unlucky.group.now_ms - 25_000
        world["node1"].disk.is_full = False
        await world.until(lambda: "it is capped" * (unlucky.owner.quota() < MIB), 35)
        await store_some(world, count=1)

    play(story, lease_ms=40_000, audit_period_ms=5000)


def test_a_cap_ends_as_soon_as_the_owners_are_served_again(play):
    async def story(world):
        unlucky = world["node1"].node
        world["node1"].disk.is_full = True
        for name in ("node2", "node3"):
            await store_some(world, name, count=1)
        await world.until(lambda: "it is not capped" * (unlucky.owner.quota() > MIB), 20)
        assert "what you really lend" in str(core_status(unlucky).attention)
        world["node1"].disk.is_full = False
        await world.until(lambda: "it is capped" * (unlucky.owner.quota() < MIB), 45)

    play(story, audit_period_ms=10**6, lease_ms=10**7)


@pytest.mark.parametrize("when", ["at the start", "while it runs"])
@pytest.mark.parametrize("how", ["unmounted", "unreadable"])
def test_a_node_whose_shard_disk_is_gone_is_away_and_returns_whole(play, when, how):
    async def story(world):
        machine = world["node3"]
        await store_some(world)
        await asyncio.sleep(2)
        before = shards(machine)
        machine.disk.is_mounted = how != "unmounted"
        machine.disk.unreadable |= {"shards/"} if how == "unreadable" else set()
        if when == "at the start":
            await restart(machine)
        await asyncio.sleep(14)
        assert state_of(world, "node3", "node1") == state_of(world, "node3", "node3") == "away"
        assert "The shard disk is away" in str(core_status(machine.node).attention)
        assert await world["node1"].node.owner.get("object/0") == bytes(30_000)
        machine.disk.is_mounted = True
        machine.disk.unreadable.clear()
        await asyncio.sleep(10)
        assert state_of(world, "node3", "node1") == "active"
        assert (shards(machine), losses(world, "node3"), tolerates(world)) == (before, 0, 1)

    play(story, repair_after_ms=100_000)


def test_reads_leave_the_log_as_soon_as_a_shard_disk_is_back(play):
    async def story(world):
        node, disk = world["node1"].node, world["node3"].disk
        await store_some(world)
        disk.is_mounted = False
        node.monitors["node3"].audit()
        await asyncio.sleep(14)
        disk.is_mounted = True
        client = node.storer_client
        while "node3" not in client.slow:
            await node.group.advanced.wait()
        assert not client.is_reachable("node3")
        placed = node.owner.catalogue.between("node3", b"", s.LAST_KEY)[0]
        height = node.replica.log.height
        assert await node.owner.remote_shards.read(placed, escalate=True)
        assert client.is_reachable("node3") and node.replica.log.height <= height + 1

    play(story, repair_after_ms=100_000)


def test_no_shard_is_written_to_the_bare_mount_point(play):
    async def story(world):
        await store_some(world, count=1)
        world["node3"].disk.is_mounted = False
        await store_some(world, "node2", count=1)
        assert "node3" not in world["node2"].node.owner.current("object/0")[0].holders

    play(story)


@pytest.mark.parametrize("index", ["lost its first rows", "is rightly empty"])
def test_a_bare_mount_point_is_noticed_with_an_empty_index_too(play, index):
    async def story(world):
        machine = world["node3"]
        await store_some(world, count=1)
        if index == "is rightly empty":
            await world["node1"].node.owner.delete("object/0")
        await asyncio.sleep(2)
        machine.crash()
        machine.disk.database.execute("DELETE FROM held")
        machine.disk.database.commit()
        machine.disk.is_mounted = False
        await asyncio.sleep(0.1)
        machine.start()
        await asyncio.sleep(1)
        await store_some(world, "node2", count=1)
        assert "node3" not in world["node2"].node.owner.current("object/0")[0].holders
        machine.disk.is_mounted = True
        await asyncio.sleep(12)
        assert (state_of(world, "node3", "node1"), losses(world, "node3")) == ("active", 0)

    play(story)


def test_a_late_disk_is_no_loss_even_when_the_database_is_gone(play):
    async def story(world):
        machine = world["node3"]
        await store_some(world)
        machine.disk.is_mounted = False
        await Events(world).lose_database(machine)
        await asyncio.sleep(12)
        machine.disk.is_mounted = True
        await asyncio.sleep(5)
        assert (machine.node.storer.shard_store.tally("node1").count, losses(world, "node3")) == (
            6,
            0,
        )

    play(story, repair_after_ms=100_000)


def test_a_crash_just_after_the_last_release_is_not_taken_for_a_missing_disk(play):
    async def story(world):
        machine, owner = world["node3"], world["node1"].node.owner
        await store_some(world)
        await asyncio.sleep(3)
        codings = tuple(owner.current(name)[0].id for name, _ in await owner.list(""))
        release = owner.storer_client.sign("node3", s.Release(codings))
        await machine.node.storer.shard_store.release(release, codings, 0)
        machine.disk.unsynced_deletions.clear()
        await restart(machine)
        assert not machine.node.storer.disk.trouble

    play(story)


def test_a_disk_too_full_to_record_a_release_costs_no_seat(play):
    async def story(world):
        await store_some(world)
        world["node3"].disk.is_full, world["node3"].disk.has_reserve = True, False
        await world["node1"].node.owner.delete("object/0")
        await asyncio.sleep(50)
        world["node3"].disk.is_full = False
        await asyncio.sleep(15)
        assert len(shards(world["node3"])) == 5

    play(story)


@pytest.mark.parametrize(("lasts_s", "lost"), [(1, 0), (40, 1)])
def test_a_read_error_deletes_nothing_and_is_a_loss_only_if_it_lasts(play, lasts_s, lost):
    async def story(world):
        machine, owner = world["node3"], world["node1"].node.owner
        await store_some(world, count=3)
        path = shards(machine)[0]
        placed = owner.catalogue.between("node3", b"", b"\xff" * 48)[0]
        machine.disk.unreadable.add(path)
        asking = asyncio.ensure_future(owner.remote_shards.challenge(placed))
        await asyncio.sleep(lasts_s)
        machine.disk.unreadable.clear()
        await asyncio.gather(asking, asyncio.sleep(15), return_exceptions=True)
        assert path in machine.disk.files
        assert (losses(world, "node3"), tolerates(world)) == (lost, 1)

    play(story)


def test_a_backup_just_after_a_recovery_waits_for_the_seat(play):
    async def story(world):
        await store_some(world, count=1)
        world.network.drops_links = True
        await Events(world).recover(world["node1"], keeps_running=False)
        putting = asyncio.ensure_future(store_some(world, "node1+", count=1))
        await asyncio.sleep(5)
        assert not putting.done()
        world.network.drops_links = False
        await putting

    play(story)
