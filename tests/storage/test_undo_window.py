"""Nothing in an owner's home makes a deletion final before its undo window is over."""

import asyncio
from contextlib import asynccontextmanager
from functools import partial
from random import Random

import pytest

from bard.errors import BardError, Malformed
from bard.lab.adversary.break_in import intrude
from bard.lab.sim.events import Events
from bard.lab.sim.workload import kit_host
from bard.node.node import Parts
from bard.node.status import core_status
from bard.storage import records as s
from bard.storage.ledger import membership as m
from bard.storage.owner import inspection, undo
from bard.storage.owner.kit_reader import KitReader
from bard.storage.owner.past_reader import PastReader
from bard.storage.owner.storer_client import Unanswered
from bard.storage.storer.shard_store import shard_path
from bard.storage.storer.storer import Outcome, Storer
from bard.wire.roster import READER, UndoWindow
from bard.wire.signed import Signer
from tests.storage.steps import MIB, held, until_evicted
from tests.storage.test_lifetimes import restart

WINDOW_S = 30
DATA = {f"object/{number}": bytes([number]) * 20_000 for number in range(4)}


@pytest.fixture
def play(play):
    return partial(play, undo_windows_ms={"node1": 1000 * WINDOW_S})


def stored(world):
    return sum(held(machine, "node1") for machine in world.machines)


async def store(world):
    """Store `DATA`, and return the time."""
    for name, data in DATA.items():
        await world.current("node1").node.owner.put(name, data)
    time_ms = world.wall_ms()
    await asyncio.sleep(0.1)
    return time_ms


async def delete_all(world):
    await intrude(world.current("node1").node, "delete everything")


@asynccontextmanager
async def kit(world, as_of_ms=None, only_reads=False):
    seed, roster = world.seeds["node1"], world["node2"].node.group.roster
    signer = Signer(world.charter.group, "node1", READER, seed.reader())
    keys = (kit_host(world, "node1"), signer, roster, seed.data_secret())
    reader = KitReader(*keys) if as_of_ms is None else PastReader(*keys, as_of_ms, only_reads)
    await reader.survey_all()
    yield reader


async def contents(reader):
    return {name: await reader.get(name) for name, _ in await reader.list("")}


async def by_kit(world, as_of_ms=None):
    async with kit(world, as_of_ms) as reader:
        return await contents(reader)


async def undo_to(world, time_ms, discards_newer=False):
    async with kit(world, time_ms) as reader:
        plan = await undo.plan_undo(reader, discards_newer)
        await undo.carry_out(reader, plan)
        return plan


async def until_free(world, patience_s=WINDOW_S + 15):
    await world.until(lambda: "shards are held" * bool(stored(world)), patience_s)


def test_a_deletion_is_held_back_for_the_window_and_then_frees_the_space(play):
    async def story(world):
        owner, before_ms = world["node1"].node.owner, await store(world)
        size, used = stored(world), owner.used()
        await delete_all(world)
        await asyncio.sleep(WINDOW_S - 1)
        assert await contents(owner) == await by_kit(world) == {}
        assert await by_kit(world, before_ms) == DATA
        assert await by_kit(world, world.wall_ms()) == await by_kit(world, before_ms - 5000) == {}
        quota = core_status(world["node1"].node).quota
        assert (stored(world), quota.used, quota.held_back) == (size, used, used)
        await until_free(world, 15)
        assert (owner.used(), owner.held_back()) == (0, 0)

    play(story)


@pytest.mark.parametrize("deed", ["release everything", "overwrite", "plant shards"])
@pytest.mark.parametrize("is_recovered_first", [False, True])
def test_the_kit_reads_and_undoes_what_an_intruder_did(play, deed, is_recovered_first):
    async def story(world):
        before_ms, intruder = await store(world), world["node1"]
        await intrude(intruder.node, deed)
        await intrude(intruder.node, "release everything")
        intruder.crash()
        assert await by_kit(world, before_ms) == DATA
        if is_recovered_first:
            await Events(world).recover(intruder, keeps_running=False)
            await asyncio.sleep(3)
        assert (await undo_to(world, before_ms)).brought_back == list(DATA)
        assert await by_kit(world) == DATA
        if not is_recovered_first:
            await Events(world).recover(intruder, keeps_running=False)
        await asyncio.sleep(WINDOW_S + 25)
        assert await contents(world.current("node1").node.owner) == await by_kit(world) == DATA
        assert (await undo_to(world, world.wall_ms())).brought_back == []

    play(story)


