import pytest

from bard.client.doctor import diagnose
from bard.home.answers import Checkup
from bard.home.status import Status, from_json
from tests.home.reports import first_release_status

DAY_MS = 86_400_000
OTHERS = ["b", "c", "d"]


def problems(members=(), **changes):
    status = from_json(first_release_status(), Status)
    sound = {"answers": True, "i_can_dial": True, "can_dial_me": True, "clock_ahead_ms": 40}
    checkup = {
        "members": [
            sound | {"name": name, "linked": ["a", *OTHERS]} | dict(members).get(name, {})
            for name in OTHERS
        ],
        "free_bytes": 9 << 30,
        "lease_ms": 90 * DAY_MS,
        "lease_left_ms": {"b": 44 * DAY_MS},
    }
    findings = diagnose(status, from_json(checkup | changes, Checkup))
    return [f"{one.text} {one.remedy}" for one in findings if one.needs_attention]


def everyone(**facts):
    return dict.fromkeys(OTHERS, facts)


def test_a_sound_node_has_no_problem():
    assert problems() == []


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"members": everyone(answers=False)}, "Check this machine's connection"),
        ({"members": everyone(can_dial_me=False)}, "Forward that port to 0.0.0.0:1"),
        ({"members": everyone(i_can_dial=False)}, "Only a takes connections"),
        ({"members": {"b": {"linked": ["a", "c"]}}}, "b and d have no link"),
        ({"members": {"c": {"clock_ahead_ms": 2 * DAY_MS + 99}}}, "c is 2 days ahead of the group"),
        ({"members": everyone(clock_ahead_ms=2 * DAY_MS)}, "This machine is 2 days behind"),
        ({"free_bytes": 1 << 30}, "or lend less"),
        ({"lease_left_ms": {"b": 44 * DAY_MS, "d": 3 * DAY_MS}}, "at d are not being renewed"),
    ],
)
def test_each_problem_is_named_once_with_its_remedy(changes, words):
    [problem] = problems(**changes)
    assert words in problem
