"""Failing its challenges keeps none of a storer's disk free, and costs an owner no parity."""

import asyncio
from collections import Counter

import pytest

from bard.errors import BardError
from bard.storage import records as s
from bard.storage.ledger.shares import shares_of
from bard.storage.owner.catalogue import margin
from bard.storage.storer.storer import Refusal
from tests.storage.owner.test_dodging import DEAF
from tests.storage.steps import MIB, held, store_some
from tests.storage.test_lifetimes import shards

PATIENT = {"max_response_time_ms": 400_000, "audit_period_ms": 80_000, "lease_ms": 800_000}
LONGEST_PAUSE_S = 10  # an eighth of that audit period


class Offers:
    """Notes each shard that node1 offers node3, which refuses the first so many."""

    def __init__(self, world, refusals):
        self.refusals, self.keys, self.times_s = refusals, [], []
        self._world, owner, storer = world, world["node1"].node.owner, world["node3"].node.storer
        self._send, owner.send_shards = owner.send_shards, self._note
        self._check, storer.check_rights = storer.check_rights, self._refuse

    async def _note(self, sending, shards, escalate):
        self.last = sending, shards
        self.keys.append(sending[0][1].shard.key)
        self.times_s.append(self._world.now_s)
        return await self._send(sending, shards, escalate)

    def _refuse(self, signed, request, question):
        if isinstance(question, s.Store) and len(self.keys) <= self.refusals:
            raise Refusal("invalid")
        self._check(signed, request, question)

    async def until_the_longest_pause(self):
        while len(self.keys) < 2 or self.times_s[-1] - self.times_s[-2] < LONGEST_PAUSE_S:
            await asyncio.sleep(0.5)
        await asyncio.sleep(0.5)


async def fail_a_challenge(world, *also_refused):
    """Have node3 sit on a challenge of node1's, which then stores three objects without it."""
    node, storer = world["node1"].node, world["node3"].node.storer
    await store_some(world, count=1)
    storer.kinds, storer.is_sitting = (s.Retrieve, *also_refused), True
    node.monitors["node3"].challenge_once()
    await world.until(lambda: "it is not failing" * ("node3" not in node.storer_client.failing), 99)
    for number in range(3):
        await node.owner.put(f"narrow/{number}", bytes(30_000))
    return node


@pytest.mark.parametrize("repair_after_ms", [5000, 300_000])
def test_a_failing_storer_gets_a_shard_that_the_code_does_without(play, repair_after_ms):
    async def story(world):
        node = await fail_a_challenge(world)
        await asyncio.sleep(20)
        assert not node.storer_client.is_counted("node3")
        assert held(world["node3"], "node1") >= held(world["node2"], "node1")
        (coding,) = node.owner.current("narrow/2")
        assert margin(coding.k, coding.holders, "node3".__ne__) == node.owner.parity
        assert margin(coding.k, coding.holders, bool) == node.owner.parity + 1

    play(story, faults=DEAF, repair_after_ms=repair_after_ms, **PATIENT)


def test_a_suspect_that_is_gone_gets_extra_shards(play):
    async def story(world):
        node = world["node1"].node
        await store_some(world)
        node.monitors["node3"]._plan.next_batch = lambda: asyncio.sleep(0, [])  # a long sweep
        node.storer_client.suspects.add("node3")
        await asyncio.sleep(30)
        assert node.owner.current("object/0")[0].k == 2
        assert held(world["node3"], "node1") == held(world["node2"], "node1")

    play(story)


def test_the_extra_shards_go_once_the_storer_counts_again(play):
    async def story(world):
        node = await fail_a_challenge(world)
        await asyncio.sleep(20)
        before, storer = node.owner.used(), world["node3"].node.storer
        storer.kinds, storer.is_sitting = (), False
        await asyncio.sleep(40)
        assert [one.k for one in node.owner.catalogue.health()] == [3]
        assert held(world["node3"], "node1") == held(world["node2"], "node1")
        assert node.owner.used() < before

    play(story, faults=DEAF, **PATIENT)


def test_refusing_extra_shards_for_good_wastes_one_read_and_brings_a_complaint(play):
    async def story(world):
        node, reads = await fail_a_challenge(world, s.Store), Counter()
        read = node.owner.read

        async def count(coding):
            reads["all"] += 1
            return await read(coding)

        node.owner.read = count
        await asyncio.sleep(40)
        assert reads["all"] == 1
        world["node3"].node.storer.is_sitting = False
        await asyncio.sleep(20)
        assert "node1" in world["node2"].node.ledger["node3"].slow_stores

    play(story, faults=DEAF, repair_after_ms=300_000, **PATIENT)


def test_a_shard_that_was_refused_once_is_soon_offered_again_and_held_once(play):
    async def story(world):
        node = await fail_a_challenge(world)
        offers = Offers(world, refusals=1)
        await asyncio.sleep(6)
        assert offers.keys[0] == offers.keys[1]
        assert held(world["node3"], "node1") == held(world["node2"], "node1")
        world["node3"].node.storer.is_sitting = False
        await asyncio.sleep(20)
        assert node.owner.catalogue.used["node3"] == node.owner.catalogue.used["node2"]

    play(story, faults=DEAF, repair_after_ms=300_000, **PATIENT)


