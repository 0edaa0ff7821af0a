"""A storer cannot keep its disk or its line free by the way that it treats other questions."""

import asyncio
from collections import Counter

import pytest
from msgspec.structs import replace

from bard.lab.sim.events import Events
from bard.node.node import Parts
from bard.storage import records as s
from bard.storage.owner.challenge_plan import CHALLENGES
from bard.storage.owner.storer_client import Unanswered
from bard.storage.storer.storer import Refusal, Storer
from tests.storage.steps import held, store_some


class Deaf(Storer):
    """Answers some kinds of question only through the log, and there only if it is not sitting."""

    kinds = ()
    is_sitting = False

    def check_rights(self, signed, request, question):
        if isinstance(question, self.kinds):
            raise Refusal("busy")
        super().check_rights(signed, request, question)

    async def _answer_case(self, *arguments):
        while self.is_sitting:
            await asyncio.sleep(0.1)
        return await super()._answer_case(*arguments)


DEAF = {"node3": Parts(storer=Deaf)}


@pytest.mark.parametrize("question", [s.Ping(), s.ListShards(b""), s.ListHistory(b"", False)])
def test_a_storer_that_leaves_a_read_unanswered_still_gets_the_next_shard(play, question):
    async def story(world):
        world["node3"].node.storer.kinds = (type(question),)
        with pytest.raises(Unanswered):
            await world["node1"].node.storer_client.request("node3", question)
        await store_some(world, count=1)
        assert held(world["node3"], "node1") == held(world["node2"], "node1") > 0

    play(story, faults=DEAF)


def test_a_storer_that_withholds_its_list_is_not_repaired_around(play):
    async def story(world):
        await store_some(world)
        before = held(world["node3"], "node1")
        world["node3"].node.storer.kinds = (s.ListShards,)
        world["node3"].node.storer.is_sitting = True
        await Events(world).lose_database(world["node1"])
        await asyncio.sleep(8)
        world["node3"].node.storer.is_sitting = False
        await asyncio.sleep(6)
        assert held(world["node3"], "node1") == held(world["node2"], "node1") == before

    play(story, faults=DEAF, repair_after_ms=30_000)


def test_a_storer_that_missed_a_store_is_not_waited_for_again(play):
    async def story(world):
        client = world["node1"].node.storer_client
        world["node3"].endpoints[-1].answer = lambda peer, request: asyncio.sleep(100)
        await store_some(world, count=1)
        with pytest.raises(Unanswered):
            await client.request("node3", s.Ping())
        client._late_until_s.clear()
        assert client.is_active("node3")
        assert not client.takes_shards("node3")

    play(story, faults=DEAF)


def test_a_storer_that_fails_a_challenge_at_each_audit_gets_its_share_from_repairs(play):
    async def story(world):
        client = world["node1"].node.storer_client
        await store_some(world, count=1)
        world["node3"].node.storer.kinds = (s.Retrieve,)
        while "node3" not in client.failing:
            await asyncio.sleep(0.01)
        await world["node1"].node.owner.put("narrow", bytes(30_000))
        assert held(world["node3"], "node1") < held(world["node2"], "node1")
        for _ in range(45):
            await asyncio.sleep(1)
            client.slow.discard("node3")  # as each shard that it takes does
        assert held(world["node3"], "node1") == held(world["node2"], "node1")

    play(story, faults=DEAF, repair_after_ms=25_000)


@pytest.mark.parametrize("rules", [{}, {"version": 1, "older": ["node5"]}])
def test_no_other_answer_makes_a_storer_count_while_it_sits_on_a_case(play, rules):
    async def story(world):
        node = world["node1"].node
        world["node3"].node.storer.is_sitting = True
        asking = asyncio.ensure_future(node.storer_client._escalate("node3", s.Ping(), b""))
        await asyncio.sleep(70)
        await node.storer_client.request("node3", s.Ping())
        assert not node.storer_client.is_available("node3")
        world["node3"].node.storer.is_sitting = False
        await asking
        assert node.storer_client.is_available("node3")

    play(story, faults=DEAF, max_response_time_ms=200_000, audit_period_ms=200_000, **rules)


