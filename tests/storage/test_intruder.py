"""An intruder who knows the format, and goes for the kit's own means of recovery."""

import asyncio

import pytest
from msgspec.structs import replace

from bard.errors import Malformed
from bard.lab.adversary.break_in import intrude
from bard.lab.sim.events import Events
from bard.node.node import Parts
from bard.storage import records as s
from bard.storage.ledger import membership as m
from bard.storage.ledger import shares
from bard.storage.owner import coding as codes
from bard.storage.owner import foreign_shards, history_sieve, inspection
from bard.storage.owner.storer_client import Unanswered
from bard.storage.storer.storer import Storer
from bard.witness.records import Request
from tests.storage.owner.test_doubt import open_kit
from tests.storage.steps import key_of
from tests.storage.test_undo_window import (
    DATA,
    WINDOW_S,
    by_kit,
    contents,
    delete_all,
    kit,
    store,
    stored,
    undo_to,
)

WINDOWS = {"node1": 1000 * WINDOW_S}


async def put(node, storer, descriptor, coding, index, k, width, shard, edit=lambda x: x):
    info = edit(node.owner.descriptor_cipher.describe(descriptor, coding, index, k, width, shard))
    await node.storer_client.request(storer, s.Store(info), shard)
    return info


@pytest.mark.parametrize("as_of", [True, False])
def test_an_unopenable_descriptor_does_not_blind_the_kit(play, as_of):
    async def story(world):
        before_ms, node = await store(world), world["node1"].node
        for storer in node.owner.storers():
            await put(
                node,
                storer,
                codes.Descriptor("x", 1, 1),
                bytes(16),
                0,
                1,
                2,
                b"x",
                lambda info: replace(info, descriptor=b"\x01junk"),
            )
        world["node1"].crash()
        assert await by_kit(world, before_ms if as_of else None) == DATA

    play(story, undo_windows_ms=WINDOWS)


async def plant(node, storer, count):
    """Store shards that do not open, and that come first in every list."""
    for number in range(count):
        junk = codes.Descriptor("x", 1, 1), number.to_bytes(16), 0, 1, 2, b"x"
        await put(node, storer, *junk, lambda info: replace(info, descriptor=b"\x01junk"))


@pytest.mark.parametrize("hides_it", [False, True])
def test_junk_that_large_storers_take_does_not_void_their_lists(play, monkeypatch, hides_it):
    monkeypatch.setattr(shares, "_FREE_FILES", 0)
    monkeypatch.setattr(shares, "_BYTES_PER_FILE", 64 << 20)

    async def lend(world, name, size):
        await world[name].node.roster_sync.submit(m.Update(name, size), 10)

    async def story(world):
        for name in ("node1", "node2", "node3"):
            await lend(world, name, 20 << 30)
        await store(world)
        for storer in ("node2", "node3"):
            await plant(world["node1"].node, storer, 50)
        if hides_it:
            await lend(world, "node1", 1 << 30)
        await asyncio.sleep(1)
        world["node1"].crash()
        assert await by_kit(world, None) == DATA

    play(story, 7, undo_windows_ms=WINDOWS)


def test_junk_can_be_listed_as_often_as_need_be(play, monkeypatch):
    monkeypatch.setattr(shares, "_FREE_FILES", 0)
    monkeypatch.setattr(shares, "_BYTES_PER_FILE", 16 << 20)

    async def story(world):
        await store(world)
        await plant(world["node1"].node, "node2", 10)
        kit = await open_kit(world)
        for _ in range(15):
            await kit.survey("node2")
            await world["node1"].node.owner.survey("node2")
        assert await contents(kit) == DATA

    play(story)