@pytest.mark.parametrize(("every_s", "times"), [(LONGEST_PAUSE_S, 3), (1, 40)])
def test_dropping_the_link_in_step_with_the_owner_dodges_no_offer(play, every_s, times):
    async def story(world):
        await fail_a_challenge(world)
        offers, network = Offers(world, refusals=99), world.network
        await offers.until_the_longest_pause()
        offers.refusals, last_s = 0, offers.times_s[-1]
        for number in range(1, times + 1):
            await asyncio.sleep(last_s + every_s * number - 0.1 - world.now_s)
            network.is_cut = lambda *ends: set(ends) == {"node1", "node3"}
            network.relink()
            await asyncio.sleep(0.3)
            network.is_cut = lambda *ends: False
            network.relink()
        assert held(world["node3"], "node1") == held(world["node2"], "node1")

    play(story, faults=DEAF, repair_after_ms=300_000, **PATIENT)


def test_a_pause_ends_with_a_receipt_that_came_by_another_way(play):
    async def story(world):
        owner = (await fail_a_challenge(world)).owner
        offers = Offers(world, refusals=99)
        await offers.until_the_longest_pause()
        offers.refusals = 0
        assert not await owner.send_shards(*offers.last, False)
        await asyncio.sleep(LONGEST_PAUSE_S / 3)
        assert held(world["node3"], "node1") == held(world["node2"], "node1")

    play(story, faults=DEAF, repair_after_ms=300_000, **PATIENT)


def test_listing_a_refused_shard_ends_no_pause(play):
    async def story(world):
        owner = (await fail_a_challenge(world)).owner
        offers, storer = Offers(world, refusals=99), world["node3"].node.storer
        await offers.until_the_longest_pause()
        offered, ((_, info),) = len(offers.keys), offers.last[0]
        page = storer.shard_store.page
        storer.shard_store.page = lambda *where: sorted(
            [*page(*where), info], key=lambda one: one.shard.key
        )
        await owner.compare("node3")
        assert owner.catalogue.is_wanted("node3", info.shard)
        await asyncio.sleep(LONGEST_PAUSE_S / 3)
        assert len(offers.keys) == offered

    play(story, faults=DEAF, repair_after_ms=300_000, **PATIENT)


def test_refusals_leave_one_shard_in_doubt_however_many_they_are(play):
    async def story(world):
        def refuse(signed, request, question):
            raise Refusal("full")

        node = await fail_a_challenge(world)
        world["node3"].node.storer.check_rights = refuse
        await asyncio.sleep(60)
        placed = node.owner.catalogue.between("node3", b"", s.LAST_KEY)
        assert sum(not one.confirmed for one in placed) == 1

    play(story, faults=DEAF, repair_after_ms=300_000, **PATIENT)


def test_a_coding_that_cannot_be_read_holds_up_no_other(play):
    async def story(world):
        owner, tried = world["node1"].node.owner, []
        read = owner.read

        async def fail_first(coding):
            tried.append(coding.id)
            if coding.id == tried[0]:
                raise BardError("unreadable")
            return await read(coding)

        owner.read = fail_first
        await fail_a_challenge(world)
        await asyncio.sleep(5)
        assert len(tried) == len(shards(world["node3"], "node1")) == 3

    play(story, faults=DEAF, repair_after_ms=300_000, **PATIENT)


def test_shards_whose_release_is_held_back_count_against_the_share(play):
    async def story(world):
        node = await fail_a_challenge(world)
        for _ in range(20):
            await node.owner.put("changing", bytes(30_000))
            await asyncio.sleep(2)
        share = shares_of(node.group.roster, "node3")["node1"]
        catalogue = node.owner.catalogue
        assert share - 16_000 < catalogue.used["node3"] + catalogue.releasing_size("node3") <= share

    play(story, faults=DEAF, contribution=MIB, repair_after_ms=300_000, **PATIENT)


def test_extra_shards_leave_room_to_widen_beside_the_trash(play):
    async def story(world):
        world["node1"].node.owner.quota = lambda: 280_000
        node = await fail_a_challenge(world)
        await asyncio.sleep(20)
        assert 1 < len(shards(world["node3"], "node1")) < 4
        await node.owner.put("past three quarters", bytes(10_000))
        storer = world["node3"].node.storer
        storer.kinds, storer.is_sitting = (), False
        await asyncio.sleep(120)
        assert [one.k for one in node.owner.catalogue.health()] == [3]

    play(story, faults=DEAF, undo_windows_ms={"node1": 8000}, repair_after_ms=60_000, **PATIENT)


@pytest.mark.parametrize(
    ("holders", "widens"), [("a,b,c,d", True), ("a,b,c|d", True), ("a,b,c", False)]
)
def test_an_extra_shard_earns_room_to_widen_although_it_is_a_copy(play, holders, widens):
    async def story(world):
        await store_some(world)
        node = world["node1"].node
        node.owner.quota = lambda: round(node.owner.used() / 0.8)
        assert node.repairer._can_afford_widening(2, holders) == widens

    play(story, undo_windows_ms={"node1": 8000})
