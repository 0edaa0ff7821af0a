"""No message from a peer stops a node, grows its state without bound or harms an honest member."""

import contextlib

import pytest
from msgspec.structs import replace

from bard.errors import Malformed
from bard.rsm import future
from bard.rsm import messages as m
from bard.rsm.channel import PACKET_MESSAGES, VERSION, Packet
from bard.rsm.records import MAX_BATCH_BYTES, Announcement, Proposal
from bard.wire.codec import decode_any, digest, encode
from bard.wire.signed import Signed, _message
from tests.rsm.net import HEARTBEAT, TIMEOUT, Net


def sign_with_ballast(signer, statement):
    """A valid signature on a statement with a large extra field, which decoding skips."""
    body = encode([*decode_any(encode(statement), list), bytes(MAX_BATCH_BYTES)])
    signature = signer.key.sign(_message(signer.group, signer.name, body))
    return Signed(signer.name, signer.identity, body, signature)


def test_bloated_announcement_does_not_spoil_an_honest_batch():
    net = Net()
    net.reach(1)
    net.inject("e", "b", m.Announce(sign_with_ballast(net.signer("e"), Announcement(0))))
    net.reach(3)
    assert net.timeouts("a") == []
    assert net["b"].engine.rejected == {"e": 1}


def test_bloated_proposals_do_not_spoil_an_honest_batch():
    net = Net()
    net.reach(9)
    for value in (b"one", b"two"):
        proposal = sign_with_ballast(net.signer("e"), Proposal(9, digest(value)))
        net.inject("e", "a", m.Seen(9, proposal))
    net.reach(12)
    assert net.timeouts("b") == []


def test_announcing_another_serial_to_the_sender_does_not_get_it_timed_out():
    net = Net()
    net.reach(1)
    for serial in (1, 2, 1000):
        net.inject("e", "b", m.Announce(net.signer("e").sign(Announcement(serial))))
    for voter in "acd":
        net.inject("e", voter, m.Announce(net.signer("e").sign(Announcement(0))))
    net.reach(3)
    assert net.timeouts("a") == []


def test_decided_instance_keeps_no_message_that_it_does_not_expect():
    net = Net()
    net.reach(1)
    net.inject("e", "b", m.Penance(0, bytes(100_000)))
    net.run(TIMEOUT // 2)
    assert not net["b"].replica._closing[0].queues["e"]._early


def test_messages_for_later_instances_are_kept_within_a_bound():
    kept = future.FutureMessages()
    for instance in range(1, 1000):
        kept.keep("e", m.Penance(instance, bytes(100_000)), height=0)
    kept.keep("d", m.Penance(5, b""), height=0)
    assert kept.lost_from(999) == ["e"]
    peers = [peer for peer, _ in kept.take(1000)]
    assert (peers.count("e"), peers.count("d")) == (future.PEER_BYTES // 100_000, 1)


def test_one_packet_cannot_ask_for_countless_answers():
    net = Net()
    net.reach(1)
    fetches = (encode(m.Fetch(0, 0)),) * (PACKET_MESSAGES + 1)
    packet = Packet(VERSION, 99, 0, 0, fetches, False, 0, 0, False)
    net["a"].engine.on_packet("e", encode(packet), net.now)
    assert net["a"].engine.rejected == {"e": 1}
    assert not net.messages(m.Entries, source="a")


def test_false_claim_of_height_holds_up_nobody():
    net = Net()
    net.reach(1)

    def boast(source, target, message):
        if source == "e" and isinstance(message, m.Status | m.Entries):
            return replace(message, position=m.Position(10**9, 0, 10**12))
        return message

    net.tamper = boast
    for name in "abcd":
        net.inject("e", name, m.Penance(10**9, b""))
    net.commit("d", b"work")
    net.run(3 * HEARTBEAT)
    assert net.timeouts("a") == []


def mutate(value, chance, donors):
    """Replace one part of a decoded message, at any depth."""
    if isinstance(value, list) and value and chance.random() < 0.9:
        place = chance.randrange(len(value))
        return [*value[:place], mutate(value[place], chance, donors), *value[place + 1 :]]
    if isinstance(value, int):
        return chance.choice([0, -1, value + 1, value - 1, 2**50 - 1, 2**63])
    if isinstance(value, bytes):
        return chance.choice([b"", bytes(len(value)), value + b"\0"])
    if isinstance(value, str):
        return chance.choice(["a", "e", "nobody", "read", "write", "junk"])
    return chance.choice([None, [], chance.choice(donors)[-1]])


@pytest.mark.parametrize("seed", range(2))
def test_garbled_and_replayed_messages_raise_nothing_but_malformed(seed):
    net = Net(seed=seed, checkpoint_interval=4)
    net.crash("b")
    net.start("f")
    net.commit("c", b"one", b"admit f", b"two", b"three")
    net.start("b")
    net.commit("b", b"back")
    chance = net.random
    for round_ in range(30):
        net.submit("a", b"%d" % round_)
        net.run(chance.randrange(20))
        by_kind = {type(message): message for _, _, message in net.sent}
        donors = [decode_any(encode(message), list) for message in by_kind.values()]
        for _ in range(150):
            garbled = encode(mutate(chance.choice(donors), chance, donors))
            with contextlib.suppress(Malformed):
                net[chance.choice("abcd")].replica.receive(
                    "e", decode_any(garbled, m.Message), net.now
                )
    net.commit("d", b"still here")
    assert not net.verdicts()