def test_a_storer_that_dawdles_meets_as_many_challenges_as_the_others(play):
    challenges = Counter()

    class Counting(Storer):
        async def retrieve(self, owner, question):
            challenges[self.group.me] += 1
            await asyncio.sleep(4.5 * (self.group.me == "node3"))
            return await super().retrieve(owner, question)

    async def story(world):
        await store_some(world)
        await asyncio.sleep(60)
        assert challenges["node3"] == challenges["node2"] >= 4 * CHALLENGES

    play(story, faults=dict.fromkeys(["node2", "node3"], Parts(storer=Counting)))


def test_a_storer_that_draws_its_list_out_is_challenged_and_renewed_meanwhile(play):
    async def story(world):
        node, asked = world["node1"].node, Counter()
        await store_some(world)
        storer, reconcile = world["node3"].node.storer, node.owner.remote_shards.reconcile
        answer = storer.answer

        async def count(signed, request, question, payload):
            asked[type(question)] += signed.signer == "node1"
            return await answer(signed, request, question, payload)

        async def without_end(name):
            await (asyncio.Event().wait() if name == "node3" else reconcile(name))

        node.owner.remote_shards.reconcile = without_end
        await asyncio.sleep(20)
        storer.answer = count
        await asyncio.sleep(170)
        assert asked[s.Retrieve] >= CHALLENGES and asked[s.Renew]

    play(story, heartbeat_ms=4000, lease_ms=300_000)


def test_a_stalled_log_does_not_make_a_storer_count_that_sits_on_a_case(play):
    async def story(world):
        node = world["node1"].node
        world["node3"].node.storer.is_sitting = True
        asking = asyncio.ensure_future(node.storer_client._escalate("node3", s.Ping(), b""))
        await asyncio.sleep(70)
        world["node4"].crash()
        world["node5"].crash()
        await asyncio.sleep(20)
        assert node.group.is_stalled()
        assert node.storer_client.is_reachable("node3")
        assert not node.storer_client.is_available("node3")
        asking.cancel()

    play(story, faults=DEAF, max_response_time_ms=200_000, audit_period_ms=200_000)


def test_by_the_first_rules_another_members_case_keeps_no_storer_from_counting(play):
    async def story(world):
        world["node3"].node.storer.is_sitting = True  # as while it sends a large answer
        clients, asking = [world[name].node.storer_client for name in ("node2", "node1")], []
        for client in clients:
            asking.append(asyncio.ensure_future(client._escalate("node3", s.Ping(), b"")))
            await asyncio.sleep(5)
        await asyncio.sleep(70)
        assert [client.is_available("node3") for client in clients] == [False, True]
        world["node3"].node.storer.is_sitting = False
        await asyncio.gather(*asking)

    rules = {"max_response_time_ms": 200_000, "audit_period_ms": 200_000}
    play(story, faults=DEAF, version=1, older=["node5"], **rules)


def test_a_store_beyond_the_share_spares_a_storer_no_later_shard(play):
    async def story(world):
        client = world["node1"].node.storer_client
        await store_some(world, count=1)
        (info,) = world["node3"].node.storer.shard_store.page("node1", b"")[:1]
        client.note_unanswered("node3", s.Store(replace(info, size=2**40)), b"")
        world["node3"].node.storer.kinds = (s.Ping,)
        with pytest.raises(Unanswered):
            await client.request("node3", s.Ping())
        assert client.takes_shards("node3")

    play(story, faults=DEAF)


def test_a_drawn_out_release_stops_while_a_challenge_is_open(play):
    """The next batch could name the challenged shard, and so excuse it."""

    async def story(world):
        node, sent = world["node1"].node, []
        await store_some(world, count=3)
        monitor, storer = node.monitors["node3"], world["node3"].node.storer
        release = storer._release

        async def linger(signed, codings):
            sent.append(codings)
            await asyncio.sleep(2)
            return await release(signed, codings)

        storer._release, storer.kinds, storer.is_sitting = linger, (s.Retrieve,), True
        first, second, _ = node.owner.catalogue.codings_on("node3")
        node.owner.release_for_good(first)
        await asyncio.sleep(0.5)
        monitor._plan.samples = 100
        challenging = asyncio.ensure_future(monitor._take(monitor._challenge))  # as a stand-in
        await asyncio.sleep(0.1)
        assert monitor._unanswered
        node.owner.release_for_good(second)
        await asyncio.sleep(5)
        assert sent == [(first,)]
        storer.kinds, storer.is_sitting = (), False
        await challenging
        await asyncio.sleep(40)
        assert second in sent[1]

    play(story, faults=DEAF, audit_period_ms=30_000)
