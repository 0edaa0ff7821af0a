import asyncio
import socket
import struct

import pytest

from bard.errors import BardError
from bard.net import listener
from bard.net.endpoint import say_hello
from bard.net.hello import CALLS, LINK
from bard.net.transport import MAX_HEAD_BYTES, MAX_PACKET_BYTES, MAX_PAYLOAD_BYTES, Parcel
from tests import needs
from tests.net.group import LONG_S, Recorder, signer, until

PING = Parcel(b"ping")


async def test_a_taken_port_is_a_clear_error(group):
    await group.node("a")
    with pytest.raises(BardError, match=r"127.0.0.1:\d+: address already in use. Stop the program"):
        await group.node("a")


@pytest.mark.parametrize("listen", ["7000", "::1:7000", "127.0.0.1:65536", "127.0.0.1:"])
async def test_a_mistyped_address_is_a_clear_error(group, listen):
    with pytest.raises(BardError, match="Write host:port"):
        await group.caller("a").start(None, listen)


async def test_ipv6_addresses_go_in_brackets(group):
    try:
        socket.create_server(("::1", 0), family=socket.AF_INET6).close()
    except OSError:
        pytest.skip(needs.unable("listening on the IPv6 loopback."))
    group.change("b", address=group.address("::1"))
    await group.node("b")
    assert await group.caller("a").call("b", PING, LONG_S) == PING


async def test_junk_closes_only_its_own_connection(group):
    await group.node("b")
    reader, writer = await group.tcp("b")
    writer.write(b"GET / HTTP/1.1\r\n\r\n")
    await asyncio.wait_for(reader.read(), 10)
    assert await group.caller("a").call("b", PING, LONG_S) == PING


async def test_a_silent_connection_is_closed_when_its_time_is_up(group, monkeypatch):
    monkeypatch.setattr(listener, "HANDSHAKE_S", 0.02)
    await group.node("b")
    reader, _ = await group.tcp("b")
    await until(reader.at_eof)


async def test_idle_unproven_connections_displace_their_own_host_and_no_member(group, monkeypatch):
    monkeypatch.setattr(listener, "MAX_UNPROVEN", 4)
    monkeypatch.setattr(listener, "HANDSHAKE_S", 1000)
    await group.node("b")
    oldest, _ = await group.tcp("b")
    crowd = [(await group.tcp("b", source="127.0.0.2"))[0] for _ in range(10)]
    await until(lambda: sum(reader.at_eof() for reader in crowd) == 7)
    assert await group.caller("a").call("b", PING, LONG_S) == PING
    assert not oldest.at_eof()


@pytest.mark.parametrize(
    "purpose, head, payload",
    [
        (None, 1025, 0),
        (LINK, MAX_PACKET_BYTES + 1, 0),
        (LINK, 1, 1),
        (CALLS, MAX_HEAD_BYTES + 1, 0),
        (CALLS, 0, MAX_PAYLOAD_BYTES + 1),
    ],
)
async def test_a_frame_over_its_limit_is_refused_by_its_lengths(
    group, monkeypatch, purpose, head, payload
):
    monkeypatch.setattr(listener, "HANDSHAKE_S", 1000)
    await group.node("b")
    stream = await group.raw(signer("a"), "b", purpose)
    stream.write(struct.pack("!II", head, payload))
    await until(lambda: stream.closed)


async def test_the_ipv6_wildcard_accepts_both_families_and_relays_between_them(group):
    try:
        port = group.address("::").rpartition(":")[2]
        group.change("c", address=f"[::1]:{port}")
        socket.create_server(("::1", 0), family=socket.AF_INET6).close()
    except OSError:
        pytest.skip(needs.unable("listening on the IPv6 loopback."))
    c = group.caller("c")
    await c.start(Recorder(), f"[::]:{port}")
    kit = group.caller("a")
    group.change("c", address=f"127.0.0.1:{port}")
    await group.node("b", listen=False)
    await until(lambda: c.is_linked("b"))
    assert await kit.call("b", PING, LONG_S) == PING
    assert kit.routes()["b"] == "via c"


async def test_a_member_in_its_handshake_outlasts_silent_connections_from_its_host(
    group, monkeypatch
):
    monkeypatch.setattr(listener, "MAX_UNPROVEN", 4)
    await group.node("b")
    member = await group.raw(signer("a"), "b")
    crowd = [(await group.tcp("b"))[0] for _ in range(20)]
    await until(lambda: sum(reader.at_eof() for reader in crowd) == 17)
    await say_hello(member, signer("a"), CALLS)
    assert not member.closed
