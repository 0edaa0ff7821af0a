from datetime import datetime

import pytest

from bard.archive.maintenance.retention import Policy, Span, apply_policy
from bard.archive.records import Ref, Snapshot, Source, Totals

DAY = 86_400
NOW = int(datetime(2025, 3, 12, 12).timestamp())  # a Wednesday


def kept(policy, days_ago, incomplete=(), paths=None, now=NOW):
    snapshots = [
        Snapshot(
            id=f"{number:032x}",
            sequence=number,
            time=(int(NOW - days * DAY), 0),
            host=b"host",
            sources=(Source(b"", paths[number] if paths else b"/a", False),),
            tags=(f"tag{number}",),
            root=(),
            gaps=(Ref(bytes(32), 1),) * (number in incomplete),
            totals=Totals(),
        )
        for number, days in enumerate(days_ago)
    ]
    return [one.snapshot.sequence for one in apply_policy(snapshots, policy, now) if one.reasons]


@pytest.mark.parametrize(
    ("policy", "expected"),
    [
        (Policy(last=2), [5, 6]),
        (Policy(periods={"hourly": 2}), [5, 6]),
        (Policy(periods={"daily": 3}), [3, 4, 6]),
        (Policy(periods={"weekly": 2}), [3, 6]),
        (Policy(periods={"monthly": 3}), [1, 2, 6]),
        (Policy(periods={"yearly": 9}), [0, 6]),
        (Policy(within=Span(days=2)), [4, 5, 6]),
        (Policy(last=1, tags=["tag2"]), [2, 6]),
    ],
)
def test_each_rule_keeps_what_it_says(policy, expected):
    assert kept(policy, [400, 60, 30, 4, 1, 0.1, 0]) == expected


def test_the_last_complete_snapshot_outlives_a_run_of_incomplete_ones():
    assert kept(Policy(last=2), [5, 4, 3, 2, 1], incomplete={2, 3, 4}) == [1, 3, 4]


def test_other_paths_are_judged_apart_unless_told_otherwise():
    paths = [b"/a", b"/b", b"/a"]
    assert kept(Policy(last=1), [3, 2, 1], paths=paths) == [1, 2]
    assert kept(Policy(last=1, group_by=()), [3, 2, 1], paths=paths) == [2]


@pytest.mark.parametrize(
    "policy", [Policy(last=2), Policy(periods={"daily": 2}), Policy(within=Span(days=1))]
)
def test_a_snapshot_from_ten_years_ahead_ages_by_its_sequence(policy):
    assert kept(policy, [-3650, 9, 1, 0]) == [2, 3]


@pytest.mark.parametrize("wrong", [-3650, 20_000])
def test_a_wrong_clock_at_the_latest_backup_expires_no_other(wrong):
    for now in (NOW, NOW - wrong * DAY) if wrong > 0 else (NOW,):
        assert kept(Policy(within=Span(days=5)), [3, 2, 1, wrong], now=now) == [0, 1, 2, 3]
        assert kept(Policy(periods={"daily": 4}), [3, 2, 1, wrong], now=now) == [0, 1, 2, 3]


@pytest.mark.parametrize("wrong", [-3650, 3650])
def test_a_run_of_misdated_snapshots_takes_no_place_from_the_others(wrong):
    days_ago = [9, 3, 2, wrong + 2, wrong + 1, wrong, 0]
    assert kept(Policy(periods={"daily": 3}), days_ago) == [1, 2, 3, 4, 5, 6]
    assert kept(Policy(within=Span(days=5)), days_ago) == [1, 2, 3, 4, 5, 6]


def test_months_and_years_are_those_of_the_calendar():
    assert kept(Policy(within=Span(months=1)), [28.5, 27.5, 0]) == [1, 2]  # over February
    assert kept(Policy(within=Span(months=24)), [731.5, 730.5, 0]) == [1, 2]  # over a leap day
    assert kept(Policy(within=Span(months=10**10)), [9000, 0]) == [0, 1]


def test_no_rule_empties_a_source_that_has_only_incomplete_snapshots():
    paths = [b"/a", b"/b", b"/b"]
    assert kept(Policy(tags=["tag0"]), [3, 2, 1], incomplete={1, 2}, paths=paths) == [0, 2]


def test_a_pause_in_backups_expires_nothing():
    assert kept(Policy(within=Span(days=5)), [110, 102, 100]) == [1, 2]
