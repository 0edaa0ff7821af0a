"""Each fault of `bard faults`, on real processes."""

import re
import time
from itertools import pairwise
from pathlib import Path

import pytest

from bard.faults.table import FAULTS
from tests.e2e import watch

CHEAT = "node3"
HONEST = ["node1", "node2", "node4", "node5"]
VERDICTS = {
    "silent": {"unpaid-debt", "missed-audit"},
    "equivocate": {"equivocation"},
    "corrupt": {"corrupt"},
    "discard": {"lost-data"},
    "omit": {"omission"},
    "stonewall": {"no-response"},
    "false-full": {"false-full"},
    "over-quota": {"over-quota"},
    "skip-audit": {"missed-audit"},
    "free-ride": {"unpaid-debt", "missed-audit"},
    "excuse": {"lost-data"},
    "fill": {"over-quota"},
}
# Small enough to fill, and large enough for the tree on three storers.
SETTINGS = dict.fromkeys(("fill", "frame-full"), ("contribution=40MiB",))


def turns(group, name=CHEAT):
    return [entry for entry in group.json("log") if entry["sender"] == name]


def kinds(entries):
    return {command["kind"] for entry in entries for command in entry["commands"]}


def assert_silent(group):
    assert all(entry["timed_out"] for entry in turns(group))
    assert 0 < len(turns(group)) < len(turns(group, "node1")) / 2


def assert_free_ride(group):
    assert turns(group)[-1]["timed_out"]


def assert_slow_path(group):
    group.wait_for(lambda: watch.seen(group, CHEAT)["slow_path"])
    group.wait_for(lambda: "response" in kinds(turns(group)))


def assert_slow_sender(group):
    entries = group.json("log")
    waits_ms = [
        entry["time_ms"] - before["time_ms"]
        for before, entry in pairwise(entries)
        if before["sender"] == CHEAT and not (before["timed_out"] or entry["timed_out"])
    ]
    assert min(waits_ms) >= 690  # the stamps show that it held each proposal for 0.7 of a turn


def assert_skew_clock(group):
    next_year_ms = (time.time() + 365 * 86_400) * 1000
    assert max(entry["time_ms"] for entry in turns(group)) > next_year_ms
    log = group.json("status")["log"]
    assert 0 < log["time_ms"] <= time.time() * 1000
    assert log["service_ms"] < 86_400_000


def assert_false_accuser(group):
    assert "accusation" in kinds(turns(group))


def assert_garbage(group):
    for name in HONEST:
        memory = Path(f"/proc/{group.home(name).running_pid()}/status").read_text()
        assert int(re.findall(r"VmHWM:\s*(\d+) kB", memory)[0]) < 200 << 10


def assert_bloat(group):
    group.wait_for(lambda: watch.status(group)["epoch"] >= 16)
    watch.wait_for_service(group, 5 * watch.AUDIT_MS)
    assert watch.status(group)["epoch"] <= 17 + watch.service_ms(group) // watch.AUDIT_MS
    group.bard("snapshots", "--kit", group.path / "kits/node1.kit")


def assert_censor(group):
    assert not all(entry["timed_out"] for entry in turns(group, "node4")[-3:])


def assert_no_catch_up(group):
    group.cluster("stop", "node1")
    for path in group.home("node1").path.glob("state.db*"):
        path.unlink()
    group.cluster("start", "node1")
    watch.wait_for_service(group, watch.VERDICT_MS)
    watch.assert_agreed(group, group.names)


def assert_hide(group):
    assert group.json("snapshots", "--kit", group.path / "kits/node1.kit") == group.json(
        "snapshots"
    )


def assert_fill(group):
    for name in HONEST:
        assert 5 << 20 < watch.seen(group, CHEAT, by=name)["held_by_me"] < 21 << 20


def assert_frame_full(group):
    group.wait_for(lambda: "escalation" in kinds(turns(group)))
    assert watch.status(group)["quota"]["limit"] == 40 << 20


SIGNS = {
    "bloat": assert_bloat,
    "censor": assert_censor,
    "no-catch-up": assert_no_catch_up,
    "hide": assert_hide,
    "fill": assert_fill,
    "frame-full": assert_frame_full,
    "silent": assert_silent,
    "free-ride": assert_free_ride,
    "slow-path": assert_slow_path,
    "slow-sender": assert_slow_sender,
    "skew-clock": assert_skew_clock,
    "false-accuser": assert_false_accuser,
    "garbage": assert_garbage,
}


@pytest.mark.parametrize(
    "fault",
    [
        pytest.param(name, marks=() if name == "equivocate" else pytest.mark.slow)
        for name in FAULTS
        if name != "late"
    ],
)
def test_the_group_does_what_the_table_says(make_group, tree, fault):
    group = make_group(5, (*watch.STRICT, *SETTINGS.get(fault, ())), [f"{CHEAT}={fault}"])
    group.bard("backup", tree)
    group.assert_restores(tree)
    if FAULTS[fault].ends_in_eviction:
        group.wait_for(lambda: watch.verdicts(group))
        [proof] = group.json("status")["evidence"]
        assert proof["accused"] == CHEAT
        assert proof["kind"] in VERDICTS[fault]
        watch.assert_agreed(group, HONEST, [CHEAT])
    else:
        group.wait_for(lambda: watch.service_ms(group) > watch.VERDICT_MS)
        watch.assert_agreed(group, group.names)
    if fault in SIGNS:
        SIGNS[fault](group)
    assert not any(watch.seen(group, name)["lost_shards"] for name in HONEST)
    group.assert_restores(tree)


@pytest.mark.slow
def test_a_member_that_delays_its_timeouts_does_penance(make_group, tree):
    group = make_group(5, watch.PATIENT, [f"{CHEAT}=late"])
    group.bard("backup", tree)
    group.kill("node5")  # so that there is a timeout to be late for
    group.wait_for(lambda: watch.seen(group, CHEAT)["penances"])
    group.assert_restores(tree)
    group.cluster("start", "node5")
    watch.assert_agreed(group, group.names)


@pytest.mark.slow
def test_a_free_rider_is_ignored_until_it_has_paid(make_group):
    group = make_group(5, watch.PATIENT, [f"{CHEAT}=free-ride"])
    group.wait_for(lambda: "ignored" in watch.seen(group, CHEAT)["note"])
    debt = watch.seen(group, CHEAT)["debt"]
    group.cluster("stop", CHEAT)
    group.cluster("start", CHEAT)
    group.wait_for(lambda: not watch.seen(group, CHEAT)["debt"])
    assert watch.seen(group, CHEAT)["repaid"] >= debt > 0
    height = watch.status(group)["height"]
    group.wait_for(lambda: any(e["height"] > height and not e["timed_out"] for e in turns(group)))
    watch.assert_agreed(group, group.names)


@pytest.mark.slow
def test_eleven_nodes_withstand_three_different_faults_at_once(make_group, tree):
    faults = {"node3": "corrupt", "node6": "equivocate", "node9": "discard"}
    settings = ("turn_timeout=3s", "heartbeat=500ms", "audit_period=5s", "max_response_time=60s")
    group = make_group(11, settings, [f"{name}={fault}" for name, fault in faults.items()])
    group.bard("backup", tree)
    group.assert_restores(tree)
    group.wait_for(lambda: len(watch.verdicts(group)) >= 3)
    expected = {"node3": "corrupt", "node6": "equivocation", "node9": "lost-data"}
    assert watch.verdicts(group) == expected
    watch.assert_agreed(group, [name for name in group.names if name not in faults], faults)
    group.assert_restores(tree)
