"""Leases, room, losses and repairs, each on a simulated group."""

import asyncio

import pytest

from bard.errors import BardError
from bard.faults.table import FAULTS
from bard.lab.sim.events import Events
from bard.node.status import core_status
from bard.storage.ledger import membership


def shards(machine, owner="node1"):
    return [path for path in machine.disk.files if path.startswith(f"shards/{owner}/")]


def tolerates(world, name="node1"):
    return core_status(world[name].node).backups.tolerates


async def restart(machine):
    machine.crash()
    await asyncio.sleep(0.1)
    machine.start()


def test_leases_are_renewed_without_sending_data(play):
    async def story(world):
        await world["node1"].node.owner.put("a", bytes(3 << 20))
        before = shards(world["node2"])
        await asyncio.sleep(25)
        storer = world["node2"].node
        storer.storer.held_back.drop_expired(1 << 30)
        assert shards(world["node2"]) == before
        assert world["node2"].endpoints[-1].received_bytes < 2 << 20

    play(story, lease_ms=10_000, audit_period_ms=100_000)


def test_an_expired_shard_stays_until_its_room_is_needed(play):
    async def story(world):
        await world["node1"].node.owner.put("a", bytes(200_000))
        world["node1"].crash()
        await asyncio.sleep(15)
        assert len(shards(world["node3"])) == 1
        await world["node2"].node.owner.put("b", bytes(180_000))
        await world["node4"].node.owner.put("c", bytes(180_000))
        assert len(shards(world["node3"])) == 1
        await world["node5"].node.owner.put("d", bytes(180_000))
        assert shards(world["node3"]) == []

    play(story, contribution=300_000, lease_ms=8000, max_response_time_ms=100_000)


def test_a_storer_takes_no_more_than_the_owners_share_and_the_rest_goes_to_the_others(play):
    async def story(world):
        owner = world["node1"].node.owner
        await world["node2"].node.roster_sync.submit(membership.Update("node2", 600_000), 10)
        await owner.put("a", bytes(400_000))
        await asyncio.sleep(15)  # for its OwnList
        await owner.put("b", bytes(400_000))
        assert (len(shards(world["node2"])), len(shards(world["node3"]))) == (1, 2)
        await asyncio.sleep(10)
        assert world["node2"].node.ledger["node2"].capped_until_ms == 0
        assert tolerates(world) == 1

    play(story)


@pytest.mark.parametrize(("lost", "keeps_seat"), [(2, True), (3, False)])
def test_losses_cost_quota_and_past_the_allowance_the_seat(play, lost, keeps_seat):
    async def story(world):
        owner, storer = world["node1"].node.owner, world["node2"]
        for name in "abcd":
            await owner.put(name, bytes(30_000))
        world.cheats.add("node2")
        for path in shards(storer)[:lost]:
            storer.rotten.add(path)
            del storer.disk.files[path]
        await asyncio.sleep(40)
        assert owner.group.roster.is_seated("node2") == keeps_seat
        assert storer.node.owner.quota() == (1 << 30) - 4 * lost * 10_080
        assert tolerates(world) == 1

    play(story)


def test_a_repair_rebuilds_only_the_missing_shard(play):
    async def story(world):
        await world["node1"].node.owner.put("a", bytes(30_000))
        kept = shards(world["node3"])
        await Events(world).rot(world["node2"])
        await asyncio.sleep(25)
        assert world["node2"].rotten.isdisjoint(shards(world["node2"]))
        assert (len(shards(world["node2"])), shards(world["node3"])) == (1, kept)

    play(story)


def test_repair_settles_when_a_different_peer_is_away_each_day(play):
    async def story(world):
        owner, codings = world["node1"].node.owner, []
        await owner.put("a", bytes(30_000))
        for name in ["node2", "node3", "node4", "node5"] * 2:
            world[name].crash()
            await asyncio.sleep(14)
            assert tolerates(world) >= 1
            codings.append(owner.current("a")[0])
            world[name].start()
        assert len({coding.id for coding in codings}) == 1
        assert len({coding.holders for coding in codings[1:]}) == 1
        await asyncio.sleep(15)
        assert owner.current("a")[0].k == 3

    play(story)