def test_a_list_with_too_much_junk_is_not_read_again_for_an_audit_period(play, monkeypatch):
    async def story(world):
        await store(world)
        kit = await open_kit(world)
        await plant(world["node1"].node, "node2", s.PAGE + 20)
        monkeypatch.setattr(foreign_shards, "most_foreign", lambda *_: s.PAGE + 10)
        network, pages = kit.storer_client.host.network, []
        for wait_s in (0, 0, 11):
            await asyncio.sleep(wait_s)
            before = network.received_bytes
            with pytest.raises(Unanswered):
                await kit.survey("node2")
            pages.append(network.received_bytes - before)
        assert pages[1] < 0.9 * min(pages[0], pages[2])
        monkeypatch.setattr(foreign_shards, "most_foreign", lambda *_: 1000)
        await kit.survey("node2")

    play(story)


def test_undo_keeps_only_so_much_junk_in_mind_and_purges_it_in_rounds(play, monkeypatch):
    monkeypatch.setattr(history_sieve, "_MOST_CRUMBS", 4)

    async def story(world):
        before_ms = await store(world)
        await plant(world["node1"].node, "node2", 6)
        world["node1"].crash()
        assert [len((await undo_to(world, before_ms)).purge) for _ in range(3)] == [4, 2, 0]
        assert await by_kit(world) == DATA

    play(story, undo_windows_ms=WINDOWS)


def test_junk_from_before_the_time_does_not_hide_the_later_from_undo(play, monkeypatch):
    monkeypatch.setattr(history_sieve, "_MOST_CRUMBS", 4)

    async def story(world):
        await store(world)
        await plant(world["node1"].node, "node2", 4)
        between_ms = world.wall_ms()
        await asyncio.sleep(1)
        await plant(world["node1"].node, "node2", 10)
        world["node1"].crash()
        plans = [await undo_to(world, between_ms) for _ in range(3)]
        assert [(len(one.purge), one.overfull) for one in plans] == [
            (4, ["node2"]),
            (2, []),
            (0, []),
        ]

    play(story, undo_windows_ms=WINDOWS)


async def flood(node):
    for number in range(10):
        await node.owner.put(f"junk/{number}", b"x")
    await asyncio.sleep(0.5)


def test_a_read_of_the_past_keeps_few_of_the_small_shards_that_came_later(play, monkeypatch):
    monkeypatch.setattr(history_sieve, "_MOST_CRUMBS", 4)

    async def story(world):
        before_ms, node = await store(world), world["node1"].node
        await delete_all(world)
        await flood(node)
        await node.owner.put("large", bytes(1 << 20))
        world["node1"].crash()
        async with kit(world, before_ms, only_reads=True) as reader:
            assert await contents(reader) == DATA
            assert set(reader.versions) == {*DATA, "large", *(f"junk/{n}" for n in range(4))}

    play(story, undo_windows_ms=WINDOWS)


@pytest.mark.parametrize("deeds", [["plant shards", "release everything"], ["overwrite"]])
def test_a_flood_of_small_objects_hides_no_later_deed_from_undo(play, monkeypatch, deeds):
    monkeypatch.setattr(history_sieve, "_MOST_CRUMBS", 4)

    async def story(world):
        before_ms, node = await store(world), world["node1"].node
        await flood(node)
        for deed in deeds:
            await intrude(node, deed)
        world["node1"].crash()
        await undo_to(world, before_ms)
        async with kit(world) as reader:
            assert {name: await reader.get(name) for name in DATA} == DATA

    play(story, undo_windows_ms=WINDOWS)


def test_a_storer_cannot_list_junk_without_end_by_having_its_list_start_again(play, monkeypatch):
    monkeypatch.setattr(foreign_shards, "most_foreign", lambda *_: 5)

    async def story(world):
        await store(world)
        await plant(world["node1"].node, "node2", 5)
        reader = await open_kit(world)
        with pytest.raises(Unanswered):
            for _ in range(foreign_shards._LISTS):
                await reader.survey("node2")
        await asyncio.sleep(11)
        await reader.survey("node2")

    play(story)


