import pytest

from bard.net.bootstrap import UnknownKey, bootstrap_call
from bard.net.transport import Parcel, Peer, Unreachable
from bard.wire.roster import READER, Member
from tests.net.group import LONG_S, Recorder, seed, signer, until

PING = Parcel(b"ping", b"payload")


@pytest.mark.parametrize("identity", [READER, 0, 3])
async def test_a_key_and_an_address_are_enough_to_call(group, identity):
    _, at_b = await group.node("b")
    answer = await bootstrap_call(signer("a", identity), group.roster["b"].address, PING, LONG_S)
    assert (answer, at_b.calls) == (PING, [Peer("a", identity)])


async def test_a_closed_port_is_told_apart(group):
    with pytest.raises(Unreachable, match=r"Nothing answers at 127.0.0.1:\d+: connection refused"):
        await bootstrap_call(signer("a"), group.roster["b"].address, PING, LONG_S)


async def test_a_key_outside_the_roster_is_told_apart(group):
    await group.node("b")
    with pytest.raises(UnknownKey, match="does not know this key of d"):
        await bootstrap_call(signer("d"), group.roster["b"].address, PING, LONG_S)


@pytest.mark.parametrize("name", ["a", "d"])
async def test_another_group_is_told_apart_whether_or_not_it_knows_the_key(group, name):
    await group.node("b")
    with pytest.raises(Unreachable, match="is in another group"):
        await bootstrap_call(signer(name, group=bytes(32)), group.roster["b"].address, PING, LONG_S)


async def test_a_newcomer_starts_from_a_roster_that_does_not_list_it(group):
    d = group.caller("d")
    group.roster = group.roster.with_member(Member.from_seed("d", seed("d"), "", 0))
    await group.node("b")
    d.set_roster(group.roster)
    await d.start(Recorder(), None)
    await until(lambda: d.is_linked("b"))
    assert await d.call("b", PING, LONG_S) == PING
