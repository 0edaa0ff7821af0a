from collections import Counter
from itertools import product

import pytest
from msgspec.structs import replace

from bard.errors import Malformed
from bard.lab.protocols.nbart.players import Certified, Consumed, Produced
from bard.lab.protocols.nbart.properties import check_transfer
from bard.lab.rounds.game import numbered
from bard.lab.rounds.scenarios import build
from bard.rsm.catchup.nbart import Evidence, Intake, Plan, Summary
from bard.wire.codec import digest
from tests.lab.protocols.lab import broken, run, setup, study

both = pytest.mark.parametrize("scenario", ["nbart-eager", "nbart-lazy"])


@both
@pytest.mark.parametrize(("producers", "consumers"), [(3, 3), (5, 5), (5, 3), (4, 6), (3, 1)])
def test_all_seven_properties_hold_over_random_coalitions(scenario, producers, consumers):
    result = study(scenario, n=producers, consumers=consumers, trials=25, bytes=64)
    assert not broken(result) and len(result["properties"]) >= 7


@both
def test_a_majority_of_corrupt_producers_breaks_validity(scenario):
    result = run(scenario, {"p1": "corrupt", "p2": "corrupt"}, n=3)
    assert result["past_fault_bound"] and "validity" in broken(result)


@pytest.mark.parametrize(("n", "f"), [(3, 1), (7, 2), (7, 3)])
def test_value_is_sent_n_times_f_plus_1_eagerly_and_n_times_lazily(n, f):
    for scenario, copies in (("nbart-eager", n * (f + 1)), ("nbart-lazy", n)):
        result = run(scenario, n=n, f=f, bytes=60_000)
        size = sum(result["costs"][name]["bytes"] for name in numbered("p", n))
        assert result["figures"]["values_sent"] == size // 60_000 == copies


def test_greedy_consumer_gets_the_value_at_most_f_plus_1_times():
    assert run("nbart-lazy", {"c1": "greedy"})["figures"]["values_sent"] == 4 + 3


@both
@pytest.mark.parametrize(("name", "fault"), [("p1", "idle"), ("c1", "skim"), ("c1", "no-confirm")])
def test_shirker_is_not_certified_and_loses_by_it(scenario, name, fault):
    result = run(scenario, {name: fault})
    (shirker,) = result["deviations"]
    assert name not in result["figures"]["certified"] and not broken(result)
    assert shirker["utility"] < shirker["obedient_utility"]


@pytest.mark.parametrize(
    ("scenario", "fault"), [("nbart-eager", "skimp"), ("nbart-lazy", "withhold")]
)
def test_producer_that_fails_one_consumer_is_caught_only_if_f_others_do_not_vouch(scenario, fault):
    assert "p1" in run(scenario, {"p1": fault})["figures"]["certified"]
    worst = run(scenario, {"p1": fault, "c4": "silent", "c5": "silent"})
    assert "p1" not in worst["figures"]["certified"] and not broken(worst)


def test_eager_producer_that_withholds_the_value_is_not_certified():
    assert "p1" not in run("nbart-eager", {"p1": "withhold"})["figures"]["certified"]


def test_load_is_balanced_in_each_attempt_and_in_total_for_any_sizes():
    for sizes in product(range(1, 13), repeat=2):
        plan = Plan(b"", numbered("p", sizes[0]), numbered("c", sizes[1]), 0, 0)
        orders = [plan.order(name) for name in plan.consumers]
        assert all(sorted(order) == sorted(plan.producers) for order in orders)
        total = Counter()
        for attempt in zip(*orders, strict=True):
            total.update(attempt)
            for load in (Counter(attempt), total):
                counts = [load[name] for name in plan.producers]
                assert max(counts) - min(counts) <= 1, sizes


def test_observer_counts_only_real_pledges_for_this_transfer():
    game = build(setup("nbart-lazy", n=3, consumers=1))
    intake, value_hash = Intake(game.plan), digest(b"value")
    with pytest.raises(Malformed):
        intake.hear(game.verifier, "p1", game.signer("p1").sign(Summary(b"other", value_hash)))
    for name in game.plan.producers:
        intake.hear(game.verifier, name, game.signer(name).sign(Summary(game.group, value_hash)))
    real = intake.confirmation(value_hash)
    first, second, third = real.pledges

    def certified(*pledges):
        evidence = Evidence(game.plan)
        evidence.add(game.verifier, "c1", game.signer("c1").sign(replace(real, pledges=pledges)))
        produced = list(filter(evidence.has_produced, game.plan.producers))
        return produced, evidence.has_acknowledged("c1")

    assert certified(first, second, replace(third, signature=bytes(64))) == (["p1", "p2"], True)
    assert certified(first, first, replace(first, producer="p2")) == ([], False)


@pytest.mark.parametrize(
    ("consumed", "certified", "failing"),
    [
        ([["x"], ["x"]], Certified(2, ["p"], ["c", "d"]), {"validity"}),
        ([["v", "v"], ["v"]], Certified(2, ["p"], ["c", "d"]), {"integrity"}),
        ([["v"], ["x"]], Certified(2, ["p"], ["c", "d"]), {"validity", "agreement"}),
        ([["v"], []], Certified(2, ["p"], ["c", "d"]), {"termination"}),
        ([["v"], ["v"]], Certified(2, [], ["c", "d"]), {"producer_certification"}),
        ([["v"], ["v"]], Certified(2, ["p"], ["c"]), {"consumer_certification"}),
        ([["v"], ["v"]], None, {"evidence", "producer_certification", "consumer_certification"}),
    ],
)
def test_each_transfer_check_can_fail(consumed, certified, failing):
    consumers = dict(zip("cd", map(Consumed, consumed), strict=True))
    checks = check_transfer({"p": Produced("v")}, consumers, certified)
    assert broken({"properties": checks}) == failing
