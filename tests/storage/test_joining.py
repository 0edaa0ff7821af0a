"""A newcomer with a code, among members of which one lies."""

import asyncio

import pytest

from bard.lab.adversary.newcomers import Newcomers
from bard.lab.sim.events import Events
from bard.net.transport import Parcel
from bard.storage.ledger.invites import ClosedInvite
from bard.storage.ledger.membership import Admit
from bard.wire.codec import encode


class FirstThree:
    """Draws an open code with the addresses of node1, node2 and node3."""

    def sample(self, names, count):
        return names[:count]

    def randbytes(self, count):
        return bytes(count)

    def random(self):
        return 1


@pytest.mark.parametrize("cause", ["withdrawn", "used", "expired"])
def test_one_members_word_that_a_code_is_closed_keeps_nobody_out(play, cause):
    async def story(world):
        lie = Parcel(encode(ClosedInvite(cause)))
        world["node1"].node.roster_sync.on_invitee_call = lambda name, call: lie
        await Newcomers(Events(world), FirstThree()).race()
        assert len(world["node2"].node.group.roster.seated()) == 6

    play(story)


def test_newcomers_by_card_whose_nodes_never_run_stall_nothing(play):
    async def story(world):
        events, group = Events(world), world["node1"].node.group
        for _ in range(4):
            await events.order(Admit(world.enrol()))
        height = group.height
        await asyncio.sleep(3 * world.rules.max_response_time_ms / 1000)
        assert group.height > height + 30 and len(group.roster.seated()) == 5
        await events.arrive(world["node9"])

    play(story)