def test_a_deletion_reaches_a_storer_that_was_away(play):
    async def story(world):
        owner = world["node1"].node.owner
        await owner.put("a", b"data")
        world["node2"].crash()
        await owner.delete("a")
        assert (owner.used(), len(shards(world["node2"]))) == (0, 1)
        await restart(world["node1"])
        world["node2"].start()
        await asyncio.sleep(3)
        assert shards(world["node2"]) == []

    play(story)


def test_a_storer_that_loses_its_database_still_has_its_excuse_for_released_shards(play):
    async def story(world):
        owner = world["node1"].node.owner
        for name in "abc":
            await owner.put(name, b"data")
        placed = owner.catalogue.between("node2", b"", b"\xff" * 48)
        receipts = [owner.catalogue.receipt("node2", one.shard) for one in placed]
        for name in "abc":
            await owner.delete(name)
        await Events(world).lose_database(world["node2"])
        await world["node2"].node.storer.disk.indexed.wait()
        excuse = world["node2"].node.storer.excuse
        kinds = {
            type(excuse("node1", p.shard, r)).__name__
            for p, r in zip(placed, receipts, strict=True)
        }
        assert kinds == {"Released"}

    play(story)


def test_the_later_of_two_objects_with_one_name_wins_after_the_catalogue_is_lost(play):
    async def story(world):
        await world["node1"].node.owner.put("a", b"old")
        world["node1"].skew_ms = -(10**9)
        await world["node1"].node.owner.put("a", b"new")
        await Events(world).lose_database(world["node1"])
        assert await world["node1"].node.owner.get("a") == b"new"

    play(story)


def test_a_retired_identity_can_read_but_not_write_or_delete(play):
    async def story(world):
        old = world["node1"].node.owner
        await old.put("a", b"data")
        await Events(world).recover(world["node1"], keeps_running=True)
        await asyncio.sleep(15)
        for attempt in (old.put("b", b""), old.delete("a")):
            with pytest.raises(BardError, match="retired"):
                await attempt
        assert await world["node1+"].node.owner.get("a") == b"data"

    play(story)


def test_a_group_of_three_recovers_a_lost_disk(play):
    async def story(world):
        await world["node1"].node.owner.put("a", b"data")
        await Events(world).recover(world["node1"], keeps_running=False)
        await asyncio.sleep(15)
        await world["node1+"].node.owner.put("b", b"more")
        assert await world["node1+"].node.owner.get("a") == b"data"

    play(story, size=3, f=0)


def test_the_log_goes_on_when_a_member_leaves_while_another_is_down(play):
    async def story(world):
        world["node3"].crash()
        await Events(world).leave("node1")
        log = world["node2"].node.replica.log
        height = log.height
        await asyncio.sleep(8)
        assert log.height > height + 2
        assert not world["node2"].node.host.network.is_linked("node1")

    play(story, size=6)


def test_a_shard_lost_before_the_last_receipt_is_in_does_not_count(play):
    async def story(world):
        owner, slow = world["node1"].node.owner, world["node5"].node.storer
        store, may_answer = slow.store, asyncio.Event()

        async def store_later(*arguments):
            await may_answer.wait()
            return await store(*arguments)

        slow.store = store_later
        putting = asyncio.ensure_future(owner.put("a", bytes(5000)))
        await asyncio.sleep(1)
        (placed,) = owner.catalogue.between("node2", b"", b"\xff" * 48)
        world["node2"].rotten.update(world["node2"].disk.files)
        world["node2"].disk.files.clear()
        assert not await owner.remote_shards.challenge(placed)
        may_answer.set()
        await putting
        (coding,) = owner.current("a")
        assert len(coding.holders.split(",")) == coding.k + owner.parity

    play(story, audit_period_ms=100_000)


def test_a_repair_reads_from_a_member_that_was_evicted_for_its_lists(play):
    async def story(world):
        owner = world["node1"].node.owner
        await owner.put("a", bytes(30_000))
        while not owner.storer_client.has_lied("node4"):
            await asyncio.sleep(0.001)
        world["node2"].crash()
        while owner.group.roster.is_seated("node4"):
            await asyncio.sleep(1)
        await asyncio.sleep(5)
        assert [one.holders for one in owner.current("a")] == ["node3,node5"]
        assert tolerates(world) == 1

    play(story, faults={"node4": FAULTS["omit"].parts})
