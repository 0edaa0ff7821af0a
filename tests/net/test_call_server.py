import asyncio
import struct

import pytest

from bard.net import call_server
from bard.net.frames import write_parcel
from bard.net.hello import CALLS
from bard.net.transport import Parcel
from tests.net.group import LONG_S, signer, until

PING = Parcel(b"ping")


@pytest.mark.parametrize("payload_bytes, admitted", [(0, call_server.MAX_CALLS), (300, 3)])
async def test_calls_past_a_members_budget_wait_and_others_are_served(
    group, monkeypatch, payload_bytes, admitted
):
    monkeypatch.setattr(call_server, "MAX_REQUEST_BYTES", 1000)
    _, at_b = await group.node("b")
    for _ in range(10):
        stream = await group.raw(signer("a"), "b", CALLS)
        await write_parcel(stream, Parcel(b"hold", bytes(payload_bytes)))
    await group.caller("c").call("b", PING, LONG_S)
    assert [peer.name for peer in at_b.calls] == ["a"] * admitted + ["c"]
    at_b.release.set()
    await until(lambda: len(at_b.calls) == 11)


async def test_a_connection_past_the_limit_displaces_the_oldest_quiet_one(group):
    _, at_b = await group.node("b")
    busy = asyncio.create_task(group.caller("a").call("b", Parcel(b"hold"), LONG_S))
    await until(lambda: at_b.calls)
    quiet = [await group.raw(signer("a"), "b", CALLS) for _ in range(call_server.MAX_CONNECTIONS)]
    await until(lambda: quiet[0].closed)
    at_b.release.set()
    await busy
    assert not any(stream.closed for stream in quiet[1:])


async def test_a_request_that_stalls_loses_its_connection(group, monkeypatch):
    monkeypatch.setattr(call_server, "STALL_S", 0.1)
    _, at_b = await group.node("b")
    stream = await group.raw(signer("a"), "b", CALLS)
    stream.write(struct.pack("!II", 0, 1000), b"not all of it")
    await until(lambda: stream.closed)
    assert not at_b.calls


async def test_a_connection_is_read_only_a_little_ahead_of_its_handler(group):
    b, at_b = await group.node("b")
    stream = await group.raw(signer("a"), "b", CALLS)
    await write_parcel(stream, Parcel(b"hold"))
    stream.write(bytes(16 << 20))
    await until(lambda: at_b.calls and b.traffic()["a"][1] >= 512 << 10)
    other = group.caller("c")
    for _ in range(20):
        await other.call("b", PING, LONG_S)
    assert b.traffic()["a"][1] < 1 << 20
