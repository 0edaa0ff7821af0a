import pytest
from msgspec.structs import replace

from bard.rsm import messages as m
from bard.rsm.records import Batch, Equivocation, Proposal, Verdict
from bard.wire.codec import digest, encode
from tests.rsm.net import HEARTBEAT, TIMEOUT, Net


def accuse(net, accuser, first, second):
    replica = net[accuser].replica
    honest = replica.make_batch
    proofs = (Equivocation(first, second),)
    replica.make_batch = lambda *times: replace(honest(*times), equivocations=proofs)
    net.commit(accuser, b"accusation")


@pytest.mark.parametrize("deceived", ["b", "bc"])
def test_sender_that_signs_two_values_is_evicted_on_a_proof_anyone_can_check(deceived):
    net = Net()
    net.reach(5)

    def equivocate(source, target, message):
        if source == "a" and target in deceived and isinstance(message, m.Propose):
            value = encode(Batch(0, 0, (b"other",)))
            proposal = net.signer("a").sign(Proposal(message.instance, digest(value)))
            return m.Propose(message.instance, proposal, value)
        return message

    net.tamper = equivocate
    net.until(lambda: "a" in net["e"].log.verdicts)
    verdict = net["d"].log.chain.open(net["e"].log.verdicts["a"], Verdict)
    assert (verdict.accused, verdict.kind) == ("a", "equivocation")
    assert net["e"].log.state.roster.seated() == list("bcde")


def test_proposals_of_two_instances_convict_nobody():
    net = Net()
    net.reach(11)
    first, second = (one.proposal for one in net.messages(m.Propose, "a", "b")[-2:])
    accuse(net, "e", first, second)
    assert not net.verdicts()


def test_key_that_lost_its_seat_cannot_get_its_successor_convicted():
    net = Net()
    net.commit("b", b"take-over a")
    net.reach(6)
    stolen = net.signer("a", identity=0)
    accuse(net, "e", *(stolen.sign(Proposal(100, digest(value))) for value in (b"1", b"2")))
    assert not net.verdicts()


def test_node_that_lost_its_journal_does_not_propose_twice():
    net = Net()
    net.reach(5)
    net.until(lambda: any(one.instance == 5 for one in net.messages(m.Propose)))
    net.crash("a")
    net.disks["a"] = {}
    net.start("a")
    net.commit("a", b"after", within_ms=30 * HEARTBEAT)
    assert len({one for one in net.messages(m.Propose) if one.instance == 5}) == 1
    assert not net.verdicts()


def test_node_that_lost_its_journal_is_not_misled_by_old_messages():
    net = Net()
    net.reach(5)
    net.crash("a")
    net.disks["a"] = {}
    net.isolate("a")
    net.run(TIMEOUT)
    net.start("a")
    for peer in "bcd":
        net["a"].replica.receive(peer, m.Status(m.Position(0, 0, 0), resend=False), net.now)
    net.run(TIMEOUT)
    assert not net["a"].replica.is_in_step()


def test_member_that_starts_last_in_a_new_group_is_not_timed_out():
    net = Net()
    net.crash("b")
    net.reach(1)
    net.start("b")
    net.commit("c", b"work")
    assert net.timeouts("a") == []
