import pytest

from bard.errors import UnknownVersion
from bard.rsm.channel import OUTBOX_MESSAGES, Channel
from bard.rsm.effects import NEVER
from bard.wire.codec import encode


def channels():
    return Channel(session=1, turn_timeout_ms=1000), Channel(session=2, turn_timeout_ms=1000)


def talk(a, b, now_ms):
    """Carry packets both ways until none is left. What b got, and whether it saw a gap."""
    got, gap = [], False
    while packets := a.flush(now_ms):
        for packet in packets:
            messages, lost = b.receive(packet)
            got, gap = [*got, *messages], gap or lost
        for packet in b.flush(now_ms):
            a.receive(packet)
    return got, gap


def connected():
    a, b = channels()
    a.send(b"hello")
    assert talk(a, b, 0) == ([b"hello"], True)
    return a, b


def test_packet_that_arrives_twice_is_delivered_once():
    a, b = connected()
    a.send(b"one")
    (packet,) = a.flush(0)
    assert [b.receive(packet), b.receive(packet)] == [((b"one",), False), ((), False)]


def test_hole_is_filled_before_anything_behind_it_is_delivered():
    a, b = connected()
    a.send(b"lost")
    a.flush(0)
    a.send(b"next")
    assert talk(a, b, 0) == ([b"lost", b"next"], False)


def test_channel_resumes_when_the_link_is_back():
    a, b = connected()
    a.send(b"lost")
    a.flush(0)
    a.on_link_up()
    assert talk(a, b, 1) == ([b"lost"], False)


def test_slow_link_carries_probes_but_no_message_twice():
    a, b = connected()
    a.send(b"slow message")
    packets = a.flush(0) + a.flush(a.deadline_ms) + a.flush(a.deadline_ms)
    assert [b"slow message" in packet for packet in packets] == [True, False, False]
    for packet in packets:
        b.receive(packet)
    a.receive(*b.flush(5000))
    assert (a.flush(5000), a.deadline_ms) == ([], NEVER)


def test_a_message_that_may_wait_shares_the_next_packet():
    a, b = connected()
    talk(a, b, a.deadline_ms)
    a.send(b"relay", may_wait=True)
    assert a.flush(1000) == []
    a.send(b"vote")
    (packet,) = a.flush(1001)
    assert b.receive(packet) == ((b"relay", b"vote"), False)


def test_a_message_that_may_wait_leaves_alone_after_a_tenth_of_the_patience():
    a, b = connected()
    talk(a, b, a.deadline_ms)
    a.send(b"relay", may_wait=True)
    assert (a.flush(1000), a.flush(1100), a.deadline_ms) == ([], [], 1101)
    assert talk(a, b, 1101) == ([b"relay"], False)


def test_restart_of_either_end_is_reported_as_a_gap():
    a, b = connected()
    talk(a, b, a.deadline_ms)
    a.send(b"one")
    assert talk(a, Channel(3, 1000), 1000) == ([b"one"], True)
    a = Channel(4, 1000)
    a.send(b"two")
    assert talk(a, b, 1000) == ([b"two"], True)


def test_full_outbox_drops_its_oldest_messages_and_the_peer_sees_a_gap():
    a, b = connected()
    messages = [b"%d" % number for number in range(OUTBOX_MESSAGES + 10)]
    for message in messages:
        a.send(message)
    assert talk(a, b, 0) == (messages[10:], True)


def test_unknown_version_is_refused_by_name():
    with pytest.raises(UnknownVersion, match="version 7"):
        channels()[0].receive(encode([7, "anything"]))
