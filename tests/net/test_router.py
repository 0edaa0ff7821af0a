"""Members that accept no connections: dialed back, or reached through a relay."""

import asyncio
import os

import pytest

from bard.net import call_server, endpoint, link, relays, tls_network, tunnels
from bard.net.endpoint import say_hello
from bard.net.hello import DIAL_BACK, RELAY_CALLS, Refused
from bard.net.stream import Stream
from bard.net.transport import Parcel, Peer, Unreachable
from bard.wire.roster import READER
from tests.net.group import LONG_S, signer, until

PING = Parcel(b"ping")
SHARD = Parcel(b"shard", os.urandom(2 << 20))


@pytest.fixture(autouse=True)
def _brisk(monkeypatch):
    monkeypatch.setattr(link, "FIRST_RELAY_S", 0.02)
    monkeypatch.setattr(tls_network, "OFFER_DELAY_S", 0.01)


@pytest.fixture(params=["empty", "refused", "dropped"])
def hide(request, group):
    def hide(*names):
        for name in names:
            make = {"empty": str, "refused": group.address, "dropped": group.black_hole}
            group.change(name, address=make[request.param]())

    return hide


@pytest.fixture
def tamper(monkeypatch):
    """`tamper(change)` passes whatever a relay forwards through `change(relay's stream, data)`."""
    read_raw = Stream.read_raw
    return lambda change: monkeypatch.setattr(
        Stream, "read_raw", lambda self, most: change(self, read_raw(self, most))
    )


async def hidden_pair(group):
    (a, at_a), (b, at_b) = await group.node("a", listen=False), await group.node("b", listen=False)
    await until(lambda: a.is_linked("b") and b.is_linked("a"))
    return a, at_a, b, at_b


async def test_a_hidden_member_is_called_by_asking_it_to_dial_back(group, hide):
    hide("b")
    a, _ = await group.node("a")
    b, at_b = await group.node("b", listen=False)
    await until(lambda: a.is_linked("b") and b.is_linked("a"))
    assert await asyncio.gather(*(a.call("b", SHARD, LONG_S) for _ in range(6))) == [SHARD] * 6
    assert set(at_b.calls) == {Peer("a", 0)}
    assert (a.routes(), b.routes()) == (
        {"b": "dialed-in", "c": "none"},
        {"a": "direct", "c": "none"},
    )


async def test_two_hidden_members_link_and_call_through_a_third(group, hide):
    hide("a", "b")
    _, at_c = await group.node("c")
    a, at_a, b, at_b = await hidden_pair(group)
    a.send("b", b"vote")
    b.send("a", b"ack")
    assert await a.call("b", SHARD, LONG_S) == await b.call("a", SHARD, LONG_S) == SHARD
    await until(lambda: at_a.packets and at_b.packets)
    assert (at_a.packets, at_b.packets) == ([(Peer("b", 0), b"ack")], [(Peer("a", 0), b"vote")])
    assert (at_a.calls, at_b.calls) == ([Peer("b", 0)], [Peer("a", 0)])
    assert at_c.calls == at_c.packets == []
    assert a.routes() == {"b": "via c", "c": "direct"}


async def test_a_recovery_kit_reaches_a_hidden_member_through_a_relay(group, hide, monkeypatch):
    monkeypatch.setattr("bard.net.router.HEAD_START_S", 0.05)
    hide("b")
    group.add("d")
    group.change("d", address=group.black_hole())
    c, _ = await group.node("c")
    _, at_b = await group.node("b", listen=False)
    await until(lambda: c.is_linked("b"))
    kit = group.caller("a", READER)
    assert await kit.call("b", SHARD, LONG_S) == SHARD
    assert (at_b.calls, kit.routes()["b"]) == ([Peer("a", READER)], "via c")


async def test_a_node_that_has_just_started_calls_before_it_has_heard_an_offer(group, monkeypatch):
    monkeypatch.setattr(tls_network, "OFFER_DELAY_S", 1000)
    monkeypatch.setattr(relays, "STARTUP_S", 1000)
    c, _ = await group.node("c")
    await group.node("b", listen=False)
    await until(lambda: c.is_linked("b"))
    a, _ = await group.node("a", listen=False)
    assert await a.call("b", PING, LONG_S) == PING


async def test_a_member_that_is_off_is_unreachable_through_relays_too(group):
    await group.node("c")
    with pytest.raises(Unreachable, match="connection refused, and no relay gets through"):
        await group.caller("a").call("b", PING, LONG_S)


async def test_a_relay_sees_no_plaintext_and_cannot_alter_a_call(group, tamper):
    await group.node("c")
    a, _, _, at_b = await hidden_pair(group)
    seen, secret = bytearray(), Parcel(b"secret" * 1000)
    tamper(lambda _, data: seen.extend(data) or data)
    assert await a.call("b", secret, LONG_S) == secret
    assert len(seen) > 2 * len(secret.head) and b"secret" not in seen
    tamper(lambda _, data: data[:-1] + bytes([data[-1] ^ 1]))
    with pytest.raises(Unreachable):
        await a.call("b", secret, LONG_S)
    assert len(at_b.calls) == 1


