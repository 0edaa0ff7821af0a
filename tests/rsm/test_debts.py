"""Debts, penance and badlists: sections 5.1.1 to 5.1.5 of the report."""

import pytest
from msgspec.structs import replace

from bard.errors import Malformed
from bard.rsm import debts
from bard.rsm import messages as m
from bard.rsm.effects import Journal
from bard.wire.codec import encode
from bard.wire.signed import Verifier
from tests.rsm.net import HEARTBEAT, MAX_RESPONSE, TIMEOUT, Net


def creditors(net, debtor):
    return [name for name, node in net.nodes.items() if node.accounts.is_ignored(debtor)]


def list_falsely(net, accuser, accused):
    net[accuser].accounts.badlist = lambda max_response_time_ms: [accused]


def test_free_rider_gets_nothing_decided_until_it_has_paid_more_than_obeying_costs():
    net = Net()
    shirked = []

    def free_ride(source, target, message):
        if source == "e" and isinstance(message, m.Ack | m.Decided | m.SetTurn | m.Penance):
            shirked.append(message)
            return True
        return source == "e" and isinstance(message, m.Payment)

    net.drop(free_ride)
    net.until(lambda: creditors(net, "e") == list("abcd"), within_ms=MAX_RESPONSE)
    net.submit("e", b"mine")
    net.run(12 * HEARTBEAT)
    assert net["a"].ledger.applied == []

    net.heal()
    net.until(lambda: b"mine" in net["a"].ledger.applied)
    net.run(2 * TIMEOUT)
    assert not net.debts()
    payments = net.messages(m.Payment, source="e")
    saved_signatures = sum(isinstance(one, m.Ack | m.SetTurn) for one in shirked)
    assert sum(len(one.padding) for one in payments) > len(encode(shirked))
    assert sum(len(one.fillers) for one in payments) > saved_signatures > 0


def test_debtor_gets_no_catch_up_before_it_pays():
    net = Net()
    net.crash("e")
    net.until(lambda: len(creditors(net, "e")) == 4, within_ms=MAX_RESPONSE)
    net.drop(lambda source, target, message: isinstance(message, m.Payment))
    net.sent.clear()
    net.start("e")
    net.run(3 * HEARTBEAT)
    assert net.messages(m.Fetch, source="e") and not net.messages(m.Entries)
    net.heal()
    net.commit("e", b"paid")


def test_nodes_that_all_ignore_each_other_pay_and_go_on():
    net = Net()
    net.reach(1)
    for name, node in net.nodes.items():
        for peer in node.replica.peers():
            node.accounts.charge(peer, debts.READ_COST, limit=10**6)
        assert node.accounts.is_ignored("a") or name == "a"
    net.commit("c", b"work")
    net.run(HEARTBEAT)
    assert not net.debts()


def books_of(net, name, sent):
    return debts.Accounts(net.signer(name), Journal(), None, lambda _, one: sent.append(one), 1)


def test_false_bills_are_paid_only_up_to_what_the_log_could_have_cost():
    sent = []
    accounts = books_of(Net(), "a", sent)
    for serial in range(100):
        accounts.on_bill("e", m.Bill(m.Position(0, 0, 0), serial, debts.INSTALMENT_BYTES, 1))
        accounts.pay_bills(0, lambda: 0, HEARTBEAT, lambda *_: b"")
    assert len(sent) == 4
    accounts.pay_bills(accounts.deadline_ms(), lambda: 0, HEARTBEAT, lambda *_: b"")
    assert len(sent) == 5


def test_payment_that_is_short_or_made_for_another_bill_clears_nothing():
    net, sent = Net(), []
    creditor, debtor = books_of(net, "a", sent), books_of(net, "e", sent)
    verifier = Verifier(net.charter.group, net.charter.open())

    def bill_and_pay():
        creditor.charge("e", debts.VOTE_COST, limit=10**6)
        creditor.send_bills(lambda: m.Position(0, 0, 0), lambda *_: None)
        debtor.on_bill("a", sent.pop())
        debtor.pay_bills(0, lambda: 0, HEARTBEAT, lambda *_: b"")
        return sent.pop()

    old = bill_and_pay()
    creditor.on_payment("e", old, verifier)
    new = bill_and_pay()
    for forged in (replace(new, padding=b""), replace(new, fillers=old.fillers)):
        with pytest.raises(Malformed):
            creditor.on_payment("e", forged, verifier)
    assert creditor["e"].debt == debts.VOTE_COST * debts.MARKUP


