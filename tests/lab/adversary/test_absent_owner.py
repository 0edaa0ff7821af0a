"""The adversary and the search reach mending, and their checks of it can fail."""

import pytest
from msgspec.structs import replace

from bard.lab.adversary.absent_owner import MENDING_KINDS
from bard.lab.adversary.draw import draw_scenario
from bard.lab.adversary.run import play
from bard.lab.adversary.scenario import Mishap, Scenario, Setting, Tampering
from bard.lab.adversary.trial import Strategy, measure
from bard.lab.sim.incentives import ABSENT_OWNER
from bard.storage.mender import patcher

ABSENCE = Mishap("lose_an_owner_and_a_holder", 14)


def attack(*moves):
    return play(Scenario(0, Setting(attack_s=30), ("node3",), (*moves, ABSENCE)))


def test_some_seeds_tamper_with_each_kind_while_an_owner_is_away():
    drawn = [draw_scenario(seed) for seed in range(300)]
    absent = [one for one in drawn if ABSENCE.luck in {mishap.luck for mishap in one.mishaps}]
    kinds = {getattr(move, "kind", "") for one in absent for move in one.moves}
    assert kinds >= set(MENDING_KINDS)


@pytest.mark.slow
def test_a_cheat_meets_every_kind_and_the_kit_reads_patches():
    delays = [Tampering("answer", "delay", kind, seconds=0.1) for kind in MENDING_KINDS]
    outcome = attack(*delays, Tampering("answer", "refuse", "AskMarks", reason="busy"))
    assert outcome.broken is None
    assert {kind for _, kind, _ in outcome.reach.actions} == set(MENDING_KINDS)
    assert any("kit reads" in line for line in outcome.trace)


@pytest.mark.slow
def test_a_false_patch_is_caught(monkeypatch):
    def make_falsely(*arguments):
        made = make_patch(*arguments)
        return made and made._replace(patch=replace(made.patch, roots=made.patch.roots[::-1]))

    make_patch = patcher.make_patch
    monkeypatch.setattr(patcher, "make_patch", make_falsely)
    assert "keeps a false patch" in attack().broken


@pytest.mark.slow
def test_in_the_search_a_member_that_fetches_nothing_loses():
    moves = (Tampering("call", "drop", "AskPatched"),)
    shirking, obeying = (measure(Strategy(ABSENT_OWNER, one), 0, 70) for one in (moves, ()))
    assert shirking.strategy.moves and shirking.payoff.utility < obeying.payoff.utility
    assert {("answer", kind) for kind in MENDING_KINDS} <= shirking.travelled | obeying.travelled
