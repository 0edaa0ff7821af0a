import asyncio
import ctypes
import socket
import struct

import pytest
from msgspec.structs import replace

from bard.net import link, stream
from bard.net.endpoint import Endpoint
from bard.net.frames import write_signal
from bard.net.hello import LINK, Refused
from bard.net.signals import Keepalive
from bard.net.transport import MAX_PACKET_BYTES, Peer
from bard.wire.codec import encode
from bard.wire.roster import READER
from tests.net.group import signer, until
from tests.system.marks import linux_only


async def linked_pair(group, listen=True):
    (a, at_a), (b, at_b) = await group.node("a"), await group.node("b", listen=listen)
    await until(lambda: at_a.ups and at_b.ups)
    return a, at_a, b, at_b


@pytest.mark.parametrize("listen", [True, False])
async def test_one_link_carries_packets_both_ways_in_order(group, listen):
    a, at_a, b, at_b = await linked_pair(group, listen)
    packets = [b"", bytes(MAX_PACKET_BYTES), *(b"%d" % n for n in range(200))]
    for packet in packets:
        a.send("b", packet)
    b.send("a", b"back")
    a.send("c", b"dropped")
    await until(lambda: len(at_b.packets) == len(packets) and at_a.packets)
    assert at_b.packets == [(Peer("a", 0), packet) for packet in packets]
    assert at_a.packets == [(Peer("b", 0), b"back")]
    assert a.is_linked("b") and not a.is_linked("c")


@pytest.mark.parametrize("late", "ab")
async def test_hellos_that_cross_make_exactly_one_link(group, monkeypatch, late):
    both, say_hello, outcomes = asyncio.Barrier(2), Endpoint.say_hello, []

    async def crossing(self, *args):
        await both.wait()
        if self.signer.name == late:
            await asyncio.sleep(0.05)
        try:
            await say_hello(self, *args)
            outcomes.append("linked")
        except Refused as refusal:
            outcomes.append(refusal.code)
            raise

    monkeypatch.setattr(Endpoint, "say_hello", crossing)
    monkeypatch.setattr(link, "FIRST_RETRY_S", 1000)
    whole = group.roster
    group.roster = replace(whole, members=(group.roster["a"], group.roster["c"]))
    a, at_a = await group.node("a")
    group.roster = whole
    b, at_b = await group.node("b")
    a.set_roster(group.roster)
    await until(lambda: at_a.ups and at_b.ups)
    a.send("b", b"ping")
    b.send("a", b"pong")
    await until(lambda: at_a.packets and at_b.packets and len(outcomes) == 2)
    assert sorted(outcomes) == ["crossed", "linked"]
    assert (at_a.ups, at_b.ups) == ([Peer("b", 0)], [Peer("a", 0)])


async def test_a_restarted_member_replaces_its_half_open_link(group):
    a, at_a = await group.node("a")
    old = await group.raw(signer("b"), "a", LINK)
    _, at_b = await group.node("b", listen=False)
    await until(lambda: len(at_a.ups) == 2 and old.closed)
    a.send("b", b"again")
    await until(lambda: at_b.packets)


async def test_a_member_that_cannot_dial_is_redialed_after_its_restart(group):
    group.change("b", address="")
    a, _, _, at_b = await linked_pair(group, listen=False)
    await a.close()
    await group.node("a")
    await until(lambda: len(at_b.ups) == 2)


@linux_only("Timing out bytes that are not acknowledged")
async def test_a_peer_that_vanishes_without_a_word_is_noticed(group, monkeypatch):
    for setting in ("KEEPALIVE_IDLE_S", "KEEPALIVE_INTERVAL_S", "SILENCE_S"):
        monkeypatch.setattr(stream, setting, 1)
    a, at_a = await group.node("a")
    silent = await group.raw(signer("b"), "a", LINK)
    await until(lambda: at_a.ups)
    silent._socket.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 0)
    drop_all = ctypes.create_string_buffer(struct.pack("HBBI", 6, 0, 0, 0))  # BPF: return 0
    attach_filter = 26
    with socket.fromfd(silent._socket.fileno(), socket.AF_INET, socket.SOCK_STREAM) as own:
        program = struct.pack("HP", 1, ctypes.addressof(drop_all))
        own.setsockopt(socket.SOL_SOCKET, attach_filter, program)
        await until(lambda: not a.is_linked("b"))


