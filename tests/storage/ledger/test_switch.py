"""The change of rules, in a simulated group that was founded at version 1."""

import asyncio

import pytest

from bard.errors import BardError, Malformed
from bard.faults import greedy
from bard.node.node import Parts
from bard.node.status import core_status
from bard.storage import records as s
from bard.storage.ledger import membership as m
from bard.wire.signed import Verifier
from tests.storage.steps import MIB, key_of, store_some


def versions(world):
    return {core_status(one.node).version.group for one in world.machines if one.node}


def order(world, version=2):
    return m.Order.issue(world.authority, m.OrderBody(world.charter.group, 1, m.Upgrade(version)))


def test_the_group_switches_by_itself_when_the_last_member_announces(play):
    async def story(world):
        await asyncio.sleep(5)
        assert versions(world) == {1}
        world["node5"].announces = True
        await asyncio.sleep(5)
        assert versions(world) == {2}

    play(story, version=1, older=["node5"])


@pytest.mark.parametrize(
    ("older", "off", "refusal"),
    [
        (["node4", "node5"], [], "takes 4 of the 5 members, and 3 have"),
        (["node5"], ["node4"], "The log would stall"),
    ],
)
def test_an_order_is_refused_unless_the_log_goes_on_without_the_rest(play, older, off, refusal):
    async def story(world):
        await asyncio.sleep(3)
        for name in off:
            world[name].crash()
        await asyncio.sleep(0.1)
        with pytest.raises(BardError, match=refusal):
            await world["node1"].node.roster_sync.submit(order(world), 10)
        assert versions(world) == {1}

    play(story, version=1, older=older)


def test_no_member_can_switch_with_announcements_that_it_made_up(play):
    async def story(world):
        verifier = Verifier(world.charter.group, world.charter.open())
        four = tuple(key_of(world, f"node{n}", 0).sign(m.Speaks(2)) for n in range(1, 5))
        last = key_of(world, "node5", 0)
        for switch in (
            m.Switch(2, four),
            m.Switch(2, (*four, four[0])),
            m.Switch(2, (*four, last.sign(m.Speaks(1)))),
            m.Switch(2, (*four, key_of(world, "node5", 1).sign(m.Speaks(2)))),
            m.Switch(2, four, m.Order.issue(last.key, order(world).peek())),
            m.Switch(2, four, order(world, 3)),
            order(world),
        ):
            with pytest.raises(Malformed):
                m.changed(verifier, {}, "node1", switch)
        assert m.changed(verifier, {}, "node1", m.Switch(2, four, order(world))).version == 2

    play(story, version=1, older=["node5"])


def test_the_switch_lifts_a_cap_that_one_refusal_brought_by_the_old_rules(play):
    async def story(world):
        unlucky = world["node1"].node
        world["node1"].disk.is_full = True
        await store_some(world, "node2", count=1)
        await world.until(lambda: "it is not capped" * (unlucky.owner.quota() > MIB), 20)
        world["node5"].announces = True
        await asyncio.sleep(5)
        assert unlucky.owner.quota() == 1 << 30

    play(story, version=1, older=["node5"])


def test_by_the_old_rules_a_share_is_no_reason_to_refuse_in_the_log(play):
    async def story(world):
        owner = world["node5"].node.owner
        await owner.fill("node1")
        assert world["node1"].node.storer.shard_store.used["node5"] < MIB // 2
        checked = await owner.storer_client._escalate("node1", *owner.junk(5000))
        assert isinstance(checked.body, s.Receipt)

    faults = {"node5": Parts(owner=greedy.JunkStoringOwner)}
    play(story, version=1, older=["node5"], faults=faults, contribution=MIB)
