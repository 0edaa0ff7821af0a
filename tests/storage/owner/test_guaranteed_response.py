"""The witness, with storage as its application."""

import asyncio

from bard.faults.table import FAULTS
from bard.node.log_entries import log_entries
from bard.rsm.certificates import RosterChain
from bard.storage import records as s
from bard.wire.codec import digest
from bard.witness.records import Bound

YEAR_MS = 365 * 86_400_000


def kinds(node):
    return [command.kind for entry in log_entries(node, 0) for command in entry.commands]


def test_a_large_request_and_a_large_answer_cross_the_log_in_fragments(play):
    async def story(world):
        node, data = world["node1"].node, world.random.randbytes(300_000)
        await node.owner.put("a", data)
        await asyncio.sleep(25)
        assert node.owner.current("a")[0].k == 3  # the slow storer has its share
        world["node3"].crash()
        before = kinds(node).count("fragment")
        assert await node.owner.get("a") == data
        assert kinds(node).count("fragment") >= before + 4 >= 8

    play(story, faults={"node2": FAULTS["slow-path"].parts}, checkpoint_interval=10**6)


def test_a_run_of_escalations_does_not_starve_another_that_waits(play):
    async def story(world):
        storer_client, answered = world["node1"].node.storer_client, []

        async def ask(label, times):
            for _ in range(times):
                await storer_client.request_or_escalate("node2", s.Ping())
                answered.append(label)

        await asyncio.sleep(25)
        await asyncio.gather(ask("audit", 6), ask("repair", 1))
        assert answered.index("repair") <= 1

    play(story, faults={"node2": FAULTS["slow-path"].parts}, audit_period_ms=100_000)


def test_a_summary_frees_each_slot_and_a_dead_peer_blocks_no_other(play):
    async def story(world):
        node = world["node1"].node
        world["node2"].crash()
        await asyncio.gather(*(node.storer_client.request("node3", s.Ping()) for _ in range(300)))
        await asyncio.sleep(12)
        assert kinds(node).count("vow") >= 300 // 32
        assert not node.witness.slots("node1")["node3"]

    play(story, audit_period_ms=100_000)


def test_after_a_crash_one_escalation_frees_the_slots(play):
    async def story(world):
        node = world["node1"].node
        await asyncio.sleep(5)
        await node.storer_client.request("node2", s.Ping())
        await node.group.advanced.until(lambda: node.witness.slots("node1")["node2"])
        world["node1"].crash()
        await asyncio.sleep(0.1)
        world["node1"].start()
        await asyncio.sleep(20)
        node = world["node1"].node
        assert "escalation" in kinds(node)
        assert not node.witness.slots("node1").get("node2")

    play(story, audit_period_ms=100_000)


def test_a_flood_of_escalations_convicts_nobody(play):
    async def story(world):
        async def flood(storer_client):
            while world.now_s < 15:
                await storer_client._escalate("node2", s.Ping(), b"")

        await asyncio.gather(
            *(flood(world[name].node.storer_client) for name in ("node1", "node3"))
        )
        assert kinds(world["node2"].node).count("response") > 20
        assert world.verdicts == {}

    play(story, max_response_time_ms=2000)


def test_f_wrong_clocks_move_neither_time(play):
    async def story(world):
        await asyncio.sleep(20)
        node = world["node1"].node
        assert 0 <= node.host.wall_ms() - node.witness.state.clock.time_ms < 5000
        assert 15_000 < node.group.now_ms <= 21_500

    play(story, faults={"node2": FAULTS["skew-clock"].parts})


def test_a_year_with_the_log_stalled_counts_as_one_slow_instance(play):
    async def story(world):
        await asyncio.sleep(5)
        before = world["node1"].node.group.now_ms
        for name in ("node2", "node3"):
            world[name].crash()
        await asyncio.sleep(200)
        for name in ("node2", "node3"):
            world[name].skew_ms = YEAR_MS
            world[name].start()
        await asyncio.sleep(20)
        assert 10_000 < world["node1"].node.group.now_ms - before < 30_000

    play(story)


def test_a_bound_message_is_certified_with_the_time(play):
    async def story(world):
        await asyncio.sleep(5)
        node, subject = world["node1"].node, digest(b"a secret")
        certified = await node.bind(subject)
        bound = RosterChain(world.charter).open(certified, Bound)
        assert (bound.member, bound.subject) == ("node1", subject)
        assert 0 <= node.host.wall_ms() - bound.time_ms < 5000

    play(story)