async def test_the_later_identity_has_the_link(group):
    _, at_a = await group.node("a")
    first = await group.raw(signer("b", 0), "a", LINK)
    await group.raw(signer("b", 1), "a", LINK)
    await until(lambda: first.closed)
    with pytest.raises(Refused, match="later identity"):
        await group.raw(signer("b", 0), "a", LINK)
    assert at_a.ups == [Peer("b", 0), Peer("b", 1)]


async def test_a_link_to_a_retired_identity_does_not_stop_the_dialing(group):
    a, at_a = await group.node("a")
    await group.raw(signer("b", 0), "a", LINK)
    group.change("a", address="")
    a.set_roster(group.change("b", identity=1, address=group.address()))
    await group.node("b", 1)
    await until(lambda: at_a.ups == [Peer("b", 0), Peer("b", 1)])


@pytest.mark.parametrize("who", [("b", READER), ("a", 1), ("c", 0)])
async def test_a_reader_oneself_and_a_member_that_left_get_no_link(group, who):
    group.change("c", standing="left")
    await group.node("a")
    with pytest.raises(Refused, match="no link"):
        await group.raw(signer(*who), "a", LINK)


async def test_an_evicted_member_keeps_its_link_and_one_that_left_loses_it(group):
    a, _, b, _ = await linked_pair(group)
    a.set_roster(group.change("b", standing="evicted"))
    assert a.is_linked("b")
    a.set_roster(group.change("b", standing="left"))
    assert not a.is_linked("b")
    await until(lambda: not b.is_linked("a"))


async def test_a_new_address_is_dialed_without_waiting_out_the_backoff(group, monkeypatch):
    monkeypatch.setattr(link, "FIRST_RETRY_S", 1000)
    group.change("a", address="")
    a, _ = await group.node("a", listen=False)
    group.change("b", address=group.address().replace("127.0.0.1", "localhost"))
    await group.node("b")
    a.set_roster(group.roster)
    await until(lambda: a.is_linked("b"))


async def test_packets_for_a_member_that_does_not_read_are_dropped(group):
    a, at_a = await group.node("a")
    await group.raw(signer("b"), "a", LINK)
    await until(lambda: at_a.ups)
    for _ in range(64):
        a.send("b", bytes(MAX_PACKET_BYTES))
    assert link.MAX_BACKLOG_BYTES < a.traffic()["b"][0] < 32 * MAX_PACKET_BYTES


async def test_a_failing_handler_is_logged_and_the_link_comes_back(group, caplog):
    a, _, _, at_b = await linked_pair(group)
    a.send("b", b"fail")
    await until(lambda: len(at_b.ups) == 2)
    assert "handler bug" in caplog.text


async def test_a_frozen_peer_loses_its_link_and_an_idle_one_keeps_it(group, monkeypatch):
    monkeypatch.setattr(link, "KEEPALIVE_S", 0.1)
    a, at_a, _, _ = await linked_pair(group)
    frozen = await group.raw(signer("c"), "a", LINK)
    await until(lambda: frozen.closed)
    assert a.is_linked("b") and at_a.ups == [Peer("b", 0), Peer("c", 0)]


async def test_a_flood_of_signals_closes_the_link(group):
    await group.node("a")
    flooder = await group.raw(signer("b"), "a", LINK)
    for _ in range(5 * link.SIGNALS_BURST):
        write_signal(flooder, encode(Keepalive()))
    await until(lambda: flooder.closed)
