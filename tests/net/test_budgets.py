"""A stolen key starves neither the kit nor the node that takes over."""

import asyncio

import pytest

from bard.net import call_server, tunnels
from bard.net.endpoint import say_hello
from bard.net.frames import write_parcel
from bard.net.hello import CALLS, RELAY_CALLS, Refused
from bard.net.pool import POOL_SIZE
from bard.net.transport import Parcel
from bard.wire.roster import READER
from tests.net.group import LONG_S, signer, until

PING = Parcel(b"ping")


async def hold_every_call(group, identity):
    held = [
        await group.raw(signer("a", identity), "b", CALLS) for _ in range(call_server.MAX_CALLS)
    ]
    for stream in held:
        await write_parcel(stream, Parcel(b"hold"))
    return held


async def hold_a_tunnel(group, identity):
    stream = await group.raw(signer("a", identity), "c")
    await say_hello(stream, signer("a", identity), RELAY_CALLS, "b")
    return stream


@pytest.fixture
async def relay(group, monkeypatch):
    monkeypatch.setattr(tunnels, "MAX_PER_PAIR", 1)
    c, _ = await group.node("c")
    await group.node("b", listen=False)
    await until(lambda: c.is_linked("b"))
    return c


@pytest.mark.parametrize("identity", [READER, 1])
async def test_calls_that_a_thief_holds_open_keep_no_better_key_waiting(group, identity):
    _, at_b = await group.node("b")
    await hold_every_call(group, 0)
    await until(lambda: len(at_b.calls) == call_server.MAX_CALLS)
    assert await group.caller("a", identity).call("b", PING, LONG_S) == PING


@pytest.mark.parametrize("identity", [READER, 1])
async def test_tunnels_that_a_thief_holds_open_keep_no_better_key_out(group, relay, identity):
    await hold_a_tunnel(group, 0)
    assert await group.caller("a", identity).call("b", PING, LONG_S) == PING
    assert relay.relaying() == {("a", "b"): 2}


async def test_a_member_gains_no_calls_by_using_one_key_after_another(group):
    _, at_b = await group.node("b")
    held = []
    for identity in range(4):
        held.append(await hold_every_call(group, identity))
        await until(lambda: len(at_b.calls) == len(held) * call_server.MAX_CALLS)
    await until(lambda: all(one.closed for one in held[0] + held[1]))
    await hold_every_call(group, 1)
    await group.caller("c").call("b", PING, LONG_S)
    assert [peer.identity for peer in at_b.calls].count(1) == call_server.MAX_CALLS


async def test_a_member_gains_no_tunnels_by_using_one_key_after_another(group, relay):
    held = [await hold_a_tunnel(group, identity) for identity in range(4)]
    await until(lambda: held[0].closed and held[1].closed)
    await until(lambda: relay.relaying() == {("a", "b"): 2})


async def test_askers_together_leave_the_relay_and_each_other_some_credit(group, monkeypatch):
    monkeypatch.setattr(tunnels, "ALL_OPENINGS_BURST", 2)
    monkeypatch.setattr(tunnels, "ALL_OPENINGS_PER_S", 0.001)
    monkeypatch.setattr(tunnels, "_OWN_OPENINGS_BURST", 1)
    monkeypatch.setattr(tunnels, "_OWN_OPENINGS_PER_S", 0.001)
    c, _ = await group.node("c")
    await group.node("b", listen=False)
    await until(lambda: c.is_linked("b"))
    for identity in (0, READER, 0):
        await hold_a_tunnel(group, identity)
    with pytest.raises(Refused, match="as much"):
        await hold_a_tunnel(group, 0)
    await hold_a_tunnel(group, READER)


@pytest.mark.parametrize("held", [1, POOL_SIZE])
async def test_a_thief_keeps_no_call_from_the_node_that_takes_over(group, held):
    b, at_b = await group.node("b")
    _, thief = await group.node("a")
    await until(lambda: b.is_linked("a"))
    await b.call("a", PING, LONG_S)
    calls = [asyncio.create_task(b.call("a", Parcel(b"hold"), LONG_S)) for _ in range(held)]
    await until(lambda: len(thief.calls) == 1 + held)
    _, successor = await group.node("a", 1, listen=False)
    await until(lambda: at_b.ups[-1].identity == 1)
    successor.release.set()
    assert await b.call("a", PING, LONG_S) == PING
    thief.release.set()
    await asyncio.gather(*calls, return_exceptions=True)
    for _ in range(3):
        await b.call("a", PING, LONG_S)
    assert len(thief.calls) == 1 + held
