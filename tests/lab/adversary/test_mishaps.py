"""Codes, devices, a rescue and a new authority under attack, and that their checks can fail."""

from typing import get_args

import pytest
from msgspec.structs import replace

from bard.lab.adversary.run import play
from bard.lab.adversary.scenario import ANY, Edit, Mishap, Scenario, Setting, Tampering
from bard.node.devices.calls import DeviceCall
from bard.node.devices.registry import Registry
from bard.node.devices.writes import DeviceWrites
from bard.rsm.log import Log
from bard.rsm.replica import Replica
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


def test_a_cheat_that_must_obey_after_a_rescue_accuses_nobody_of_debts(monkeypatch):
    honest, lowest_f = Replica.make_batch, [1]

    def with_a_grudge(self, *times):
        batch, roster = honest(self, *times), self.log.state.roster
        if self.me != "node3" or not roster.is_seated("node3"):
            return batch
        lowest_f[0] = min(lowest_f[0], roster.rules.f)
        return replace(batch, badlist=roster.to_bits(set(roster.seated()) - {"node3"}))

    monkeypatch.setattr(Replica, "make_batch", with_a_grudge)
    assert_passes(play(scenario("rescue", seed=1)))
    assert lowest_f == [0]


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
    monkeypatch.setattr(*patch)
    assert any(words in (play(scenario(luck, seed=seed)).broken or "") for seed in range(40))
