"""Checkpoint transfer: lazy NBART, with the log as observer."""

import pytest
from msgspec.structs import replace

from bard.errors import Malformed
from bard.rsm import messages as m
from bard.rsm.catchup import server
from bard.rsm.catchup.flow import SMALLEST_PART
from bard.rsm.catchup.nbart import Confirmation
from bard.rsm.catchup.observer import Transfer
from bard.rsm.debts import MARKUP
from tests.rsm.net import HEARTBEAT, MAX_RESPONSE, TIMEOUT, Net

WORK = [b"%d" % number * 30_000 for number in range(6)]


def left_behind(work=WORK, interval=8):
    net = Net(checkpoint_interval=interval)
    net.crash("e")
    net.commit("a", *work)
    net.reach((net["a"].log.height // interval + 2) * interval + 2)
    for node in net.nodes.values():
        node.sync()
    net.restart(*"abcd")  # so that no channel still holds what e missed
    net.sent.clear()
    return net


def sources(net):
    checkpoint = net["a"].log.checkpoint
    transfer = Transfer("e", checkpoint.height, len(checkpoint.snapshot))
    return transfer.plan(net["a"].log.state.roster).order("e")


def certification(net):
    """As every member's log has it."""
    states = lambda: [node.log.state for node in net.nodes.values()]  # noqa: E731
    net.until(lambda: all("e" in one.transfers for one in states()), 20 * HEARTBEAT)
    (agreed,) = {state.transfers["e"] for state in states()}
    return agreed


def paid_for(net, debtor, creditor, action):
    """Runs `action`, and returns how much more the debtor has paid once all debts are settled."""
    before = net[creditor].accounts[debtor].received
    action()
    net.run(2 * TIMEOUT)
    net.until(lambda: not net.debts())
    return net[creditor].accounts[debtor].received - before


def stake(net):
    state = net["a"].log.state
    return state.transfers["e"].transfer.stake(state.roster)


def change_parts(net, culprit, change):
    def tamper(source, target, message):
        is_theirs = source == culprit and isinstance(message, m.CheckpointPart)
        return change(message) if is_theirs else message

    net.tamper = tamper


def forged(part):
    return replace(part, data=bytes(len(part.data)))


def test_checkpoint_travels_once_and_everyone_is_certified():
    net = left_behind()
    first, size = sources(net)[0], len(net["a"].log.checkpoint.snapshot)
    net.start("e")
    certified = certification(net)
    assert (certified.produced, certified.acknowledged) == (tuple("abcd"), True)
    assert net.messages(m.CheckpointPart) == net.messages(m.CheckpointPart, source=first)
    assert sum(len(part.data) for part in net.messages(m.CheckpointPart)) == size
    net.sent.clear()
    net.run(15 * HEARTBEAT)
    assert not net.messages(m.Bill)


@pytest.mark.parametrize("shirking", ["no summary", "no parts", "forged parts"])
def test_producer_that_shirks_is_not_certified_and_pays_more_than_it_saved(shirking):
    net = left_behind()
    shirker, size = sources(net)[0], len(net["a"].log.checkpoint.snapshot)
    if shirking == "no summary":
        net.drop(lambda source, _, message: source == shirker and isinstance(message, m.Offer))
    else:
        change_parts(net, shirker, forged if shirking == "forged parts" else lambda part: None)
    net.start("e")
    assert paid_for(net, shirker, "e", lambda: certification(net)) > size
    certified = certification(net)
    assert set(certified.produced) == set("abcd") - {shirker} and certified.acknowledged
    assert net["e"].engine.rejected == ({shirker: 1} if shirking == "forged parts" else {})
    assert shirker not in net["e"].replica.transfer_incentives.book.rebates
    assert net["e"].ledger.applied == WORK and not net.verdicts()


def test_certified_producer_may_miss_a_relay_to_the_consumer_for_nothing():
    net = left_behind()
    net.start("e")
    certification(net)
    net.run(2 * HEARTBEAT)
    net.drop(lambda source, _, message: source == "a" and isinstance(message, m.Decided))
    net.run(3 * HEARTBEAT)
    assert net["b"].accounts["a"].received > 0 == net["e"].accounts["a"].received
    assert (
        net["e"].replica.transfer_incentives.book.rebates["a"]
        < net["e"].replica.transfer_incentives.book.rebates["b"]
    )


def test_consumer_that_never_confirms_pays_the_producer_that_served_it():
    net = left_behind()
    source, size = sources(net)[0], len(net["a"].log.checkpoint.snapshot)
    net.start("e")
    net["e"].replica.transfer_incentives.confirm = lambda confirmation: None
    net.commit("e", b"back")
    assert paid_for(net, "e", source, lambda: net.run(20 * HEARTBEAT)) >= MARKUP * size
    assert not net["a"].log.state.transfers and not net.verdicts()


def test_confirmation_survives_a_restart():
    net = left_behind()
    net.start("e")
    net.until(lambda: net["e"].replica.transfer_incentives.book.confirmation)
    net["e"].sync()
    net.restart("e")
    assert certification(net).acknowledged


def test_lone_newcomer_catches_up_from_one_peer_while_the_log_is_stalled():
    net = Net(checkpoint_interval=4)
    net.commit("a", b"admit f", *WORK)
    net.crash(*"bcde")
    net.restart("a")
    net.start("f")
    net.until(lambda: net["f"].log.height == net["a"].log.height)
    assert net.messages(m.CheckpointPart, target="f")
    assert net["f"].ledger.applied == [b"admit f", *WORK]


def test_consumer_that_cannot_be_certified_pays_once_and_keeps_its_seat():
    net = left_behind()
    net.drop(lambda source, _, message: source != "a" and isinstance(message, m.Offer))
    net.start("e")
    certified = certification(net)
    assert (certified.produced, certified.acknowledged) == ((), False)
    net.run(MAX_RESPONSE + 10 * HEARTBEAT)
    net.commit("e", b"still here")
    assert not net.verdicts() and not net.debts()
    paid = {name: net[name].accounts["e"].received for name in "ab"}
    assert MARKUP * stake(net) <= paid["a"] < 2 * MARKUP * stake(net) and paid["b"] < stake(net)


def test_confirmation_counts_once_and_only_with_real_pledges_for_its_own_sender():
    net = left_behind()
    net.start("e")
    net.until(lambda: net["e"].replica.transfer_incentives.book.confirmation)
    signed = net["e"].replica.transfer_incentives.book.confirmation
    real = signed.peek(Confirmation)
    invented = tuple(replace(one, signature=bytes(64)) for one in real.pledges)
    net["e"].replica.transfer_incentives.confirm(replace(real, pledges=invented))
    net["b"].replica.transfer_incentives.confirm(real)
    certified = certification(net)
    assert not certified.produced and not certified.acknowledged
    net["e"].replica.transfer_incentives.confirm(real)
    net.run(12 * HEARTBEAT)
    assert net["e"].replica.transfer_incentives.book.confirmation is None
    assert net["a"].log.state.transfers == {"e": certified}


def test_node_catches_up_over_a_link_that_carries_4_kib_in_half_a_timeout():
    net = left_behind(interval=16)
    size = len(net["a"].log.checkpoint.snapshot)
    net.bytes_per_s["e"] = (8 << 10) * 1000 // TIMEOUT
    net.start("e")
    net.until(lambda: net["e"].ledger.applied == WORK, within_ms=120 * TIMEOUT)
    assert sum(len(part.data) for part in net.messages(m.CheckpointPart)) < 1.5 * size
    net.commit("e", b"back", within_ms=120 * TIMEOUT)
    assert set(certification(net).produced) == set("abcd")


def test_entries_larger_than_the_link_carries_in_a_timeout_still_arrive():
    net = Net()
    net.crash("e")
    net.commit("a", *WORK)
    net.restart(*"abcd")
    net.bytes_per_s["e"] = (8 << 10) * 1000 // TIMEOUT
    net.start("e")
    net.commit("e", b"back", within_ms=150 * TIMEOUT)
    assert net["e"].ledger.applied == [*WORK, b"back"]


def test_transfer_ends_though_the_producers_keep_taking_newer_checkpoints():
    net = left_behind(interval=2)
    net.bytes_per_s["e"] = (8 << 10) * 1000 // TIMEOUT
    net.start("e")
    net.until(lambda: net["e"].log.checkpoint, within_ms=120 * TIMEOUT)
    installed = net["e"].log.checkpoint.height
    assert net["a"].log.checkpoint.height >= installed + 3 * 2
    assert installed not in net["a"].log.entries
    net.commit("e", b"back", within_ms=120 * TIMEOUT)
    assert {part.height for part in net.messages(m.CheckpointPart)} == {installed}


@pytest.mark.parametrize("content", ["true", "forged"])
def test_source_that_trickles_holds_the_transfer_up_for_one_time_slice(content):
    net = left_behind()
    net.delay_ms = (200, 200)
    trickler = []

    def tamper(source, target, message):
        if isinstance(message, m.CheckpointPart):
            trickler.append(source)
            if source == trickler[0]:
                part = replace(message, data=message.data[:SMALLEST_PART])
                return forged(part) if content == "forged" else part
        return message

    net.tamper = tamper
    net.start("e")
    net.until(lambda: net["e"].ledger.applied == WORK, within_ms=60 * TIMEOUT)
    assert 0 < trickler.count(trickler[0]) * SMALLEST_PART < sum(map(len, WORK))
    assert not net["e"].engine.rejected


def test_one_peer_cannot_push_a_checkpoint_on_a_node_that_entries_can_serve():
    net = Net(checkpoint_interval=8)
    net.reach(6)
    net["e"].sync()
    net.crash("e")
    net.reach(10)
    net.restart(*"abcd")
    pusher = net["a"].replica.catch_up.server
    pusher.on_fetch = lambda peer, fetch, position, now_ms: pusher.offer(peer, 0, now_ms)
    net.start("e")
    net.commit("e", b"back")
    assert net.messages(m.Offer, source="a") and not net.messages(m.FetchPart)


def test_leases_end_when_idle_and_when_their_entries_outgrow_the_bound(monkeypatch):
    net = left_behind(work=[b"x"])
    held = net["a"].replica.catch_up.server
    held.offer("e", 0, net.now)
    net.run(3 * HEARTBEAT)
    assert held.leases and held.backlog_bytes
    net.run(server.LEASE_TIMEOUTS * TIMEOUT)
    assert not held.leases and not held.backlog_bytes
    monkeypatch.setattr(server, "BACKLOG_BYTES", 50_000)
    held.offer("e", 0, net.now)
    net.commit("b", *WORK[:2])
    assert not held.leases and not held.backlog_bytes


def test_a_member_that_is_alone_can_confirm_no_transfer():
    roster = Net().charter.open()
    with pytest.raises(Malformed):
        Transfer("a", 0, 1).plan(replace(roster, members=roster.members[:1]))
