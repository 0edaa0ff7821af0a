"""Codes, devices, a rescue and a new authority under attack, and that their checks can fail."""

from typing import get_args

import pytest

from bard.lab.adversary.run import play, quiet_costs
from bard.lab.adversary.scenario import ANY, Edit, Mishap, Scenario, Setting, Tampering
from bard.node.devices.calls import DeviceCall
from bard.node.devices.registry import Registry
from bard.node.devices.writes import DeviceWrites
from bard.rsm.log import Log
from bard.storage.ledger import invites
from tests.lab.adversary.test_run import assert_passes

pytestmark = pytest.mark.slow
EDITS = (Edit(ANY),)


def scenario(luck, *steps, seed=0):
    return Scenario(seed, Setting(), ("node3",), (*steps, Mishap(luck, 3)))


@pytest.mark.parametrize(
    ("luck", "seed", "route", "kinds"),
    [
        ("join_by_code", 0, "answer", ("AskRosters", "AskAdmission")),
        ("replace_the_authority", 1, "propose", ("Appoint",)),
        ("rescue", 1, "answer", ("AskConsent",)),
    ],
)
def test_a_cheat_alters_what_only_this_mishap_brings(luck, seed, route, kinds):
    steps = (Tampering(route, "alter", kind, EDITS) for kind in kinds)
    assert_passes(outcome := play(scenario(luck, *steps, seed=seed)))
    assert {(route, kind, "alter") for kind in kinds} <= set(outcome.reach.actions)


def test_a_thief_alters_every_call_of_a_device():
    assert_passes(outcome := play(scenario("lose_a_device")))
    altered = {kind for _, kind, _ in outcome.reach.actions}
    assert altered == {kind.__name__ for kind in get_args(DeviceCall)}


async def withdraw_anything(self, device, session, name):
    await self._objects.delete(name)


def keep_invite_open(roster, invite):
    return roster


@pytest.mark.parametrize(
    ("luck", "patch", "words"),
    [
        ("join_by_code", (invites, "_with_invite", keep_invite_open), "One code admits"),
        ("lose_a_device", (DeviceWrites, "withdraw", withdraw_anything), "has deleted"),
        ("lose_a_device", (Registry, "remove", lambda *_: None), "that is removed"),
        ("rescue", (Log, "_rewind", lambda *_: None), "The log forked"),
    ],
)
def test_without_its_defence_a_mishap_is_caught(monkeypatch, luck, patch, words):
    quiet_costs(Setting())
    monkeypatch.setattr(*patch)
    assert any(words in (play(scenario(luck, seed=seed)).broken or "") for seed in range(40))