@pytest.mark.parametrize("carrier", ["node1", "node6"], ids=["same batch", "next instance"])
@pytest.mark.parametrize("change", [m.SetUndoWindow(0), m.Update("lair", 0), m.Leave()])
def test_a_thief_changes_nothing_once_the_takeover_is_decided(play, carrier, change):
    async def story(world):
        thief, member = world["node1"].node, world["node1"].node.group.roster["node1"]
        takeover = m.Takeover(key_of(world, "node1", 1).sign(m.Succession()))
        tried = []

        def last_words():
            if carrier == "node1" or thief.replica.log.state.next_roster["node1"].identity:
                tried.append(change)
                yield from [takeover, change]

        world[carrier].node.roster_sync.commands = lambda: iter([takeover])
        thief.roster_sync.commands = last_words
        for node in world.honest_nodes():  # as if a colluder passed its packets on
            node.on_packet = lambda peer, data, to=node.driver: to.on_packet(peer.name, data)
        await asyncio.sleep(15)
        after = world["node2"].node.group.roster["node1"]
        assert tried and after.undo_window.in_force(2**49) == WINDOWS["node1"]
        assert replace(after, undo_window=member.undo_window) == replace(member, identity=1)

    play(story, 6, undo_windows_ms=WINDOWS)


def test_a_stamp_days_ahead_is_declined_before_it_can_hold_up_releases(play):
    async def story(world):
        await store(world)
        node, question = world["node1"].node, s.Renew(())
        honest = node.storer_client.sign("node2", question).peek(Request)
        early = node.group.signer.sign(replace(honest, time_ms=honest.time_ms + 86_400_000))
        with pytest.raises(Unanswered):
            await node.storer_client.call("node2", early, question, b"")
        assert await node.storer_client.request("node2", s.Release((bytes(16),)))

    play(story, lease_ms=90 * 86_400_000)


def test_a_successor_can_correct_what_a_thief_has_changed_to_the_last(play):
    async def story(world):
        with pytest.raises(Malformed, match="too often"):
            for number in range(40):
                await world["node1"].node.roster_sync.submit(m.Update(f"lair{number}", 1), 10)
        await Events(world).recover(world["node1"], keeps_running=False)
        node = world.current("node1").node
        await world.until(lambda: "no seat" * (not node.group.holds_seat()), 60)
        await node.roster_sync.submit(m.Update("home", 1 << 30), 10)
        assert node.group.roster["node1"].address == "home"

    play(story, audit_period_ms=10**7, lease_ms=10**9)


async def raise_window(node):
    await node.roster_sync.submit(m.SetUndoWindow(1000 * WINDOW_S + 1), 10)
    await asyncio.sleep(1)


def test_a_raised_window_lets_nothing_into_the_past(play):
    async def story(world):
        await asyncio.sleep(3)
        before_ms, node = await store(world), world["node1"].node
        await asyncio.sleep(5)
        await raise_window(node)
        await node.owner.place(codes.Descriptor("snapshots/false", 5, 1), b"false", True)
        world["node1"].crash()
        assert sorted(await by_kit(world, before_ms)) == sorted(DATA)

    play(story, undo_windows_ms=WINDOWS)


async def plant_other_name(node, storers):
    """Under each good coding's id, a k=1 object of another name whose key sorts first."""
    for name in DATA:
        (good,) = node.owner.current(name)
        first = min(one.shard.key for one in node.owner.catalogue.shards(good.id))
        junk, descriptor = codes.split(b"junk", 1, 2)[0], codes.Descriptor("x" + name, 4, 1)
        for storer in storers:
            while True:
                info = node.owner.descriptor_cipher.describe(descriptor, good.id, 0, 1, 2, junk)
                if info.shard.key < first:
                    break
            await node.storer_client.request(storer, s.Store(info), junk)


@pytest.mark.parametrize("how", ["raised window", "one storer lost its database", "neither"])
def test_undo_never_purges_the_good_copy(play, how):
    async def story(world):
        await asyncio.sleep(3)
        before_ms, node = await store(world), world["node1"].node
        size = stored(world)
        await asyncio.sleep(5)
        if how == "raised window":
            await raise_window(node)
        await plant_other_name(node, ["node2"])
        world["node1"].crash()
        if how.startswith("one"):
            await Events(world).lose_database(world["node2"])
            await asyncio.sleep(3)
        seen = sorted(await by_kit(world, before_ms))
        plan = await undo_to(world, before_ms)
        purged = sorted({one.descriptor.name for one in plan.purge})
        assert stored(world) >= size, f"as-of saw {seen}; undo purged {purged}"

    play(story, undo_windows_ms=WINDOWS)


