import asyncio
import os

import pytest

from bard.net import call_server
from bard.net.frames import write_parcel
from bard.net.pool import POOL_SIZE
from bard.net.transport import MAX_HEAD_BYTES, MAX_PAYLOAD_BYTES, Parcel, Peer, Unreachable
from bard.wire.roster import READER
from tests.net.group import LONG_S, until

PING = Parcel(b"ping")
HOLD = Parcel(b"hold")


async def test_the_largest_parcel_comes_back_whole_and_is_counted(group):
    b, _ = await group.node("b")
    a = group.caller("a")
    parcel = Parcel(os.urandom(MAX_HEAD_BYTES), memoryview(os.urandom(MAX_PAYLOAD_BYTES)))
    assert await a.call("b", parcel, LONG_S) == parcel
    sent, received = a.traffic()["b"]
    assert b.traffic() == {"a": (received, sent)}
    assert 1 < sent / (MAX_HEAD_BYTES + MAX_PAYLOAD_BYTES) < 1.01
    with pytest.raises(ValueError, match="over the limit"):
        await a.call("b", Parcel(b"", bytes(MAX_PAYLOAD_BYTES + 1)), LONG_S)


async def test_concurrent_calls_each_get_their_own_answer(group):
    await group.node("b")
    a = group.caller("a")
    parcels = [Parcel(b"%d" % n, os.urandom(n * 20_000)) for n in range(30)]
    assert await asyncio.gather(*(a.call("b", one, LONG_S) for one in parcels)) == parcels


async def test_a_second_call_needs_no_handshake(group):
    await group.node("b")
    a = group.caller("a")
    await a.call("b", PING, LONG_S)
    before = a.traffic()["b"][0]
    await a.call("b", PING, LONG_S)
    assert a.traffic()["b"][0] - before < 100


@pytest.mark.parametrize("identity", [READER, 0, 7])
async def test_every_key_of_an_evicted_member_may_call(group, identity):
    group.change("a", standing="evicted")
    _, at_b = await group.node("b")
    await group.caller("a", identity).call("b", PING, LONG_S)
    assert (at_b.calls, at_b.ups) == ([Peer("a", identity)], [])


async def test_a_refused_connection_fails_without_using_up_the_patience(group):
    with pytest.raises(Unreachable, match="b does not answer: connection refused"):
        await group.caller("a").call("b", PING, LONG_S)


@pytest.mark.parametrize("address", ["", "no port", "[::1:5"])
async def test_a_member_without_a_usable_address_is_unreachable(group, address):
    group.change("b", address=address)
    with pytest.raises(Unreachable, match="address"):
        await group.caller("a").call("b", PING, LONG_S)


async def test_a_stale_connection_to_a_restarted_member_is_redialed(group):
    b, _ = await group.node("b")
    a = group.caller("a")
    await asyncio.gather(*(a.call("b", PING, LONG_S) for _ in range(POOL_SIZE)))
    await b.close()
    await group.node("b")
    assert await a.call("b", PING, LONG_S) == PING


async def test_calls_follow_a_member_to_its_new_address(group):
    await group.node("b")
    a = group.caller("a")
    await a.call("b", PING, LONG_S)
    a.set_roster(group.change("b", address=group.address()))
    _, moved = await group.node("b", 1)
    await a.call("b", PING, LONG_S)
    assert moved.calls


async def test_cancelled_calls_free_their_slots_and_leave_no_answer_behind(group):
    _, at_b = await group.node("b")
    a = group.caller("a")
    calls = [asyncio.create_task(a.call("b", HOLD, LONG_S)) for _ in range(POOL_SIZE + 2)]
    await until(lambda: len(at_b.calls) == POOL_SIZE)
    for call in calls:
        call.cancel()
    at_b.release.set()
    assert await a.call("b", PING, LONG_S) == PING
    assert all(call.cancelled() for call in calls)


async def test_a_call_gives_up_when_nothing_moves_even_in_the_queue(group):
    _, at_b = await group.node("b")
    a = group.caller("a")
    with pytest.raises(Unreachable, match="no progress"):
        await a.call("b", HOLD, 0.05)
    await a.call("b", PING, LONG_S)
    before = len(at_b.calls)
    ahead = [asyncio.create_task(a.call("b", HOLD, LONG_S)) for _ in range(POOL_SIZE)]
    await until(lambda: len(at_b.calls) >= before + POOL_SIZE)
    with pytest.raises(Unreachable, match="no progress"):
        await a.call("b", PING, 0.05)
    at_b.release.set()
    await asyncio.gather(*ahead)


async def test_slow_calls_and_the_one_queued_behind_them_outlast_their_patience(group, monkeypatch):
    async def trickle(stream, parcel):
        if parcel.head != b"slow":
            return await write_parcel(stream, parcel)
        for byte in (40).to_bytes(4) + bytes(44):
            stream.write(bytes([byte]))
            await asyncio.sleep(0.025)
        return None

    monkeypatch.setattr(call_server, "write_parcel", trickle)
    await group.node("b")
    a = group.caller("a")
    await asyncio.gather(*(a.call("b", PING, LONG_S) for _ in range(POOL_SIZE)))
    requests = [Parcel(b"slow")] * POOL_SIZE + [PING]
    answers = await asyncio.gather(*(a.call("b", one, 0.7) for one in requests))
    assert answers == [Parcel(bytes(40))] * POOL_SIZE + [PING]


async def test_a_failing_handler_is_logged_and_fails_only_that_call(group, caplog):
    await group.node("b")
    a = group.caller("a")
    with pytest.raises(Unreachable, match="closed"):
        await a.call("b", Parcel(b"fail"), LONG_S)
    assert "handler bug" in caplog.text
    assert await a.call("b", PING, LONG_S) == PING


async def test_closing_fails_the_calls_in_progress_and_in_the_queue(group):
    _, at_b = await group.node("b")
    a = group.caller("a")
    calls = [asyncio.create_task(a.call("b", HOLD, LONG_S)) for _ in range(POOL_SIZE + 1)]
    await until(lambda: len(at_b.calls) == POOL_SIZE)
    await a.close()
    for call in calls:
        with pytest.raises(Unreachable, match=r"closed|stopping"):
            await call
