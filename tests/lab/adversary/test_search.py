"""The search, on a made-up landscape and for a seeded minute on the real one."""

import json
import subprocess

import pytest
from msgspec.structs import replace

from bard.lab.adversary import search
from bard.lab.adversary.scenario import Edit, Misdeed, Tampering, kinds_for
from bard.lab.adversary.search import MARGIN, Search
from bard.lab.adversary.trial import HORIZON_S, Measured, Strategy, measure
from bard.lab.processes import BARD
from bard.lab.sim.incentives import ABSENT_OWNER, Payoff
from bard.storage.owner.storer_monitor import StorerMonitor


def search_of(monkeypatch, gain_of, trials, travelled=(("send", "Ack"),)):
    def measure(strategy, seed, horizon_s):
        service = int(2e9 * (1 + gain_of(strategy, horizon_s)))
        return Measured(strategy, Payoff(service=service), None, set(travelled))

    monkeypatch.setattr(search, "measure", measure)
    return list(Search(0, lambda work, runs: [work(*run) for run in runs]).run(trials))


def drops(strategy):
    return sum(isinstance(one, Tampering) and one.action == "drop" for one in strategy.moves)


def test_it_climbs_to_a_gain_that_no_fresh_strategy_has(monkeypatch):
    tried = search_of(monkeypatch, lambda strategy, _: drops(strategy) * MARGIN / 3.5, 200)
    assert len(tried) == 200
    assert {drops(one.measured.strategy) >= 4 for one in tried if one.pays} == {True}


def test_it_soon_leaves_out_each_message_and_answer_on_its_own(monkeypatch):
    duties = {(route, kind) for route in ("send", "answer") for kind in kinds_for(route, "drop")}
    tried = search_of(monkeypatch, lambda *_: 0, 2 * len(duties) + 8, duties)
    omissions = {(Tampering(route, "drop", kind),) for route, kind in duties}
    assert omissions <= {one.measured.strategy.moves for one in tried}


def test_it_leaves_out_the_messages_that_it_first_meets_in_later_trials(monkeypatch):
    duties = {("send", kind) for kind in kinds_for("send", "drop")}

    def measure(strategy, seed, horizon_s):
        travelled = duties if strategy.moves else {("send", "Ack")}
        return Measured(strategy, Payoff(service=10**9), None, travelled)

    monkeypatch.setattr(search, "measure", measure)
    tried = Search(0, lambda work, runs: [work(*run) for run in runs]).run(2 * len(duties) + 16)
    omissions = {(Tampering(route, "drop", kind),) for route, kind in duties}
    assert omissions <= {one.measured.strategy.moves for one in tried}


def test_junk_that_one_cheat_sent_another_is_no_duty_to_leave_out(monkeypatch):
    assert len(search_of(monkeypatch, lambda *_: 0, 16, [("answer", "NoneType")])) == 16


def test_a_gain_that_does_not_last_does_not_pay(monkeypatch):
    def gain_of(strategy, horizon_s):
        return drops(strategy) * (0.1 if horizon_s <= HORIZON_S else -0.1)

    tried = search_of(monkeypatch, gain_of, 40)
    assert any(drops(one.measured.strategy) for one in tried)
    assert not any(one.pays or one.gain > 0 for one in tried)


@pytest.mark.parametrize("true_gain", [0, 2 * MARGIN])
def test_a_close_result_is_judged_by_more_runs_than_chance_can_sway(monkeypatch, true_gain):
    def measure(strategy, seed, horizon_s):
        luck = 1.5 * MARGIN * (1, 1, 1, -1, 0, -1, -1)[seed % 7]
        gain = true_gain + luck if strategy.moves else 0
        return Measured(strategy, Payoff(service=int(2e9 * (1 + gain))), None, set())

    monkeypatch.setattr(search, "measure", measure)
    strategy = Strategy(ABSENT_OWNER, (Misdeed("switch off"),))
    searching = Search(0, lambda work, runs: [work(*run) for run in runs])
    assert searching.confirm(strategy).pays == bool(true_gain)


@pytest.mark.slow
def test_a_minute_of_trials_finds_nothing_that_pays():
    command = [*BARD, "lab", "incentives", "--search", "--trials=8", "--json"]
    result = subprocess.run(command, capture_output=True, text=True)
    rows = json.loads(result.stdout)
    assert not [row for row in rows if row["pays"] or row["broken"]]
    assert result.returncode == 0
    gains = [row["utility"] / row["obedient_utility"] for row in rows]
    assert len(rows) == 8
    assert gains == sorted(gains, reverse=True)
    assert any(
        row["deviation"] != "obey" and row["utility"] < row["obedient_utility"] for row in rows
    )


@pytest.mark.slow
def test_the_flaky_member_keeps_its_seat_while_the_log_is_slow():
    peers = ("node1", "node2", "node5", "node6", "node7")
    strategy = Strategy(ABSENT_OWNER, (Tampering("send", "drop", "Write", peers=peers),))
    assert measure(strategy, 0).broken is None


@pytest.mark.slow
def test_a_slow_storer_loses_and_so_does_one_that_refuses_one_owner():
    no_room = Tampering("propose", "alter", "Response", (Edit("Reply.body", "= NoRoom"),))
    refuse = Tampering("answer", "refuse", "Store", reason="full", peers=("node1",))
    obeying = measure(Strategy("alone"), 0).payoff.utility
    for moves in (
        (Tampering("answer", "delay", seconds=1.5),),
        (Tampering("answer", "delay", "Store", seconds=4.5),),
        (refuse, no_room),
        (replace(refuse, every=2), no_room),
    ):
        assert measure(Strategy("alone", moves), 0).payoff.utility < obeying, moves


@pytest.mark.slow
def test_disk_kept_free_pays_where_nobody_checks_but_not_at_the_cost_of_ones_own_backups(
    monkeypatch,
):
    async def nothing(*arguments):
        return None

    monkeypatch.setattr(StorerMonitor, "_challenge", nothing)

    def gain(arena, *moves):
        cheating, obeying = (measure(Strategy(arena, one), 0, 30).payoff for one in (moves, ()))
        return cheating.utility / obeying.utility - 1

    assert gain("alone", Misdeed("discard shards", peers=("node1", "node2"))) > MARGIN
    assert gain("pair", Misdeed("discard shards", peers=("node3", "node6"))) < -MARGIN


@pytest.mark.slow
def test_a_storer_that_answers_challenges_only_through_the_log_and_slowly_loses():
    refuse = Tampering("answer", "refuse", "Retrieve", reason="invalid")
    dawdle = Tampering("propose", "drop", "Batch", every=5)
    cheating, obeying = (measure(Strategy("alone", one), 1) for one in ((refuse, dawdle), ()))
    assert cheating.payoff.utility < obeying.payoff.utility