async def store_again(world):
    for machine in world.machines[1:]:
        shard_store = machine.node.storer.shard_store
        for info in shard_store.page("node1", b""):
            _, payload, _ = await shard_store.get("node1", info.shard)
            request = (machine.name, s.Store(info), bytes(payload))
            await world["node1"].node.storer_client.request(*request)


@pytest.mark.parametrize("boot_skew_ms", [0, -3_600_000])
@pytest.mark.parametrize("lost", ["the rows of the junk", "the whole database"])
def test_junk_that_storers_find_on_their_disks_does_not_pass_for_the_past(play, lost, boot_skew_ms):
    async def story(world):
        before_ms, intruder = await store(world), world["node1"]
        await store_again(world)
        await intrude(intruder.node, "overwrite")
        await intruder.node.owner.put("planted", b"junk")
        intruder.crash()
        for machine in world.machines[1:]:
            machine.skew_ms = boot_skew_ms
            if lost == "the whole database":
                await Events(world).lose_database(machine)
            else:  # as after a power cut between the file and its row
                machine.disk.database.execute("DELETE FROM held WHERE arrived_ms > ?", (before_ms,))
                machine.disk.database.commit()
                await restart(machine)
            await asyncio.sleep(1)
            machine.skew_ms = 0
        assert await by_kit(world, before_ms) == DATA
        await undo_to(world, before_ms, discards_newer=True)
        assert await by_kit(world) == DATA

    play(story)


def test_a_node_that_is_not_told_of_an_undo_does_not_delete_again(play):
    async def story(world):
        before_ms = await store(world)
        await delete_all(world)
        await asyncio.sleep(WINDOW_S - 2)
        world["node5"].crash()
        await undo_to(world, before_ms)
        world["node5"].start()
        await asyncio.sleep(15)
        assert await contents(world["node1"].node.owner) == DATA
        assert world["node1"].node.owner.held_back() == 0

    play(story, audit_period_ms=10**6, lease_ms=10**7)


def test_an_undo_keeps_a_repair_and_what_is_newer_unless_told_otherwise(play):
    async def story(world):
        owner, before_ms = world["node1"].node.owner, await store(world)
        await owner.put("newer", b"newer")
        world["node5"].crash()
        await asyncio.sleep(14)
        assert {one.k for name in DATA for one in owner.current(name)} == {2}
        plan = await undo_to(world, before_ms)
        assert not (plan.brought_back or plan.discard or plan.purge)
        assert (await undo_to(world, before_ms, discards_newer=True)).discarded == ["newer"]
        assert await by_kit(world) == DATA

    play(story)


def test_the_past_is_read_from_a_repair_once_the_earlier_coding_has_gone(play):
    async def story(world):
        before_ms = await store(world)
        world["node5"].crash()
        await asyncio.sleep(WINDOW_S + 25)
        assert world["node1"].node.owner.held_back() == 0
        assert await by_kit(world, before_ms) == DATA

    play(story, max_response_time_ms=10**6)


def test_a_shorter_window_waits_out_the_old_one_and_a_takeover_cancels_it(play):
    async def story(world):
        before_ms, node = await store(world), world["node1"].node
        await node.roster_sync.submit(m.SetUndoWindow(0), 10)
        await intrude(node, "release everything")
        await asyncio.sleep(WINDOW_S - 10)
        await intrude(node, "release everything")
        assert await by_kit(world, before_ms) == DATA
        await Events(world).recover(world["node1"], keeps_running=False)
        await asyncio.sleep(5)
        node = world.current("node1").node
        assert node.group.roster["node1"].undo_window == UndoWindow(1000 * WINDOW_S)
        await node.roster_sync.submit(m.SetUndoWindow(0), 10)
        await asyncio.sleep(WINDOW_S + 5)
        size = stored(world)
        await node.owner.put("brief", b"brief")
        await node.owner.delete("brief")
        assert stored(world) == size

    play(story)


