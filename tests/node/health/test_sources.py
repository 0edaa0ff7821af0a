"""Each source is judged apart."""

from types import SimpleNamespace

import pytest

from bard.node.health.sources import Limits, judge_sources
from bard.node.health.summaries import Summary

DAY_MS = 86_400_000
NOW_MS = 1000 * DAY_MS


def snapshot(paths, days_ago=0, gaps=0, host="attic", tags=()):
    origins = [f"/home/{one}" for one in paths]
    return Summary("id", NOW_MS - days_ago * DAY_MS, host, list(paths), origins, tags, 1, 1, gaps)


def states(*snapshots, max_age_ms=None, schedules=None, finished=()):
    judged = judge_sources(snapshots, Limits(max_age_ms, schedules or {}, finished), NOW_MS)
    assert all(
        bool(one.reason) == (one.status.state in ("overdue", "incomplete")) for one in judged
    )
    return [(one.status.host, "".join(one.status.paths), one.status.state) for one in judged]


def test_a_fresh_folder_or_host_hides_no_other():
    snapshots = snapshot("a", 3), snapshot("b", 3, host="barn"), snapshot("b")
    assert states(*snapshots, max_age_ms=2 * DAY_MS) == [
        ("attic", "a", "overdue"),
        ("attic", "b", "ok"),
        ("barn", "b", "overdue"),
    ]
    assert {state for *_, state in states(*snapshots)} == {"ok"}
    assert states(snapshot("a", 15)) == [("attic", "a", "overdue")]


def test_an_incomplete_snapshot_counts_until_a_complete_one_follows():
    history = [snapshot("ab", 1), snapshot("a", gaps=1)]  # b was missing
    assert states(*history) == [("attic", "a", "incomplete"), ("attic", "ab", "ok")]
    assert states(*history, snapshot("ab")) == [("attic", "ab", "ok")]
    assert states(snapshot("a", 1), snapshot("a", gaps=1), snapshot("b"))[0][2] == "incomplete"


def test_a_path_that_was_dropped_from_a_backup_goes_overdue():
    assert states(snapshot("ab", 20), snapshot("a"))[1] == ("attic", "ab", "overdue")


def test_a_date_in_the_future_is_not_fresh():
    assert states(snapshot("a", 20), snapshot("a", -3650)) == [("attic", "a", "overdue")]
    assert states(snapshot("a", -3650)) == [("attic", "a", "overdue")]


def test_a_scheduled_source_goes_by_its_schedule():
    hourly = {"s": SimpleNamespace(tag="schedule:s", every_ms=3_600_000)}
    scheduled = snapshot("a", 1, tags=["schedule:s"])
    assert [one[2] for one in states(scheduled, snapshot("b", 1), schedules=hourly)] == [
        "overdue",
        "ok",
    ]
    assert states(scheduled)[0][2] == "ok"


@pytest.mark.parametrize("name", ["attic", "a", "/home/a/"])
def test_a_finished_source_is_never_overdue(name):
    assert states(snapshot("a", 99), finished=[name]) == [("attic", "a", "finished")]