def test_a_true_copy_on_one_storer_is_no_repair(play):
    async def story(world):
        before_ms, node = await store(world), world["node1"].node
        goods = {name: node.owner.current(name)[0] for name in DATA}
        await delete_all(world)
        for name, good in goods.items():
            coding = world.random.randbytes(16)
            for index, shard in enumerate(codes.split(DATA[name], good.k, good.width)):
                await put(node, "node2", good.descriptor, coding, index, good.k, good.width, shard)
        world["node1"].crash()
        plan = await undo_to(world, before_ms)
        await Events(world).recover(world["node1"], keeps_running=False)
        await asyncio.sleep(WINDOW_S + 20)
        now = sorted(await by_kit(world)), sorted(await by_kit(world, before_ms))
        assert now[0] == sorted(DATA), f"back={plan.brought_back} now, as-of={now} {stored(world)}"

    play(story, undo_windows_ms=WINDOWS)


def test_one_storer_without_times_cannot_replace_the_past(play):
    async def story(world):
        before_ms, node = await store(world), world["node1"].node
        await intrude(node, "plant shards")
        world["node1"].crash()
        await Events(world).lose_database(world["node2"])
        await asyncio.sleep(3)
        assert await by_kit(world, before_ms) == DATA

    play(story, undo_windows_ms=WINDOWS)


def test_junk_does_not_stop_the_recovered_node(play):
    async def story(world):
        await store(world)
        node = world["node1"].node
        for index, storer in ((1, "node2"), (2, "node3")):
            await put(
                node, storer, codes.Descriptor("x", 100, 1), bytes(16), index, 2, 3, b"j" * 130
            )
        world["node1"].crash()
        await Events(world).recover(world["node1"], keeps_running=False)
        await asyncio.sleep(20)
        assert world.current("node1").node is not None

    play(story, undo_windows_ms=WINDOWS)


class SlowHistory(Storer):
    async def answer(self, signed, request, question, payload):
        if isinstance(question, s.ListHistory) and signed.identity >= 0:
            await asyncio.sleep(1.5)
        return await super().answer(signed, request, question, payload)


def test_the_node_does_not_discard_what_undo_brought_back(play):
    """No intruder: a slip, in a group of three, and one storer lists 1.5 s after the other."""

    async def story(world):
        await asyncio.sleep(5)
        owner, before_ms = world["node1"].node.owner, await store(world)
        await asyncio.sleep(2)
        await owner.put("object/0", b"slip")
        await asyncio.sleep(3)
        assert (await undo_to(world, before_ms)).brought_back == ["object/0"]
        assert await by_kit(world) == DATA
        await inspection.survey(owner)
        await asyncio.sleep(WINDOW_S + 20)
        assert sorted(await contents(owner)) == sorted(DATA), sorted(await by_kit(world, before_ms))

    play(story, size=3, f=0, undo_windows_ms=WINDOWS, faults={"node3": Parts(storer=SlowHistory)})


@pytest.mark.parametrize(("size", "f"), [(3, 0), (4, 0), (5, 1)])
def test_the_home_cannot_hurry_the_window(play, size, f):
    day_ms = 86_400_000

    async def story(world):
        await store(world)
        node, began_s = world["node1"].node, world.now_s
        await intrude(node, "release everything")
        node.replica.service_ms += 15 * day_ms
        await asyncio.sleep(8)
        await intrude(node, "release everything")
        assert stored(world) > 0, f"a window of 14 days was over in {world.now_s - began_s:.0f} s"

    play(
        story,
        size=size,
        f=f,
        undo_windows_ms={"node1": 14 * day_ms},
        lease_ms=90 * day_ms,
        max_response_time_ms=30 * day_ms,
        audit_period_ms=day_ms,
    )
