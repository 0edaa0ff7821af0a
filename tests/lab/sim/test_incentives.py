"""The closest calls and the controls. `bard lab incentives` runs every deviation."""

import subprocess
import sys
from pathlib import Path

import pytest

from bard.lab.sim.incentives import CONTROLS, DEVIATIONS, Trial, measure


@pytest.fixture(scope="module")
def obedient():
    return measure(Trial(None))


@pytest.mark.slow
def test_no_selfish_strategy_beats_obedience(obedient):
    assert obedient.utility > 0
    for deviation in ("skip-votes", "skip-vows", "force-slow-path", *CONTROLS.values()):
        if DEVIATIONS[deviation].setting not in ("", "unaudited"):
            continue
        assert measure(Trial(deviation)).utility < obedient.utility, deviation


@pytest.mark.slow
@pytest.mark.parametrize("spiteful", [False, True])
def test_skipping_the_logs_work_loses(spiteful):
    obeying = measure(Trial(None, spiteful, setting="unaudited"))
    for deviation in ("skip-votes", "skip-relays"):
        trial = Trial(deviation, spiteful, setting=DEVIATIONS[deviation].setting)
        assert trial.setting == "unaudited"
        assert measure(trial).utility < obeying.utility, deviation


@pytest.mark.slow
@pytest.mark.parametrize("deviation", ["skip-catch-up", "decline-challenges", "hurry-the-log"])
def test_a_cheat_that_thinks_loses_too(obedient, deviation):
    setting = DEVIATIONS[deviation].setting
    obeying = measure(Trial(None, setting=setting)) if setting else obedient
    assert measure(Trial(deviation, setting=setting)).utility < obeying.utility


@pytest.mark.slow
def test_stalling_the_log_does_not_pay_even_when_spite_makes_it_dear():
    late, timely = (measure(Trial(one, spiteful=True)) for one in ("time-out-late", None))
    assert late.utility < timely.utility


@pytest.mark.slow
@pytest.mark.parametrize(("defence", "deviation"), CONTROLS.items())
def test_without_its_defence_a_deviation_pays(defence, deviation):
    trial = Trial(deviation, without=defence, setting=DEVIATIONS[deviation].setting)
    deviating, obeying = (measure(trial._replace(deviation=one)) for one in (deviation, None))
    assert deviating.utility > obeying.utility


def test_another_service_runs_on_the_log_and_the_witness_alone():
    example = Path(__file__).parents[3] / "examples/notice_board.py"
    command = [sys.executable, "-X", "importtime", example]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "barn: the roof is mended" in result.stdout
    assert "cellar answers attic: all is well" in result.stdout
    assert "den is evicted" in result.stdout
    assert "bard.witness" in result.stderr
    assert "bard.storage" not in result.stderr
