from itertools import product

import pytest

from bard.lab.protocols.agreement import detectable
from bard.lab.protocols.agreement.utilities import Play, is_secure, parse_utility
from bard.wire.codec import encode
from tests.lab.protocols.lab import broken, run, study


def insecure(result):
    return {row["prefers"] for row in result["rows"] if not row["secure"]}


@pytest.mark.parametrize(("n", "strategies"), [(3, 3 * 3**2), (4, 4 * 3**3), (5, 4 * 6**3)])
def test_search_confirms_theorems_2_and_3_and_fails_if_a_split_is_preferred(n, strategies):
    result = study("majority", n=n)
    assert not broken(result) and result["figures"]["strategies"] == strategies
    assert insecure(result) == {"split,0,1", "split,1,0", "linear:2,0,3"}


def test_theorems_fail_without_an_honest_majority():
    assert broken(study("majority", n=4, f=2)) == {"theorem_2", "theorem_3"}


def test_rational_adversary_splits_the_vote_only_if_it_wants_to():
    assert broken(run("majority", inputs="11000", prefers="split,0,1")) == {"agreement"}
    for prefers, outcome in [("0,split,1", "0"), ("zeros", "0"), ("linear:0,2,1", "1")]:
        result = run("majority", inputs="11000", prefers=prefers)
        assert not broken(result) and result["figures"]["outcome"] == outcome


def test_a_tie_between_a_good_and_a_bad_strategy_is_not_security():
    plays = [Play((0, 0), True), Play((0, 1), False)]
    assert is_secure(plays, parse_utility("linear:2,0,1"))
    assert not is_secure(plays, parse_utility("linear:1,0,1"))


def test_broadcast_from_agreement_is_secure_against_the_same_adversaries():
    result = study("majority-broadcast", n=4)
    assert not broken(result) and insecure(result) == insecure(study("majority", n=4))
    assert broken(run("majority-broadcast", {"p1": "rational"}, n=3, prefers="split,0,1"))


@pytest.mark.parametrize(("n", "f"), [(3, 1), (4, 2)])
def test_detectable_broadcast_withstands_an_adversary_who_prefers_a_split(n, f):
    result = study("detectable", n=n, f=f)
    assert not broken(result)
    assert insecure(result) == {"1,0,split", "1,split,0", "split,1,0"}


def test_adversary_who_prefers_1_aborts_the_broadcast_of_a_0():
    result = run("detectable", inputs="0", prefers="1,0,split")
    assert result["figures"]["aborted"] and broken(result) == {"validity"}


def test_honest_players_abort_together_or_not_at_all_under_a_random_majority():
    aborted = set()
    for seed, corrupt in product(range(20), [("p1", "p2", "p3"), ("p3", "p4", "p5")]):
        result = run("detectable", dict.fromkeys(corrupt, "random"), n=5, seed=seed, inputs="1")
        assert not broken(result), seed
        aborted.add(result["figures"]["aborted"])
    assert aborted == {True, False}
    assert run("detectable", {}, inputs="0")["figures"]["honest_outputs"] == [0] * 4


def test_without_the_echo_a_corrupt_player_splits_the_honest_ones(monkeypatch):
    blank = encode(detectable.Keys((bytes(32),)))
    monkeypatch.setattr(detectable.Detectable, "_echo", lambda self: blank)
    assert "secure_if_split_preferred" in broken(study("detectable", n=3, f=1))
