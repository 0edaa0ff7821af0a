import asyncio
from types import SimpleNamespace

import pytest

from bard.net import call_server, rates, tls_network
from bard.net.hello import CALLS, Refused
from bard.net.limit import Limit
from bard.net.rates import Throttle
from bard.net.transport import Parcel, Unreachable
from tests.net.group import LONG_S, signer, until

PING = Parcel(b"ping")


@pytest.fixture
def clock(monkeypatch):
    """The buckets' time stands still unless a test moves it."""
    clock = SimpleNamespace(now=0.0, localtime=rates.time.localtime)
    clock.monotonic = lambda: clock.now
    monkeypatch.setattr(rates, "time", clock)
    return clock


def test_bulk_that_obeys_its_waits_moves_at_the_rate_of_the_hour(clock):
    minute = 12 * 60
    throttle = Throttle(Limit.parse("08:00-23:00 100kB/s, 1MB/s"), lambda: minute)

    def bytes_in_a_minute():
        moved, end = 0, clock.now + 60
        while clock.now < end:
            size = throttle.quantum(1 << 20)
            clock.now += throttle.charge(size, is_bulk=True)
            moved += size
        return moved

    assert bytes_in_a_minute() == pytest.approx(6e6, rel=0.01)
    minute = 23 * 60
    assert bytes_in_a_minute() == pytest.approx(60e6, rel=0.01)


def test_votes_count_against_the_limit_but_never_wait_or_stop_bulk(clock):
    throttle = Throttle(Limit.parse("100kB/s"))
    assert {throttle.charge(1 << 20, is_bulk=False) for _ in range(100)} == {0}
    assert 1 <= throttle.charge(1000, is_bulk=True) < 1.2


@pytest.mark.parametrize("way", ["upload", "download"])
@pytest.mark.parametrize("limited, role", [("a", "owner"), ("b", "storer"), ("c", "relay")])
async def test_a_limit_holds_shards_back_while_votes_pass(group, way, limited, role):
    limits = {name: {} for name in "abc"} | {limited: {way: Limit.parse("50kB/s")}}
    nodes = {
        name: await group.node(name, listen=name == "c" or role != "relay", **limits[name])
        for name in "cab"
    }
    (a, at_a), (b, at_b) = nodes["a"], nodes["b"]
    await until(lambda: a.is_linked("b") and b.is_linked("a"))
    size = 4 << 20
    calls = [asyncio.create_task(a.call("b", Parcel(b"", bytes(size)), LONG_S)) for _ in range(2)]
    await until(lambda: sum(nodes[limited][0].traffic()["a" if limited != "a" else "b"]) > 30_000)
    for count in range(1, 101):
        a.send("b", bytes(1000))
        b.send("a", bytes(1000))
        await until(lambda count=count: len(at_a.packets) == len(at_b.packets) == count)
    assert not any(call.done() for call in calls)
    moved = sum(pair[way == "download"] for pair in nodes[limited][0].traffic().values())
    assert moved < size
    for call in calls:
        call.cancel()


async def test_a_limited_call_arrives_whole(group):
    limit = Limit.parse("2MB/s")
    await group.node("b", upload=limit, download=limit)
    parcel = Parcel(bytes(range(256)) * 400, bytes(range(251)) * 1000)
    assert await group.caller("a", upload=limit, download=limit).call("b", parcel, LONG_S) == parcel


async def test_calls_past_a_members_rate_are_refused_and_others_served(group, clock, monkeypatch):
    monkeypatch.setattr(call_server, "CALLS_BURST", 3)
    await group.node("b")
    a = group.caller("a")
    for _ in range(3):
        await a.call("b", PING, LONG_S)
    with pytest.raises(Unreachable, match="more calls a second from this member than it allows"):
        await a.call("b", PING, LONG_S)
    assert await group.caller("c").call("b", PING, LONG_S) == PING
    clock.now += 1
    assert await a.call("b", PING, LONG_S) == PING


async def test_hellos_past_a_keys_rate_are_refused_and_others_served(group, clock, monkeypatch):
    monkeypatch.setattr(tls_network, "HELLOS_BURST", 3)
    await group.node("b")
    for _ in range(3):
        await group.raw(signer("a"), "b", CALLS)
    with pytest.raises(Refused, match="faster than the listener allows"):
        await group.raw(signer("a"), "b", CALLS)
    assert await group.caller("c").call("b", PING, LONG_S) == PING
