"""One instance: appendix B of the report. `a` sends instance 0, `b` instance 1, and so on."""

import pytest
from msgspec.structs import replace

from bard.rsm import messages as m
from bard.rsm.records import MAX_BATCH_BYTES, Proposal, Vote
from bard.rsm.trb import padding_for
from bard.wire.codec import digest
from tests.rsm.net import HEARTBEAT, TIMEOUT, Net


def votes(net, voter, phase):
    return [ack.vote for ack in net.messages(m.Ack, source=voter) if ack.phase == phase]


def propose(net, sender, instance, value):
    return m.Propose(instance, net.signer(sender).sign(Proposal(instance, digest(value))), value)


@pytest.mark.parametrize("size", [3, 5, 8])
def test_every_node_applies_the_same_commands_in_the_same_order(size):
    net = Net(size)
    net.submit("b", b"b1", b"b2")
    net.commit("c", b"c1", b"c2")
    net.run(HEARTBEAT)
    for node in net.nodes.values():
        assert node.ledger.applied == [b"b1", b"c1", b"b2", b"c2"]
        assert not node.replica.penances
    assert not net.messages(m.SetTurn | m.Bill | m.Fetch)


def test_sender_has_no_vote_in_its_own_instance():
    net = Net()
    net.reach(5)
    for logged in net["a"].log.entries.values():
        signers = [name for name, *_ in logged.entry.certificate.signatures]
        assert len(signers) == 3 and logged.sender not in signers


def test_silent_sender_times_out_and_the_padding_saves_nobody_a_byte():
    net = Net()
    net.crash("a")
    net.reach(2)
    assert net.timeouts("b") == ["a"]
    assert net["b"].log.entries[0].entry.certificate.turn == 1
    reads = [ack for ack in net.messages(m.Ack) if ack.phase == "read"]
    assert {len(one.padding) for one in reads + net.messages(m.Agree)} == {MAX_BATCH_BYTES}


def test_dead_leader_is_replaced_by_the_next():
    net = Net(8)
    net.crash("a", "b")
    net.reach(1)
    assert net["c"].log.entries[0].entry.certificate.turn == 2


def test_log_stalls_without_a_quorum_and_resumes_with_one():
    net = Net()
    net.reach(1)
    net.crash("d", "e")
    net.run(5 * HEARTBEAT)
    assert net.heights() == {"a": 1, "b": 1, "c": 1}
    assert net["a"].replica.is_stalled(net.now)
    net.start("d")
    net.commit("a", b"work")
    assert not net["a"].replica.is_stalled(net.now)


def decide_at_the_sender_alone():
    net = Net()
    net.submit("a", b"locked")
    net.drop(lambda source, target, message: isinstance(message, m.Decided))
    net.until(lambda: net["a"].log.height == 1)
    net.crash("a")
    net.heal()
    return net


def test_lock_is_carried_to_a_later_turn_even_across_restarts():
    net = decide_at_the_sender_alone()
    net.restart(*"bcde")
    net.reach(1)
    assert net["c"].log.entries[0].entry.certificate.turn == 1
    assert net["c"].ledger.applied == [b"locked"]


def test_leader_that_leaves_out_a_reported_lock_gets_no_votes():
    net = decide_at_the_sender_alone()

    def hide_lock(source, target, message):
        if source == "b" and isinstance(message, m.Agree):
            return replace(message, lock=None, padding=padding_for(None))
        return message

    net.tamper = hide_lock
    net.reach(1)
    assert net["c"].engine.rejected.keys() == {"b"}
    assert net["c"].log.entries[0].entry.certificate.turn == 2
    assert net["c"].ledger.applied == [b"locked"]


def test_proposal_that_comes_after_a_read_is_answered_with_junk():
    net = Net()
    net.crash("a")
    net.drop(lambda source, target, message: isinstance(message, m.Agree))
    net.until(lambda: votes(net, "c", "read"))
    net["c"].replica.receive("a", propose(net, "a", 0, b"late"), net.now)
    assert [vote.peek(Vote).phase for vote in votes(net, "c", "agree")] == ["junk"]


def test_restart_between_vote_and_send_repeats_the_same_vote():
    net = Net()
    net.crash("a")
    net["b"].replica.receive("a", propose(net, "a", 0, b"first"), net.now)
    net.run(1)
    net.restart("b")
    for value in (b"second", b"first"):
        net["b"].replica.receive("a", propose(net, "a", 0, value), net.now)
    before, to_second, again = votes(net, "b", "agree")
    assert to_second.peek(Vote).phase == "junk"
    assert again == before


def test_restarted_sender_repeats_its_proposal_and_not_its_newer_work():
    net = Net()
    net.submit("a", b"before")
    net.until(lambda: net.messages(m.Propose))
    net.restart("a")
    net.commit("a", b"after", within_ms=TIMEOUT)
    assert len({one for one in net.messages(m.Propose) if one.instance == 0}) == 1
    assert net["e"].ledger.applied == [b"before", b"after"]


def test_whole_group_losing_power_decides_the_same_value_again():
    net = Net()
    net.commit("c", b"kept")
    net.restart(*net.names)
    assert net["a"].ledger.applied == []
    net.commit("d", b"next")
    assert net["a"].ledger.applied == [b"kept", b"next"]
