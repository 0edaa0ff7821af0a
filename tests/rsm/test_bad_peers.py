"""Catch-up against a peer that thinks: one that lies, stalls, forges, withholds or begs."""

import pytest
from msgspec.structs import replace

from bard.faults.catch_up import forge_checkpoint
from bard.net.transport import MAX_PACKET_BYTES
from bard.rsm import messages as m
from bard.rsm.catchup.flow import LARGEST_PART, FlowControl
from bard.rsm.catchup.observer import Transfer
from bard.rsm.certificates import Basis, CertifiedNote
from bard.rsm.channel import Channel, Packet
from bard.rsm.debts import MARKUP
from bard.rsm.records import Announcement, Batch, Certificate, Entry, Vote
from bard.wire.codec import digest, encode
from bard.wire.signed import Signed
from tests.rsm.catchup.test_transfer import WORK, left_behind
from tests.rsm.net import HEARTBEAT, TIMEOUT, Ledger, Net

FORGED = b"forged"


def sent_bytes(net, source, target):
    return sum(len(encode(one)) for one in net.messages(object, source, target))


# Nobody waits on one peer


def test_a_peer_cannot_claim_a_delay_that_we_never_measured():
    flow = FlowControl()
    flow.on_answer(-(10**9), 0, TIMEOUT)
    assert flow.patience_ms(TIMEOUT) <= TIMEOUT


def test_a_peer_that_really_was_slow_does_not_hold_up_the_request_to_another():
    net = Net()
    net.reach(1)
    flow = net["a"].replica.catch_up._flows["e"]
    flow.on_request(-30 * TIMEOUT)
    flow.on_answer(-30 * TIMEOUT, 0, TIMEOUT)

    def censor(source, target, message):
        if (source, target) == ("e", "a") and isinstance(message, m.Propose | m.Entries):
            return None
        return message

    net.tamper = censor
    net.inject("e", "a", m.Status(m.Position(10**6, 0, 0), False))
    net.until(lambda: net.messages(m.Fetch, "a", "e"))
    net.commit("a", *(b"%d" % number for number in range(4)))
    assert net.timeouts("b") == []


def test_a_source_that_was_slow_holds_a_transfer_up_no_longer_than_another_would_need():
    net = left_behind()
    staller = []

    def stall(source, target, message):
        if isinstance(message, m.FetchPart) and not staller:
            staller.append(target)
        return isinstance(message, m.CheckpointPart) and source in staller

    net.drop(stall)
    net.start("e")
    first = Transfer("e", net["a"].log.checkpoint.height, len(net["a"].log.checkpoint.snapshot))
    flow = net["e"].replica.catch_up._flows[first.plan(net["a"].log.state.roster).order("e")[0]]
    flow.on_request(-30 * TIMEOUT)
    flow.on_answer(-30 * TIMEOUT, 0, TIMEOUT)
    net.until(lambda: net["e"].ledger.applied == WORK, within_ms=10 * TIMEOUT)
    assert staller


# Trust moves forward


def with_two_retired_keys():
    """Those of c and d, which with e's own make a quorum of the first roster."""
    net = Net(checkpoint_interval=64)
    for name in "cd":
        net.crash(name)
        net.disks[name] = {}
        net.commit("a", b"take-over " + name.encode())
        net.start(name, identity=1)
        net.commit(name, b"back " + name.encode())
    net.reach(max(net.heights().values()) + 3)
    return net, 0, [net.signer(name) for name in "cde"]


def with_two_seats_once(monkeypatch):
    apply = Ledger.apply

    def apply_with_f(ledger, step):
        apply(ledger, step)
        if step.batch and b"raise f" in step.batch.commands:
            step.change_roster(replace(step.roster, rules=replace(step.roster.rules, f=1)))

    monkeypatch.setattr(Ledger, "apply", apply_with_f)
    net = Net(size=3)
    net.commit("a", b"evict c")
    net.reach(4)
    net.crash("c")
    for name in "efd":
        net.commit("a", b"admit " + name.encode())
        net.start(name)
        net.commit(name, b"hello " + name.encode())
    net.commit("a", b"raise f")
    net.reach(max(net.heights().values()) + 3)
    return net, 1, [net.signer("b")]


def offer_forgery(net, liar, victim, epoch, height, keys):
    forged = forge_checkpoint(net[liar].replica, epoch, height, keys, encode(([FORGED], 0)))
    server = net[liar].replica.catch_up.server
    server._recent.append(forged)
    server.on_fetch = lambda peer, fetch, position, now_ms: server.offer(peer, height, now_ms)
    net.inject(
        liar, victim, m.Status(m.Position(10**6, net[liar].log.chain.latest.epoch, 0), False)
    )
    net.until(lambda: net.messages(m.Offer, liar, victim))


def start_anew(net, name):
    """With the rosters and no log, as after `recover`. Only e is heard at first."""
    for node in net.nodes.values():
        node.sync()
    net.crash(name)
    net.disks[name] = {key: one for key, one in net.disks[name].items() if "handover" in key}
    net.restart("b", "e")
    net.cut = {(one, name) for one in "bcd"}
    net.start(name)


@pytest.mark.parametrize("past", ["retired keys", "two seats"])
def test_a_past_roster_seals_no_checkpoint_of_a_later_height(past, monkeypatch):
    net, epoch, keys = (
        with_two_retired_keys() if "keys" in past else with_two_seats_once(monkeypatch)
    )
    liar = keys[-1].name
    offer_forgery(net, liar, "a", epoch, net["a"].log.height + 1000, keys)
    net.commit("a", b"still here")
    assert FORGED not in net["a"].ledger.applied
    assert net["a"].engine.rejected[liar]


