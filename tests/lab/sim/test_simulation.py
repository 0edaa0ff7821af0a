"""A fixed set of seeds, and proof that the simulator's checks can fail."""

import json
import os
import subprocess

import pytest

from bard.faults.table import FAULTS
from bard.lab.processes import BARD
from bard.lab.sim.simulation import simulate
from bard.node.driver import Driver
from bard.rsm import trb
from bard.storage.storer.shard_store import ShardStore
from bard.wire.roster import Roster
from bard.witness.clock import Deadline


def assert_passes(outcome):
    assert outcome.broken is None, "\n".join([*outcome.trace, outcome.broken])
    assert outcome.entries > 10


def first_break(seeds, **options):
    outcomes = (simulate(seed, size=5, **options) for seed in seeds)
    return next((outcome.broken for outcome in outcomes if outcome.broken), "nothing broke")


@pytest.mark.parametrize("seed", [0, 1, 3, 4, 6, 9])  # 6 draws eleven members, and 9 eight
def test_a_seed_keeps_every_promise(seed):
    assert_passes(simulate(seed))


@pytest.mark.parametrize("fault", FAULTS)
def test_the_group_does_about_a_fault_what_the_table_says(fault):
    outcome = simulate(100, size=5, fault=fault)
    assert_passes(outcome)
    assert len(outcome.evictions) == FAULTS[fault].ends_in_eviction


def test_a_seed_replays_exactly_in_another_process():
    def run(hash_seed):
        command = [*BARD, "lab", "simulate", "--seed=3", "--json"]
        environment = os.environ | {"PYTHONHASHSEED": hash_seed}
        return json.loads(subprocess.run(command, capture_output=True, env=environment).stdout)

    first = run("1")
    assert first == run("2")
    assert first[0]["fingerprint"] != simulate(4).fingerprint


def test_more_than_f_twins_fork_the_log_and_the_command_says_how_to_replay_it():
    # About one seed in eight forks. Which ones do changes with any change to what is drawn.
    outcomes = (simulate(seed, size=5, twins=2) for seed in range(28, 128))
    seed = next(one.seed for one in outcomes if "The log forked" in (one.broken or ""))
    command = [*BARD, "lab", "simulate", "--nodes=5", "--twins=2", f"--seed={seed}"]
    result = subprocess.run(command, capture_output=True, text=True)
    assert result.returncode == 1
    assert "BROKEN: The log forked" in result.stdout
    assert f"Replay: bard lab simulate --seed {seed} --nodes 5 --twins 2" in result.stdout


def test_a_quorum_that_is_one_too_small_is_caught(monkeypatch):
    quorum = Roster.quorum
    monkeypatch.setattr(Roster, "quorum", lambda roster: quorum(roster) - 1)
    assert "The log forked" in first_break(range(7, 27), twins=1)


def test_a_leader_that_ignores_the_lock_is_caught(monkeypatch):
    monkeypatch.setattr(trb, "latest_lock", lambda locks: None)
    assert "A reported lock is left out" in first_break(range(60))


def test_voters_that_let_a_leader_ignore_the_lock_are_caught(monkeypatch):
    monkeypatch.setattr(trb, "latest_lock", lambda locks: None)
    monkeypatch.setattr(trb.Instance, "_check_lock", lambda *arguments: None)
    # Some seeds fork before the leader's value is looked at.
    assert any("wrong value" in (simulate(seed, size=5).broken or "") for seed in range(60))


def test_a_vote_sent_before_it_is_durable_is_caught(monkeypatch):
    monkeypatch.setattr(Driver, "sync", lambda driver: None)
    assert "its vote was not on disk" in first_break([0])


def test_a_receipt_for_a_shard_that_was_never_written_is_caught(monkeypatch):
    async def put(shard_store, info, payload, time_ms):
        shard_store._note(info, time_ms)

    monkeypatch.setattr(ShardStore, "put", put)
    assert "not on its disk" in first_break([0])


def test_a_deadline_that_convicts_the_honest_is_caught(monkeypatch):
    monkeypatch.setattr(Deadline, "is_missed", lambda self, step, now_ms, *_: now_ms > self.due_ms)
    assert "is honest, and was convicted" in first_break([0])
