from fractions import Fraction

import pytest
from msgspec.structs import replace

from bard.errors import Malformed
from bard.lab.protocols.primer import just_trb
from bard.lab.protocols.primer.chains import Broadcast, Chain
from bard.lab.protocols.primer.just_trb import cost_of_friendship, penance_cost, value_bytes
from bard.lab.protocols.primer.properties import check_instance
from bard.lab.rounds.scenarios import build
from tests.lab.protocols.lab import broken, run, setup, study


def delivered(result, *names):
    return [result["outputs"][name]["delivered"][0][1] for name in names]


def test_one_lazy_player_saves_messages_and_breaks_nothing():
    result = run("dolev-strong", {"p3": "lazy"}, n=7, instances=7)
    (lazy,) = result["deviations"]
    assert not broken(result)
    assert (lazy["messages"], lazy["obedient_messages"]) == (3 + 6 * 2, 6 + 6 * 5)
    assert lazy["utility"] > lazy["obedient_utility"]


def test_random_coalitions_break_the_broadcast_only_when_all_are_lazy():
    result = study("dolev-strong", trials=40)
    none, one, every = result["rows"]
    assert none["broken"] == one["broken"] == 0 < every["broken"]
    assert one["messages_of_one"] < none["messages_of_one"] and not broken(result)


@pytest.mark.parametrize(("n", "f"), [(5, 2), (7, 3)])
def test_all_lazy_breaks_agreement_as_in_theorem_3(n, f):
    result = run("dolev-strong-lazy", n=n, f=f)
    assert delivered(result, "p1", f"p{f + 2}", f"p{n}") == ["value 1", "value 1", None]
    assert "agreement" in broken(result) and not result["past_fault_bound"]
    silent = {name: fault for name, fault in result["faults"].items() if fault == "silent"}
    assert not broken(run("dolev-strong", silent, n=n, f=f))


def test_equivocating_leader_is_found_faulty_unless_f_is_too_small():
    result = run("dolev-strong", {"p1": "equivocate"})
    assert delivered(result, "p2", "p3", "p4", "p5") == [None] * 4
    assert broken(run("dolev-strong", {"p1": "equivocate"}, f=0)) == {"agreement"}


def test_coalition_larger_than_f_can_show_a_value_too_late():
    faults = dict.fromkeys(["p1", "p2"], "random")
    results = [run("dolev-strong", faults, f=1, seed=seed) for seed in range(30)]
    assert any("agreement" in broken(one) for one in results)


def test_chain_must_be_whole_timely_and_from_its_last_signer():
    game = build(setup("dolev-strong"))
    p1, p2, p3 = map(game.signer, ["p1", "p2", "p3"])
    view, first = Broadcast(game.rotation, p3, 0), Chain(0, "v").signed_by(p1)
    view.check(2, "p2", first.signed_by(p2))
    for step, sender, chain in [
        (3, "p2", first.signed_by(p2)),
        (2, "p4", first.signed_by(p2)),
        (2, "p1", first.signed_by(p1)),
        (2, "p2", replace(first, value="w").signed_by(p2)),
        (1, "p2", Chain(0, "v").signed_by(p2)),
        (1, "p1", Chain(5, "v").signed_by(p1)),
    ]:
        with pytest.raises(Malformed):
            view.check(step, sender, chain)


@pytest.mark.parametrize(
    ("outputs", "failing"),
    [
        ({"leader": [None], "b": [None]}, "validity"),
        ({"a": ["never signed"]}, "integrity"),
        ({"a": ["v", "v"]}, "integrity"),
        ({"a": ["v"], "b": [None]}, "agreement"),
        ({"a": ["v"], "b": []}, "termination"),
    ],
)
def test_each_broadcast_check_can_fail(outputs, failing):
    assert broken({"properties": check_instance(outputs, "leader", ["v"])}) == {failing}


@pytest.mark.parametrize("n", [5, 7, 10])
def test_penance_solves_the_papers_recurrence(n):
    kappa = Fraction(0)
    for t in range(1, n - 1):
        kappa = ((n - t) * (t - 1) * kappa + 2 * n * value_bytes(2)) / (t * (n - t - 1))
        assert penance_cost(n, 2, t) == kappa


@pytest.mark.parametrize(("n", "f", "enemies"), [(5, 2, 0), (4, 1, 1), (5, 2, 2), (7, 3, 3)])
def test_measured_bytes_are_the_cost_of_friendship(n, f, enemies):
    result = run("just-trb", {f"p{n - one}": "silent" for one in range(enemies)}, n=n, f=f)
    assert not broken(result) and len(result["rows"]) == n - enemies
    for row in result["rows"]:
        assert (row["friends"], row["enemies"], row["steady"]) == (n - 1 - enemies, enemies, True)
        assert row["bytes"] == cost_of_friendship(n, f, n - 1 - enemies, enemies)


def test_no_deviation_from_just_trb_pays_in_the_steady_state():
    result = study("just-trb")
    utility = {(row["spiteful"], row["deviation"]): row["utility"] for row in result["rows"]}
    assert not broken(result)
    for spiteful in (0, 2):
        assert utility[spiteful, "lazy"] < utility[spiteful, "obedient"]
        assert utility[spiteful, "keep-one"] == utility[spiteful, "obedient"]


def test_without_penance_dropping_friends_pays_and_the_cost_is_off(monkeypatch):
    monkeypatch.setattr(just_trb.JustTrb, "_penance_bytes", lambda self, enemies: 0)
    monkeypatch.setattr(just_trb.JustTrb, "_complaint", lambda self, friend: "")
    assert broken(study("just-trb")) == {"no_deviation_pays", "cost_matches"}


def test_obedient_players_stay_friends_whatever_a_coalition_does():
    faults = {"p1": "random", "p4": "random"}
    for seed in range(15):
        assert not broken(run("just-trb", faults, seed=seed, instances=10)), seed