def test_retired_keys_seal_no_checkpoint_for_a_node_that_is_far_behind():
    net, epoch, keys = with_two_retired_keys()
    height = net["a"].log.chain.handovers[0].certificate.instance
    start_anew(net, "a")
    offer_forgery(net, "e", "a", epoch, height, keys)
    net.run(3 * TIMEOUT)
    assert net["a"].log.height == 0
    net.heal()
    net.commit("a", b"back")
    assert FORGED not in net["a"].ledger.applied


def test_retired_keys_certify_no_entry_for_a_node_that_is_far_behind():
    net, _, keys = with_two_retired_keys()
    start_anew(net, "a")
    value, basis = encode(Batch(0, 0, (FORGED,))), net["a"].log.instance_context().basis
    vote = Vote("write", 0, 0, basis, digest(value))
    signatures = tuple((key.name, 0, key.sign(vote).signature) for key in keys)
    entry = Entry(value, Certificate(0, 0, basis, digest(value), signatures))
    net.drop(lambda source, target, message: source == "e" and isinstance(message, m.Entries))
    net.inject("e", "a", m.Entries(m.Position(1, 0, 0), (entry,)))
    net.run(TIMEOUT)
    assert net["a"].log.height == 0
    net.heal()
    net.commit("a", b"back")
    assert FORGED not in net["a"].ledger.applied


# Serving catch-up is a duty


def is_supplied(message):
    return isinstance(message, m.Supplied)


@pytest.mark.parametrize("interval", [8, 1024])
def test_a_member_catches_up_though_every_peer_skips_the_answers(interval):
    net = left_behind(interval=8) if interval == 8 else behind_by_entries()
    net.drop(lambda source, target, message: is_supplied(message))
    net.start("e")
    net.until(lambda: net["e"].ledger.applied == WORK, within_ms=150 * TIMEOUT)
    assert not net.verdicts()


def behind_by_entries():
    net = Net()
    net.crash("e")
    net.commit("a", *WORK)
    net.restart(*"abcd")
    net.sent.clear()
    return net


@pytest.mark.parametrize("saving", ["silence", "empty answers", "junk entries", "junk offers"])
def test_a_peer_that_serves_no_catch_up_pays_more_than_an_honest_one_sends(saving):
    def trial(tamper):
        net = behind_by_entries()
        net.tamper = tamper
        net.start("e")
        net.commit("e", b"back")
        net.run(20 * TIMEOUT)
        return sent_bytes(net, "a", "e")

    def shirk(source, target, message):
        if source != "a" or not isinstance(message, m.Entries):
            return message
        junk = Certificate(2**40, 0, bytes(32), bytes(32), ())
        seal = CertifiedNote(b"", Basis(99, bytes(32), ()), junk)
        return {
            "empty answers": replace(message, entries=()),
            "junk entries": replace(message, entries=(Entry(b"", junk),)),
            "junk offers": m.Offer(seal, Signed("a", 0, b"", bytes(64))),
        }.get(saving)

    assert trial(shirk) > 1.5 * trial(lambda source, target, message: message)


def test_withholding_a_large_checkpoint_costs_more_than_serving_it():
    roster = Net().charter.open()
    assert MARKUP * Transfer("e", 8, 5 << 20).stake(roster) > 5 << 20


# Valid is not harmless


def test_a_packet_fits_a_frame_whatever_messages_meet_in_it():
    channel = Channel(1, TIMEOUT)
    for size in (250_000, 900_000, 2 << 20, 100):
        channel.send(bytes(size))
        channel.send(bytes(200_000))
        packets = channel.flush(0)
        assert all(len(packet) <= MAX_PACKET_BYTES for packet in packets)
    channel = Channel(1, TIMEOUT)
    channel.send(bytes(250_000))
    channel.send(bytes(900_000))
    assert sorted(len(packet) // 50_000 for packet in channel.flush(0)) == [5, 18]


def test_a_heavy_history_of_rosters_is_sent_in_pages(monkeypatch):
    apply = Ledger.apply

    def apply_with_notes(ledger, step):
        apply(ledger, step)
        for number in range(5000 * bool(step.batch and step.batch.commands)):
            step.certify_note(Announcement(number))

    monkeypatch.setattr(Ledger, "apply", apply_with_notes)
    net = Net()
    net.commit("a", b"evict e", b"admit e")
    net.reach(net["a"].log.height + 2)
    net.sent.clear()
    net.inject("b", "a", m.Status(m.Position(0, 0, 0), False))
    net.run(20)
    (page,) = net.messages(m.Handovers)
    assert len(page.handovers) == 1
    assert len(encode(page)) <= LARGEST_PART < net["a"].log.chain.encoded_bytes


def test_a_peer_that_begs_for_history_gets_a_ration():
    net = Net()
    net.commit("a", *WORK)
    net.sent.clear()
    for _ in range(200):
        net.inject("e", "a", m.Fetch(0, LARGEST_PART))
        net.run(HEARTBEAT // 200)
    assert sum(map(len, WORK)) < sent_bytes(net, "a", "e") < 2 << 20


def test_a_peer_that_never_acknowledges_gets_the_outbox_only_a_few_times():
    channel = Channel(1, TIMEOUT)
    for _ in range(8):
        channel.send(bytes(200_000))
    sent = 0
    for now_ms in range(100):
        channel.receive(encode(Packet(1, 2, 0, 0, (), False, 1, 0, True)))
        sent += sum(map(len, channel.flush(now_ms)))
    assert 2 * 1_600_000 < sent < 5 * 1_600_000


def test_a_peer_cannot_take_back_the_height_that_its_votes_have_shown():
    net = Net()
    net.reach(3)
    net.inject("e", "a", m.Status(m.Position(0, 0, 0), False))
    net.run(20)
    assert net["a"].replica.catch_up.heights["e"] >= 2
