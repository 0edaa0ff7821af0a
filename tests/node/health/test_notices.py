"""One notice for each change that lasts."""

from contextlib import closing

import pytest

from bard.node.disk import SqliteDatabase
from bard.node.health.conditions import Condition
from bard.node.health.notices import Notices, Timing


@pytest.fixture
def told():
    """`told(*spells)` plays spells of (verdict, seconds, conditions), and returns the notices."""
    with closing(SqliteDatabase(":memory:")) as database:
        clock = iter(range(0, 10**9, 1000))

        def play(*spells):
            notices, sent = Notices(database), []  # as after a restart
            for verdict, seconds, *conditions in spells:
                for _, ms in zip(range(seconds), clock, strict=False):
                    timing = Timing(5000, 20_000, 1_000_000)
                    sent.append(notices.step((verdict, "Why."), dict(*conditions), timing, ms, ms))
            return [one.body for one in sent if one]

        yield play


def test_what_lies_on_the_way_down_and_up_is_not_told(told):
    down = [("empty", 9), ("safe", 9), ("at-risk", 9), ("unavailable", 60)]
    assert told(*down) == ["Verdict: unavailable. Why."]
    assert told(("safe", 2), ("unavailable", 60)) == []
    assert told(("at-risk", 60), ("safe", 60)) == ["Verdict: safe. Why."]


def test_a_lasting_risk_and_vanished_backups_are_told(told):
    assert len(told(("safe", 1), ("at-risk", 30), ("lost", 9), ("empty", 9))) == 3


def test_a_reminder_repeats_what_is_wrong_and_no_eviction(told):
    wrong = {"seat": Condition("Seat.", "Mended."), "evicted": Condition("Evicted.")}
    assert told(("safe", 2100, wrong)) == ["Evicted.\nSeat.", "Seat.", "Seat."]
    assert told(("safe", 2000)) == ["Mended."]
    assert told(("lost", 1100)) == ["Verdict: lost. Why."] * 2


def test_a_brief_condition_is_not_told(told):
    wrong = {"seat": Condition("Seat.", "Mended.")}
    assert told(*[("safe", 3, wrong), ("safe", 3)] * 5) == []