@pytest.mark.parametrize(
    ("steps", "at_ms", "in_force_ms"),
    [
        ([(0, 10)], 109, 100),
        ([(0, 10)], 110, 0),
        ([(50, 10), (0, 100)], 199, 100),  # a second step down waits anew
        ([(0, 10), (50, 100)], 110, 50),
        ([(0, 10), (100, 50)], 500, 100),
        ([(300, 10)], 10, 300),
    ],
)
def test_which_window_is_in_force(steps, at_ms, in_force_ms):
    window = UndoWindow(100)
    for ms, now_ms in steps:
        window = window.changed(ms, now_ms)
    assert window.in_force(at_ms) == in_force_ms


def test_no_raise_shortens_how_far_the_window_reaches_and_no_promise_grows():
    random = Random(0)
    for _ in range(300):
        window, now_ms, promises = UndoWindow(random.choice([0, 50])), 1, {}
        for _ in range(12):
            now_ms += random.choice([1, 20, 100])
            promises[now_ms - 1] = window.promised(now_ms - 1, now_ms)
            reach_ms = window.reach_ms(now_ms)
            window = window.changed(random.choice([0, 10, 50, 51, 200]), now_ms)
            assert window.reach_ms(now_ms) >= reach_ms
            for then_ms, promised_ms in promises.items():
                promises[then_ms] = window.promised(then_ms, now_ms)
                assert promises[then_ms] <= promised_ms


def test_windows_are_bounded_and_rationed_and_need_version_2(play):
    async def story(world):
        submit = partial(world["node2"].node.roster_sync.submit, patience_s=10)
        with pytest.raises(Malformed, match="at most 90 days"):
            await submit(m.SetUndoWindow(2**49))
        with pytest.raises(Malformed, match="too often"):
            for ms in range(1, 40):
                await submit(m.SetUndoWindow(ms))

    async def by_version_1(world):
        with pytest.raises(Malformed, match="version 2"):
            await world["node2"].node.roster_sync.submit(m.SetUndoWindow(1), 10)

    play(story)
    play(by_version_1, version=1, older=["node3"], undo_windows_ms={})


def test_a_lapsed_lease_is_held_for_the_window_even_where_room_is_wanted(play):
    async def story(world):
        await store(world)
        size = stored(world)
        world["node1"].crash()
        for wait_s, left in ((10 + WINDOW_S - 3, size), (10, 0)):
            await asyncio.sleep(wait_s)
            for machine in world.machines[1:]:
                machine.disk.is_full = True
                machine.node.storer.held_back.drop_expired(1 << 30)
            assert stored(world) == left

    play(story, lease_ms=10_000, max_response_time_ms=10**6)


def test_a_full_quota_frees_nothing_and_says_how_to_get_the_room_back(play):
    async def story(world):
        owner, before_ms = world["node1"].node.owner, await store(world)
        await delete_all(world)
        with pytest.raises(
            BardError, match=r"Held back for undo: .* `bard trash empty --kit FILE`"
        ):
            await owner.put("large", bytes(700_000))
        assert await by_kit(world, before_ms) == DATA
        async with kit(world, world.wall_ms()) as reader:
            purge = [entry for entries in await undo.in_trash(reader) for entry in entries]
            assert await undo.carry_out(reader, undo.Plan(purge=purge)) == []
        assert stored(world) == 0
        await inspection.survey(owner)
        await owner.put("large", bytes(700_000))
        assert owner.held_back() == 0
        assert not any(one.losses for one in world["node2"].node.ledger.standings.values())

    play(story, contribution=1_000_000)


def test_only_the_kit_can_purge(play):
    async def story(world):
        await store(world)
        owner, size = world["node1"].node.owner, stored(world)
        await delete_all(world)
        shards = tuple(one.shard for one in owner.catalogue.between("node2", b"", b"\xff" * 48))
        with pytest.raises(Unanswered, match="refuses"):
            await owner.storer_client.request("node2", s.Purge(shards))
        assert stored(world) == size

    play(story)


