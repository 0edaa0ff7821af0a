"""What stops a rule of `forget` from dropping the last good copy."""

import shutil
import time
from pathlib import Path
from types import SimpleNamespace

import pytest

from bard.archive.maintenance.hollow import lost_most
from bard.archive.records import Totals
from bard.client.node_client import NodeClient
from bard.home.status import LogStatus

DAY = 86_400
TODAY = 1_750_000_000
AHEAD = TODAY + 5 * 365 * DAY


def backup(bard, *flags, code=0):
    return bard("backup", "photos", *flags, "--json", code=code).json["id"]


def ids(bard):
    return [one["id"] for one in bard("snapshots", "--json").json]


@pytest.fixture
def disk(store):
    Path("photos/disk").mkdir()
    for number in range(20):
        Path(f"photos/disk/{number}").touch()
    return Path("photos/disk")


@pytest.mark.parametrize("rule", ["--keep-last 1", "--keep-yearly 1", "-l 1 --group-by tags"])
def test_the_snapshot_before_a_hollow_one_goes_only_by_force(bard, disk, clock, rule):
    clock(TODAY)
    backup(bard)
    good = backup(bard)
    shutil.rmtree(disk)
    hollow = bard("backup", "photos", "--json")
    assert hollow.json["hollow"] and good[:8] in hollow.err
    assert [one["hollow"] for one in bard("snapshots", "--json").json] == [False, False, True]
    assert "hollow" in bard("snapshots").out
    for _ in range(2):
        latest = backup(bard)
        assert "--force" in bard("forget", *rule.split()).err
        assert ids(bard) == [good, latest]
    bard("forget", *rule.split(), "--force")
    assert ids(bard) == [latest]


@pytest.mark.parametrize(
    ("before", "after", "is_hollow"),
    [
        ((20, 200), (9, 190), True),
        ((20, 200), (10, 100), False),
        ((1, 5), (0, 0), True),
        ((3, 30), (1, 10), False),
        ((23, 9 << 20), (20, 1 << 20), True),
        ((1, 50_000), (1, 10), True),
        ((1, 50), (1, 2), False),
        ((0, 0), (0, 0), False),
    ],
)
def test_hollow_goes_by_files_and_by_bytes(before, after, is_hollow):
    totals = (Totals(files=files, size=size) for files, size in (before, after))
    assert lost_most(*totals) == is_hollow


@pytest.fixture
def clock(monkeypatch):
    def set_to(seconds):
        monkeypatch.setattr(time, "time", lambda: seconds)
        monkeypatch.setattr(time, "time_ns", lambda: seconds * 10**9)

    return set_to


@pytest.fixture
def history(bard, clock):
    """The ids of snapshots from 200 days ago, yesterday and today."""
    made = []
    for days in (200, 1, 0):
        clock(TODAY - days * DAY)
        made.append(backup(bard))
    return made


def set_group(store, seconds, stalled=False, in_step=True):
    log = LogStatus(stalled, in_step, seconds * 1000, 0)
    setattr(store, NodeClient.read_status.__name__, lambda: SimpleNamespace(log=log))


@pytest.mark.parametrize("rule", ["--keep-within 90d", "--keep-daily 2"])
@pytest.mark.parametrize(("wrong", "words"), [(AHEAD, "ahead of"), (TODAY - 900 * DAY, "behind")])
def test_dates_are_not_judged_by_a_clock_that_the_group_contradicts(
    bard, store, history, clock, rule, wrong, words
):
    set_group(store, TODAY)
    clock(wrong)
    misdated = backup(bard)
    assert words in bard("forget", *rule.split(), code=1).err
    bard("forget", "--keep-last", "4")
    assert ids(bard) == [*history, misdated]
    clock(TODAY + 60)
    bard("forget", *rule.split())
    assert ids(bard) == [*history[1:], misdated]


@pytest.mark.parametrize("rule", ["--keep-within 90d", "--keep-daily 2"])
@pytest.mark.parametrize("state", [{"stalled": True}, {"in_step": False}])
def test_a_log_that_stands_still_has_only_the_older_snapshots_judged(
    bard, store, history, clock, rule, state
):
    set_group(store, TODAY, **state)
    clock(AHEAD)
    later = [backup(bard), backup(bard)]
    assert "not running" in bard("forget", *rule.split()).err
    assert ids(bard) == history[1:] + later


def test_a_group_without_a_time_yet_goes_by_its_first_snapshot(bard, store, clock):
    set_group(store, 0)
    clock(TODAY)
    _, second = backup(bard), backup(bard)
    bard("forget", "--keep-daily", "1")
    clock(AHEAD)
    third = backup(bard)
    assert "no time yet" in bard("forget", "--keep-within", "90d", code=1).err
    assert ids(bard) == [second, third]
    bard("forget", "--keep-within", "90d", "--force")
    assert ids(bard) == [third]


@pytest.mark.parametrize(
    ("rule", "count"),
    [
        ("--keep-within 6m", 2),
        ("--keep-within 7m", 3),
        ("--keep-within 1y", 3),
        ("--keep-within 6m30d2h", 3),
        ("--keep-within 6min", 1),
        ("--keep-within 1.5d", 2),
        ("--keep-within 1y --keep-within 1h", 1),
        ("-d unlimited", 3),
        ("--keep-last -1", 3),
        ("-l 0 -H 0 -d 2 -w 0 -m 0 -y 0 -g hosts,path", 2),
        ("-l 1 --prune --max-unused unlimited", 1),
    ],
)
def test_rules_are_spelt_as_in_restic(bard, history, rule, count):
    bard("forget", *rule.split())
    assert ids(bard) == history[-count:]


def test_keep_tag_takes_lists(bard):
    both, one, _, last = (backup(bard, "--tag", tags) for tags in ("keep,db", "keep", "db", ""))
    bard("forget", "--keep-tag", "keep")
    assert ids(bard) == [both, one, last]
    bard("forget", "--keep-tag", "db,keep")
    assert ids(bard) == [both, last]
