"""The witness adds up the time that a member sits on cases, and no other time."""

import asyncio

import pytest

from bard.node.node import HONEST
from bard.storage import records as s
from bard.storage.storer.storer import Outcome
from bard.wire.merkle import LEAF_BYTES
from bard.witness import records as r
from bard.witness.outbox import Outgoing


def hurry_only_for_audits(node):
    node.outbox._has_urgent_commands = lambda: any(True for _ in node.duties())


def escalate(node, question):
    node.outbox.escalations["node3"] = Outgoing(node.storer_client.sign("node3", question), b"")


def test_a_storer_that_answers_each_case_at_once_is_not_convicted_in_a_slow_log(play):
    async def story(world):
        node = world["node1"].node
        hurry_only_for_audits(node)
        for _ in range(30):
            escalate(node, s.ListShards(b""))
            await node.group.advanced.until(lambda: node.witness.state.cases.owed_by("node3"))
            node.outbox.escalations.pop("node3", None)
            await node.group.advanced.until(lambda: not node.witness.state.cases.owed_by("node3"))
        assert node.witness.state.idling["node3"].idle_ms == 0

    slow = {"heartbeat_ms": 30_000, "turn_timeout_ms": 10_000, "audit_period_ms": 86_400_000}
    play(story, faults={"node1": HONEST}, max_response_time_ms=3_600_000, lease_ms=10**10, **slow)


@pytest.mark.parametrize("begins_anew", [False, True])
def test_sitting_on_a_case_adds_up_even_if_an_answer_is_begun_in_each_turn(play, begins_anew):
    async def story(world):
        owner, cheat = world["node1"].node, world["node3"].node

        def reply():
            if begins_anew and (case := cheat.witness.state.cases.owed_by("node3")):
                outcome = Outcome(s.Done(), bytes(2 * LEAF_BYTES), bytes(32))
                yield r.Response(cheat.storer.sign(case.request, outcome))
                yield r.Fragment(case.request.id, 0, bytes(LEAF_BYTES))

        cheat.outbox._reply = reply
        hurry_only_for_audits(cheat)
        escalate(owner, s.Ping())
        await asyncio.sleep(90)
        assert owner.witness.state.idling["node3"].idle_ms > 50_000

    play(story, faults={"node3": HONEST}, max_response_time_ms=100_000)
