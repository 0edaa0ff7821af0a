import json
import sys

import pytest
from click.testing import CliRunner

from bard.cli.lab_run import run as command
from bard.cli.main import bard
from bard.errors import BardError
from bard.lab.rounds import runner, tcp
from bard.lab.rounds.scenarios import SCENARIOS
from tests.lab.protocols.lab import broken, setup


def lab_run(line):
    return CliRunner().invoke(bard, ["lab", "run", *line.split()])


def document(line):
    result = lab_run(line + " --json")
    assert result.exit_code == 0, result.output
    return json.loads(result.stdout)


@pytest.mark.parametrize("scenario", SCENARIOS)
def test_every_scenario_runs_by_default_and_only_the_lazy_one_breaks(scenario):
    assert bool(broken(document(scenario))) == (scenario == "dolev-strong-lazy")
    text = lab_run(scenario).output
    assert all(heading in text for heading in ("Round ", "Costs", "Properties"))


@pytest.mark.parametrize(("scenario", "game"), SCENARIOS.items())
def test_help_names_every_scenario_fault_and_setting(scenario, game):
    for word in (scenario, *game.BYZANTINE, *game.SELFISH, *game.SETTINGS):
        assert word in command.help


@pytest.mark.parametrize(
    "line",
    [
        "just-trb -n 3 --fault p2=random --seed 4",
        "nbart-lazy -n 3 --set consumers=1 --fault p1=withhold --set bytes=65536",
        "register-cv -n 2 --set clients=2 --fault s2=sly",
        "detectable -n 3 --set inputs=0 --set prefers=1,0,split",
    ],
)
def test_processes_over_tcp_do_exactly_what_the_simulator_does(line):
    real, simulated = document(line + " --net tcp"), document(line)
    for cost in real["costs"].values():
        assert cost.pop("wire_bytes") > 0
    assert real == simulated | {"net": "tcp"}


def test_seed_decides_the_run():
    line = "dolev-strong --fault p1=random --fault p2=random --set instances=5 --seed "
    assert document(line + "1") == document(line + "1")
    assert document(line + "1")["trace"] != document(line + "2")["trace"]


def test_long_trace_is_shortened_unless_asked_for():
    short, full = lab_run("just-trb").output, lab_run("just-trb --full-trace").output
    assert "--full-trace" in short and "Round 60" in full and "Round 60" not in short


def test_study_prints_its_table():
    assert "split,0,1" in lab_run("majority --study -n 3").output


def test_process_that_dies_is_reported_and_not_waited_for(monkeypatch):
    monkeypatch.setattr(tcp, "_COMMAND", (sys.executable, "-c", "raise SystemExit('no memory')"))
    with pytest.raises(BardError, match=r"ended early \(no memory\)"):
        runner.run(setup("majority", n=2), "tcp")


@pytest.mark.parametrize(
    ("line", "advice"),
    [
        ("paxos", "Choose among dolev-strong"),
        ("majority -n 1", "--nodes 2 to 30"),
        ("just-trb -n 2", "Raise --nodes"),
        ("nbart-lazy -n 4 -f 2", "--f 0 to 1"),
        ("majority --fault p9=silent", "p4 and p5"),
        ("majority --fault p1", "as in --fault p2=silent"),
        ("majority --fault p1=silent --fault p1=random", "twice"),
        ("nbart-lazy --fault c1=withhold", "skim"),
        ("majority -n 2 --fault p1=silent --fault p2=silent", "Leave one out"),
        ("majority --set inputs=10", "Give bits"),
        ("majority --set prefers=linear:1,nan,2", "Write an order"),
        ("register --set check=1", "Choose among clients"),
        ("register-cv --set check=nan", "from 0 to 1"),
        ("register --set clients=2.5", "whole number"),
        ("majority --study -n 9", "Lower --nodes"),
        ("majority --study --net tcp", "Leave out"),
        ("nbart-lazy -n 20 --net tcp", "--net sim"),
    ],
)
def test_wrong_options_are_explained(line, advice):
    result = lab_run(line)
    assert result.exit_code == 2 and advice in result.output
