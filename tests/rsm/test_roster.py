from bard.rsm import messages as m
from bard.rsm.records import Vote
from tests.rsm.net import HEARTBEAT, TIMEOUT, Net


def signers(net, height):
    return {name for name, *_ in net["a"].log.entries[height].entry.certificate.signatures}


def test_change_is_certified_by_the_next_instance_and_governs_from_the_one_after():
    net = Net()
    net.commit("a", b"admit f")
    log = net["a"].log
    assert (log.height, log.state.roster.epoch, log.chain.latest.epoch) == (1, 0, 0)
    net.reach(2)
    assert (log.state.roster.seated(), log.chain.latest.epoch) == (list("abcdef"), 1)
    assert log.chain.handovers[0].certificate.instance == 1
    net.reach(3)
    assert (len(signers(net, 1)), len(signers(net, 2))) == (3, 4)


def test_new_member_follows_the_handovers_from_the_charter_and_takes_part():
    net = Net(checkpoint_interval=4)
    net.commit("a", b"admit f", b"evict e", b"one", b"two", b"three")
    net.start("f")
    net.commit("f", b"hello")
    assert net.messages(m.CheckpointPart, target="f")
    assert net["f"].log.chain.rosters == net["a"].log.chain.rosters
    assert "e" in net["f"].log.verdicts


def test_evicted_member_follows_the_log_without_a_vote_and_may_be_readmitted():
    net = Net()
    net.commit("e", b"one", b"two", b"three")
    net.commit("a", b"evict e")
    net.reach(net["a"].log.height + 2)
    net.sent.clear()
    net.commit("b", b"while away")
    assert not net.messages(m.InstanceMessage, source="e")
    assert net["a"].log.state.roster.rules.f == 1

    net.commit("a", b"admit e")
    net.until(lambda: net["e"].log.state.roster.is_seated("e"))
    net.run(TIMEOUT)
    net.commit("e", b"back", b"again", within_ms=HEARTBEAT // 2)
    net.run(TIMEOUT)
    net.commit("e", b"announced", within_ms=TIMEOUT)
    assert net.timeouts("a") == []


def test_new_identity_casts_no_vote_until_its_takeover_is_in_the_log():
    net = Net()
    net.commit("e", b"old")
    net.crash("e")
    net.disks["e"] = {}
    net.sent.clear()
    net.start("e", identity=1)
    net.commit("b", b"one", b"two", b"three")
    assert not net.messages(m.Ack | m.SetTurn | m.Propose, source="e")

    net.commit("a", b"take-over e")
    net.commit("e", b"new")
    net.crash("d")
    net.commit("a", b"needs the vote of e")
    votes = [ack.vote for ack in net.messages(m.Ack, source="e")]
    assert {vote.identity for vote in votes} == {1}
    assert "write" in {vote.peek(Vote).phase for vote in votes}


def test_new_identity_on_the_old_journal_does_not_resume_the_old_proposal():
    net = Net()
    net.until(lambda: net.messages(m.Propose))
    net.crash("a")
    net.sent.clear()
    net.start("a", identity=1)
    net.reach(2)
    assert not net.messages(m.Propose, source="a")
