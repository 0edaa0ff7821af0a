"""Leaving a voter out saves a leader nothing, and the fine does not swamp a slow voter."""

import pytest

from bard.rsm import debts
from bard.rsm import messages as m
from bard.rsm.arrears import Arrears
from bard.rsm.effects import Journal
from bard.rsm.records import Entry, make_proposal
from bard.wire.codec import encode
from tests.rsm.net import TIMEOUT, Net

ASKS = (m.Read, m.Agree, m.Write)


def second_instance(course, leader, left_out=()):
    """Have b send a large batch, and the `leader` leave e out of some messages about it."""
    net = Net()
    net.submit("b", bytes(30_000))

    def tamper(source, target, message):
        if getattr(message, "instance", None) != 1:
            return message
        if course == "times out" and isinstance(message, m.Propose):
            return None
        if course == "is carried over" and target == "b" and isinstance(message, m.Ack):
            return None if message.phase == "write" else message
        is_left_out = (source, target) == (leader, "e") and isinstance(message, left_out)
        return None if is_left_out else message

    net.tamper = tamper
    net.reach(80)
    return net


def exchanged(net, leader):
    sent = (one for source, target, one in net.sent if {source, target} == {leader, "e"})
    return len(encode([one for one in sent if getattr(one, "instance", None) == 1]))


@pytest.mark.parametrize(
    ("course", "leader", "left_out"),
    [
        ("is prompt", "b", m.Propose),
        ("is prompt", "b", m.Write),
        ("times out", "c", m.Read),
        ("times out", "c", m.Agree),
        ("times out", "c", m.Write),
        ("times out", "c", (*ASKS, m.Decided)),
        ("is carried over", "c", ASKS),
    ],
)
def test_a_leader_that_asks_only_a_quorum_pays_more_than_it_saved(course, leader, left_out):
    obeying, cheating = second_instance(course, leader), second_instance(course, leader, left_out)
    saved = exchanged(obeying, leader) - exchanged(cheating, leader)
    assert cheating["e"].accounts[leader].received > saved > 0
    assert not any(obeying[voter].accounts[leader].received for voter in "ade")
    assert not any(cheating[voter].accounts[leader].received for voter in "ad")


def test_handing_the_voter_the_entry_as_if_it_had_lagged_avoids_no_fine():
    net = Net()
    may_propose = net["b"].replica._may_propose
    net["b"].replica._may_propose = lambda: net["b"].log.height > 5 and may_propose()
    leader = net["c"].replica
    send = leader.send

    def hand_over(peer, message):
        if peer != "e" or getattr(message, "instance", None) != 1:
            send(peer, message)
        elif isinstance(message, m.Decided):
            send(peer, m.Entries(leader.catch_up.position(), (Entry(b"", message.certificate),)))

    leader.send = hand_over
    net.drop(
        lambda _, target, one: target == "e" and isinstance(one, m.Decided) and one.instance == 1
    )
    net.reach(80)
    assert net["e"].accounts["c"].received > 250_000


def test_a_voter_on_a_slow_link_keeps_up_while_a_sender_times_out_again_and_again():
    net = Net()
    net.reach(2)
    net.bytes_per_s["e"] = 50_000
    net["c"].replica._may_propose = lambda: False
    for number in range(60):
        net.submit("a", b"%d" % number + bytes(40_000))
        net.run(2 * TIMEOUT)
    assert net["e"].accounts["d"].received > 0
    assert net["e"].log.height >= net["a"].log.height - 5


def leave_e_out_of_a_large_batch(net, also_dropped=()):
    net.submit("b", bytes(60_000))

    def is_dropped(source, target, one):
        is_large = isinstance(one, m.Propose) and one.instance == 1
        return (source, target) == ("b", "e") and (is_large or isinstance(one, also_dropped))

    net.drop(is_dropped)


def test_a_short_proposal_after_the_decision_avoids_no_fine():
    net = Net()
    leave_e_out_of_a_large_batch(net)
    net.reach(2)
    net.inject("b", "e", m.Propose(1, net["b"].signer.sign(make_proposal(1, b"x", 0)), b"x"))
    net.reach(80)
    assert net["e"].accounts["b"].received > 120_000


def test_a_leader_that_pays_no_step_is_ignored():
    net = Net()
    leave_e_out_of_a_large_batch(net, also_dropped=m.Payment)
    net.until(lambda: net["e"].accounts.is_ignored("b"))


def test_steps_do_not_outrun_payments_that_take_most_of_a_timeout():
    accounts = debts.Accounts(Net().signer("e"), Journal(), None, lambda *_: None, 0)
    arrears = Arrears(accounts)
    arrears.add("b", 60_000)
    for now_ms in range(0, TIMEOUT, 10):
        arrears.collect({"b": 4000}, now_ms, TIMEOUT)
    assert 0 < accounts["b"].debt.weight <= debts.CREDIT / 4