class TrashDropping(Storer):
    async def answer(self, signed, request, question, payload):
        outcome = await super().answer(signed, request, question, payload)
        for key, _ in self.shard_store.starting_with(
            signed.signer, getattr(question, "codings", ())
        ):
            self.host.files.delete(shard_path(signed.signer, key))
        return outcome


class LapseClaiming(Storer):
    def excuse(self, owner, shard, receipt):
        return s.Expired()


class MarkClaiming(Storer):
    """Says that all it holds was discarded long ago."""

    async def answer(self, signed, request, question, payload):
        if not isinstance(question, s.ListHistory):
            return await super().answer(signed, request, question, payload)
        self.held_back.discard(
            "node1", [key[:16] for key, _ in self.shard_store.starting_with("node1", [b""])]
        )
        self.host.database.execute("UPDATE discarded SET wall_ms = 1, until_ms = 1")
        return await super().answer(signed, request, question, payload)


class ForeverKeeping(Storer):
    async def answer(self, signed, request, question, payload):
        if isinstance(question, s.Release | s.Discard):
            return Outcome(s.Kept(2**49))
        return await super().answer(signed, request, question, payload)


def test_a_storer_that_drops_the_trash_early_is_evicted(play):
    async def story(world):
        await store(world)
        await delete_all(world)
        assert await until_evicted(world, "node3", WINDOW_S) == "lost-data"

    play(story, faults={"node3": Parts(storer=TrashDropping)})


def test_a_storer_that_drops_a_lapsed_shard_early_is_evicted(play):
    async def story(world):
        await store(world)
        world["node1"].crash()
        await asyncio.sleep(15)
        assert list(world["node3"].node.storer.shard_store.drop_expired({"node1": 2**50}, MIB))
        world["node1"].start()
        assert await until_evicted(world, "node3", 12) == "false-denial"

    faults = {"node3": Parts(storer=LapseClaiming)}
    play(story, faults=faults, lease_ms=10_000, max_response_time_ms=10**6)


def test_one_storer_cannot_put_a_backup_in_the_trash(play):
    async def story(world):
        before_ms = await store(world)
        await Events(world).recover(world["node1"], keeps_running=False)
        await asyncio.sleep(2 * WINDOW_S)
        assert await contents(world.current("node1").node.owner) == DATA
        assert await by_kit(world, before_ms) == DATA
        async with kit(world, world.wall_ms()) as reader:
            assert await undo.in_trash(reader) == []

    play(story, faults={"node3": Parts(storer=MarkClaiming)})


def test_one_storer_cannot_keep_the_quota_taken(play):
    async def story(world):
        await store(world)
        await delete_all(world)
        await asyncio.sleep(WINDOW_S + 15)
        assert world["node1"].node.owner.used() == 0

    play(story, faults={"node3": Parts(storer=ForeverKeeping)})


@pytest.mark.parametrize("mishap", ["was off", "lost its database"])
def test_a_storer_that_missed_a_deletion_holds_it_for_a_whole_window_and_accuses_nobody(
    play, mishap
):
    async def story(world):
        await store(world)
        late = world["node3"]
        if mishap == "was off":
            late.crash()
        await delete_all(world)
        await asyncio.sleep(WINDOW_S - 5)
        if mishap == "was off":
            late.start()
        else:
            await Events(world).lose_database(late)
        await asyncio.sleep(WINDOW_S - 5)
        assert stored(world) == held(late, "node1") > 0
        await until_free(world, WINDOW_S)
        assert not late.node.storer.own_lists.is_hiding("node1")

    play(story, max_response_time_ms=10**6, audit_period_ms=4000)


def test_marks_outlast_a_crash_and_a_wrong_clock_moves_no_time(play):
    async def story(world):
        for machine, skew_s in zip(world.machines[1:], (-(10**8), 10**8, 3600, -40), strict=True):
            machine.skew_ms = 1000 * skew_s
        before_ms = await store(world) + 100
        await asyncio.sleep(0.2)
        await delete_all(world)
        for machine in world.machines:
            await restart(machine)
        await asyncio.sleep(3)
        assert (await by_kit(world), await by_kit(world, before_ms)) == ({}, DATA)
        await until_free(world)

    play(story)
