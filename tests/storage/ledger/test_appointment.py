"""Replacing the authority's key, by itself or by the members."""

import pytest

from bard.errors import Malformed
from bard.storage.ledger import membership as m
from bard.storage.ledger.appointment import Appoint, Endorsement
from bard.wire.keys import Key
from tests.storage.steps import key_of

NEW, THIRD = Key(bytes(32)), Key(bytes([1]) * 32)


def order(world, key, change, serial=1):
    return m.Order.issue(key, m.OrderBody(world.charter.group, serial, change))


def endorsements(world, numbers, key=NEW, identity=0):
    statement = Endorsement(world.authority.public, key.public)
    return tuple(key_of(world, f"node{one}", identity).sign(statement) for one in numbers)


def test_the_new_key_is_obeyed_whatever_serials_the_old_one_used(play):
    async def story(world):
        node, old = world["node1"].node, world.authority
        await node.roster_sync.submit(order(world, old, m.SetF(0), 2**50 - 1), 30)
        await node.roster_sync.submit(order(world, old, m.SetAuthority(NEW.public)), 30)
        with pytest.raises(Malformed, match="not signed by"):
            await node.roster_sync.submit(order(world, old, m.Remove("node2")), 30)
        await node.roster_sync.submit(order(world, NEW, m.SetF(1)), 30)
        assert node.group.rules.f == 1

    play(story)


def test_it_takes_four_present_endorsements_of_five_and_they_count_once(play):
    async def story(world):
        sync, three = world["node1"].node.roster_sync, endorsements(world, [1, 2, 3])
        for fourth in (
            (),
            three[:1],
            endorsements(world, [4], key=THIRD),
            endorsements(world, [4], identity=1),
        ):
            with pytest.raises(Malformed, match="takes 4 of the 5 members, and 3"):
                await sync.submit(Appoint(NEW.public, three + fourth), 30)
        appoint = Appoint(NEW.public, endorsements(world, [1, 2, 3, 4]))
        await sync.submit(appoint, 30)
        await sync.submit(order(world, NEW, m.SetAuthority(THIRD.public)), 30)
        with pytest.raises(Malformed, match="and 0 have"):
            await sync.submit(appoint, 30)

    play(story)


def test_version_1_keeps_its_authority(play):
    async def story(world):
        for change in (
            order(world, world.authority, m.SetAuthority(NEW.public)),
            Appoint(NEW.public, endorsements(world, range(1, 6))),
        ):
            with pytest.raises(Malformed, match="takes version 2"):
                world["node1"].node.ledger.roster_after(change)

    play(story, version=1, older=["node5"])
