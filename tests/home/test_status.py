"""Pins the JSON keys of the node's answers, which scripts and the dashboard rely on."""

import json

import msgspec

from bard.home.answers import LogEntry, LoggedCommand, MemberCheckup
from bard.home.status import Status, Versions, from_json
from bard.node.http.overview import Overview, SnapshotId, Snapshots, SnapshotSummary
from tests.home.reports import first_release_status

ADDED_SINCE = {"version", "version.group", "version.node", "members.version", "backups.unheard"}
ADDED_SINCE |= {
    "quota.held_back",
    "quota.patches",
    "lent.patches",
    "undo",
    "undo.window_ms",
    "undo.next_window_ms",
    "undo.next_in_ms",
}
ADDED_SINCE |= {
    "verdict",
    "reasons",
    "schedules",
    "backups.sources",
    "backups.waiting_for",
    "backups.last_good",
    "withstands",
    "device",
}


def as_json(record):
    return json.loads(msgspec.json.encode(record))


def keys(value, prefix=""):
    if isinstance(value, list):
        return {key for one in value for key in keys(one, prefix)}
    if isinstance(value, dict):
        nested = (key for name, one in value.items() for key in keys(one, f"{prefix}{name}."))
        return {*(prefix + name for name in value), *nested}
    return set()


def todays_status():
    status = from_json(first_release_status(), Status)
    return msgspec.structs.replace(status, version=Versions(group=1, node=2))


def test_the_status_has_every_key_of_the_first_release_and_those_added_since():
    assert keys(as_json(todays_status())) == keys(first_release_status()) | ADDED_SINCE


def test_keys_that_an_older_node_lacks_have_defaults():
    status = from_json(first_release_status(), Status)
    assert (status.version, status.members[0].version, status.backups.unheard) == (None, 1, ())


def test_the_dashboard_gets_the_status_flat_with_its_own_keys():
    fetched = SnapshotSummary("ab", 1, "attic", ["photos"], 0, 2, 3, 0)
    entry = LogEntry(7, "00", "a", False, 1, [LoggedCommand("vow", 9)])
    overview = Overview(todays_status(), 5, Snapshots(2, [SnapshotId("cd"), fetched]), [entry])
    page = json.loads(overview.page_json())
    assert keys(page.pop("entries")) == {
        *("height", "hash", "sender", "timed_out", "time_ms", "rescue"),
        *("commands", "commands.kind", "commands.size"),
    }
    summary = {"id": "ab", "time_ms": 1, "host": "attic", "paths": ["photos"], "more_paths": 0}
    summary |= {"files": 2, "bytes": 3, "unreadable": 0}
    assert page == as_json(todays_status()) | {
        "now_ms": 5,
        "snapshots": {"count": 2, "latest": [{"id": "cd"}, summary]},
        "traffic": {"b": {"sent": 10, "received": 20}},
    }


def test_a_checkup_has_measurements_only_of_a_member_that_answers():
    always = {"name", "i_can_dial", "answers"}
    assert keys(as_json(MemberCheckup("b", False, False))) == always
    measured = {"can_dial_me", "linked", "round_trip_ms", "clock_ahead_ms"}
    assert keys(as_json(MemberCheckup("b", False, True, False, (), 0, 0))) == always | measured
