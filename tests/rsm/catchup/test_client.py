import pytest
from msgspec.structs import replace

from bard.errors import BardError
from bard.rsm import messages as m
from bard.wire.codec import encode
from tests.rsm.net import HEARTBEAT, Net

WORK = [b"%d" % number for number in range(8)]


def left_behind(commands, **rules):
    net = Net(**rules)
    net.crash("e")
    net.commit("a", *commands)
    net.restart(*"abcd")  # so that no channel still holds what e missed
    net.sent.clear()
    return net


def test_node_a_little_behind_fetches_entries():
    net = left_behind(WORK)
    net.start("e")
    net.commit("e", b"back")
    assert net["e"].ledger.applied == [*WORK, b"back"]
    assert net.messages(m.Entries, target="e") and not net.messages(m.CheckpointPart)


def test_node_far_behind_gets_a_checkpoint_in_parts_and_restarts_from_it():
    large = [one * 50_000 for one in WORK]
    net = left_behind(large, checkpoint_interval=4)
    net.start("e")
    net.commit("e", b"back")
    assert len({part.offset for part in net.messages(m.CheckpointPart)}) > 1
    net["e"].sync()
    net.restart("e")
    assert net["e"].ledger.applied == [*large, b"back"]


def test_entry_whose_value_was_swapped_is_refused():
    net = left_behind(WORK)
    entry = net["a"].log.entries[0].entry
    net.start("e")
    net.inject("a", "e", m.Entries(m.Position(1, 0, 0), (replace(entry, value=b"swapped"),)))
    net.commit("e", b"back")
    assert net["e"].engine.rejected == {"a": 1}


def test_checkpoints_bound_the_journal():
    net = Net(checkpoint_interval=4)
    net.commit("a", *WORK)
    assert net["b"].log.height > 30
    assert 4 <= sum(key.startswith("entry/") for key in net["b"].disk) <= 8


def test_journal_with_a_hole_stops_the_node_and_says_what_to_do():
    net = Net()
    net.reach(4)
    del net["a"].disk[f"entry/{1:016}"]
    with pytest.raises(BardError, match="damaged at entry 2"):
        net.restart("a")


def fetched_and_fined(net):
    """Start e, and return the bytes of entries that it was sent, and what each peer paid it."""
    net.start("e")
    net.until(lambda: net["e"].replica.is_in_step())
    net.heal()
    net.run(3 * HEARTBEAT)
    fetched = sum(len(encode(one)) for one in net.messages(m.Entries, target="e"))
    books = net["e"].accounts.books.items()
    return fetched, {
        name: one.received + one.debt.weight
        for name, one in books
        if one.received or one.debt.weight
    }


@pytest.mark.parametrize("how", ["is silent", "claims nothing", "claims one entry"])
def test_peer_that_hides_its_height_pays_more_than_its_share_of_the_catch_up(how):
    net = left_behind([one * 20_000 for one in WORK])

    def hide(source, target, message):
        if (source, target) != ("b", "e"):
            return message
        if how == "is silent" or not isinstance(message, m.Status):
            return None
        return replace(message, position=m.Position(int(how == "claims one entry"), 0, 0))

    net.tamper = hide
    fetched, fines = fetched_and_fined(net)
    assert fetched > 160_000 and set(fines) == {"b"}
    assert fetched / 4 < fines["b"] < fetched


def test_catch_up_costs_no_prompt_peer_a_fine():
    fetched, fines = fetched_and_fined(left_behind([one * 20_000 for one in WORK]))
    assert fetched > 160_000 and not fines


def test_peer_that_the_log_shows_to_be_away_is_not_fined_for_a_share_of_the_catch_up():
    net = Net(8)
    net.crash("b", "e")
    net.commit("a", *(one * 20_000 for one in WORK))
    net.restart(*net.nodes)
    fetched, fines = fetched_and_fined(net)
    assert fetched > 160_000 and fines.get("b", 0) < 16_000


def test_peers_whose_links_come_up_late_pay_at_once_and_the_log_goes_on():
    net = left_behind([b"%d" % number * 30_000 for number in range(10, 70)])
    net.drop(lambda source, target, _: target == "e" and source != "a")
    net.start("e")
    net.until(lambda: net["e"].log.height >= net["b"].log.height)
    net.crash("a")
    net.heal()
    net.commit("e", b"back", within_ms=5 * HEARTBEAT)
    net.run(2 * HEARTBEAT)
    assert not any(map(net["e"].accounts.is_ignored, "bcd"))
    assert all(net["e"].accounts[name].received < 600_000 for name in "bcd")


def test_peer_that_went_away_during_the_missed_entries_is_not_fined():
    net = Net(8)
    net.crash("e")
    net.commit("a", *(one * 50_000 for one in WORK))
    net.crash("b")
    net.until(lambda: "b" in net.timeouts("a"))
    net.restart(*net.nodes)
    net.drop(lambda source, target, _: target == "e" and source != "a")
    net.start("e")
    net.until(lambda: "b" in net.timeouts("e"))
    net.heal()
    net.run(2 * HEARTBEAT)
    assert not net["e"].accounts.is_ignored("b")