async def test_a_relay_cannot_answer_in_the_place_of_the_target(group, monkeypatch):
    c, at_c = await group.node("c")

    async def pose(self, near, target, is_link):
        tunnels.write_greeting(near, tunnels.Reply())
        near.enter_tunnel("a")
        c._listener.accept(near)

    monkeypatch.setattr(tunnels.Tunnels, "accept", pose)
    with pytest.raises(Unreachable, match="another member answers"):
        await endpoint.Endpoint(signer("a"), group.roster).reach_through("c", "b", RELAY_CALLS)
    assert not at_c.calls


def drop_at(group, relay, tamper):
    port = int(group.roster[relay].address.rpartition(":")[2])
    tamper(
        lambda stream, data: (
            b"" if stream._transport.get_extra_info("sockname")[1] == port else data
        )
    )


async def test_a_link_moves_away_from_a_relay_that_drops_its_traffic(group, tamper, monkeypatch):
    monkeypatch.setattr(link, "RELAYED_KEEPALIVE_S", 0.1)
    monkeypatch.setattr(relays, "HEAD_START_S", 0.1)
    group.add("d")
    await group.node("c")
    a, _, b, at_b = await hidden_pair(group)
    await group.node("d")
    drop_at(group, "c", tamper)
    await until(lambda: a.routes()["b"] == b.routes()["a"] == "via d")
    await until(lambda: a.send("b", b"vote") or at_b.packets)
    assert at_b.packets[0] == (Peer("a", 0), b"vote")


async def test_a_call_moves_away_from_a_relay_that_drops_its_traffic(group, tamper):
    group.add("d")
    c, _ = await group.node("c")
    await group.node("b", listen=False)
    await until(lambda: c.is_linked("b"))
    kit = group.caller("a", READER)
    await kit.call("b", PING, LONG_S)
    d, _ = await group.node("d")
    await until(lambda: d.is_linked("b"))
    drop_at(group, "c", tamper)
    assert await kit.call("b", PING, 1.5) == PING
    assert kit.routes()["b"] == "via d"


async def test_a_relayed_link_gives_way_to_a_direct_one(group):
    c, _ = await group.node("c")
    a, _, b, _ = await hidden_pair(group)
    await b._listener.open(group.roster["b"].address)
    await until(lambda: a.routes()["b"] == "direct" and not c.relaying())
    assert b.routes()["a"] == "dialed-in"


async def test_a_slow_relay_does_not_look_like_a_stall(group, monkeypatch):
    async def slow_room(stream):
        await asyncio.sleep(0.02)
        return 2000

    monkeypatch.setattr(call_server, "NOTICE_S", 0.05)
    c, _ = await group.node("c")
    await group.node("b", listen=False)
    await until(lambda: c.is_linked("b"))
    kit = group.caller("a", READER)
    await kit.call("b", PING, LONG_S)
    [far] = [
        one for one, (peer, _) in c._endpoint._proven.items() if peer.name == "b" and one.is_bulk
    ]
    monkeypatch.setattr(far, "room", lambda: slow_room(far))
    request = Parcel(b"ping", bytes(200_000))
    assert await kit.call("b", request, 0.8) == request


async def test_tunnels_past_an_askers_limit_are_refused_and_others_still_served(group, monkeypatch):
    monkeypatch.setattr(tunnels, "MAX_PER_PAIR", 2)
    group.add("d")
    c, _ = await group.node("c")
    await group.node("b", listen=False)
    await until(lambda: c.is_linked("b"))
    held = [await group.raw(signer("a"), "c") for _ in range(3)]
    for stream in held[:2]:
        await say_hello(stream, signer("a"), RELAY_CALLS, "b")
    with pytest.raises(Refused, match="as much for this member as it will"):
        await say_hello(held[2], signer("a"), RELAY_CALLS, "b")
    assert await group.caller("d").call("b", PING, LONG_S) == PING
    held[0].close()
    await until(lambda: c.relaying() == {("a", "b"): 1, ("d", "b"): 1})


@pytest.mark.parametrize("target", ["", "c", "nobody", "127.0.0.1:22"])
async def test_a_relay_leads_only_to_members_that_it_is_linked_to(group, target):
    await group.node("c")
    with pytest.raises(Refused, match="cannot reach that member"):
        await say_hello(await group.raw(signer("a"), "c"), signer("a"), RELAY_CALLS, target)


async def test_dialing_back_unasked_is_refused(group):
    await group.node("a")
    with pytest.raises(Refused, match="not waiting"):
        await group.raw(signer("b"), "a", DIAL_BACK)


async def test_a_host_name_is_resolved_again_and_each_of_its_addresses_tried(group, monkeypatch):
    port = int(group.roster["b"].address.rpartition(":")[2])
    group.black_hole("127.0.0.2", port)
    await group.node("b")
    answers = [["127.0.0.3"], ["127.0.0.2", "127.0.0.1"]]

    async def resolve(host):
        return answers.pop(0) if host == "b.example" else [host]

    monkeypatch.setattr(endpoint, "resolve", resolve)
    group.change("b", address=f"b.example:{port}")
    a = group.caller("a")
    with pytest.raises(Unreachable, match="refused"):
        await a.call("b", PING, LONG_S)
    assert await a.call("b", PING, LONG_S) == PING
