from bard.rsm import messages as m
from bard.rsm.records import Announcement
from bard.rsm.schedule import UNHEEDED_ROUNDS
from tests.rsm.net import HEARTBEAT, TIMEOUT, Net


def test_idle_group_runs_one_instance_per_heartbeat():
    net = Net()
    net.reach(1)
    net.run(10 * HEARTBEAT + HEARTBEAT // 2)
    assert set(net.heights().values()) == {11}


def test_announced_work_runs_instances_back_to_back_until_it_is_done():
    net = Net()
    net.reach(1)
    net.commit("e", b"one", b"two", within_ms=TIMEOUT)
    net.run(HEARTBEAT // 2)
    assert set(net.heights().values()) == {10}


def test_announcement_kept_from_the_sender_is_passed_on_to_it():
    net = Net()
    net.reach(1)
    net.drop(lambda source, to, message: (source, to, type(message)) == ("e", "b", m.Announce))
    net.commit("e", b"work", within_ms=TIMEOUT)
    assert net.timeouts("a") == []


def test_member_that_announces_work_and_brings_none_is_not_heeded_for_a_while():
    net = Net()
    net.reach(1)
    for serial in (0, 1):
        for peer in "abcd":
            net.inject("e", peer, m.Announce(net.signer("e").sign(Announcement(serial))))
        net.run(HEARTBEAT // 4)
        assert net["a"].log.height == 5
    assert net["a"].log.state.schedule.seats["e"].unheeded_until == UNHEEDED_ROUNDS


def test_absent_sender_costs_one_timeout_and_not_one_per_round():
    net = Net()
    net.crash("c")
    net.commit("a", *(b"%d" % number for number in range(15)))
    assert net.timeouts("a") == ["c"]


def test_sender_that_is_back_says_so_and_gets_its_turn_at_once():
    net = Net()
    net.crash("c")
    net.reach(6)
    net.start("c")
    net.until(lambda: net["a"].log.state.schedule.is_present("c"), within_ms=HEARTBEAT)
    assert net.timeouts("a") == ["c"]


def test_passing_over_never_leaves_the_log_to_one_member():
    net = Net()
    net.drop(lambda source, to, one: source != "a" and isinstance(one, m.Propose | m.Announce))
    net.reach(5)
    assert net.timeouts("a") == list("bcde")
    net.drop(lambda source, to, message: isinstance(message, m.Announce))
    net.reach(8)
    assert len({net["a"].log.entries[height].sender for height in (5, 6, 7)}) == 3