def test_node_that_holds_back_its_set_turn_does_penance_to_all_but_the_sender():
    net = Net()
    net.crash("a")
    net.drop(lambda source, target, message: source == "e" and isinstance(message, m.SetTurn))
    net.reach(2)
    net.run(TIMEOUT)
    assert net["c"].replica.penances == {"e": 1}
    assert not net.messages(m.Penance, target="b")
    (penance,) = net.messages(m.Penance, source="e", target="c")
    assert len(penance.padding) == debts.penance_bytes(net.charter.open())


def test_a_leader_that_lets_its_turn_pass_pays_every_other_voter():
    net = Net()
    net.crash("a")
    net["b"].replica.exchange.instance.turns.elected = lambda: (-1, ())
    net.reach(1)
    net.run(2 * TIMEOUT)
    assert net["c"].log.entries[0].entry.certificate.turn == 2
    for voter in "cde":
        received = {peer: net[voter].accounts[peer].received for peer in "bcde"}
        assert received.pop("b") >= debts.MARKUP * debts.READ_COST.size
        assert not any(received.values())


def test_a_spiteful_sender_costs_one_penance_for_each_timeout_and_few_besides():
    net = Net()

    def slander_for(rounds):
        for _ in range(rounds):
            net["a"].replica.untimely.add("e")
            net.reach(net["a"].replica.log.height + 5)
        return net["c"].replica.penances["e"]

    assert slander_for(8) == 1
    net.crash("b")
    assert slander_for(6) == 2
    assert 2 < slander_for(16) <= 4  # the dead sender times out once more


def test_penance_left_undone_becomes_a_debt():
    net = Net()
    net["a"].replica.untimely.add("e")
    net.drop(lambda source, target, message: isinstance(message, m.Penance | m.Payment))
    net.reach(1)
    net.run(2 * TIMEOUT)
    assert creditors(net, "e") == list("bcd")


def test_f_badlists_evict_nobody_and_one_more_does():
    net = Net()
    list_falsely(net, "a", "e")
    net.reach(11)
    assert not net.verdicts()
    list_falsely(net, "c", "e")
    net.reach(13)
    assert net.verdicts() == {"e": "unpaid-debt"}


def test_badlists_from_before_an_eviction_do_not_count_after_readmission():
    net = Net(8)
    for accuser in "abc":
        list_falsely(net, accuser, "h")
    net.reach(3)
    assert net.verdicts() == {"h": "unpaid-debt"}
    del net["a"].accounts.badlist, net["b"].accounts.badlist, net["c"].accounts.badlist
    list_falsely(net, "g", "h")
    net.commit("d", b"admit h")
    net.reach(9)
    assert net["a"].log.state.roster.is_seated("h")


def test_absence_just_short_of_max_response_time_costs_only_a_payment():
    net = Net()
    net.reach(1)
    net.crash("e")
    net.run(MAX_RESPONSE - TIMEOUT)
    net.start("e")
    net.commit("e", b"back")
    net.run(10 * HEARTBEAT)
    assert not net.verdicts() and not net.debts()


def test_longer_absence_ends_in_eviction_and_the_debt_is_written_off():
    net = Net()
    net.crash("e")
    net.until(lambda: net.verdicts(), within_ms=2 * MAX_RESPONSE)
    net.run(3 * HEARTBEAT)
    assert net.verdicts() == {"e": "unpaid-debt"}
    assert not net.debts()


def test_year_with_the_whole_group_off_counts_against_no_debtor():
    net = Net()
    net.crash("e")
    net.until(lambda: len(creditors(net, "e")) == 4, within_ms=MAX_RESPONSE)
    net.crash(*"abcd")
    net.run(365 * 86_400_000)
    for name in "abcd":
        net.start(name)
    net.run(10 * HEARTBEAT)
    assert not net.verdicts()
    assert net["a"].ledger.time_ms < MAX_RESPONSE
