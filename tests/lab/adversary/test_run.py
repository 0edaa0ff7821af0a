"""A seeded minute of the adversary, the kept cases, and proof that its checks can fail."""

import json
import os
import subprocess
from pathlib import Path

import pytest

from bard.doubt import Doubt
from bard.lab.adversary.run import play, play_seed, quiet_costs
from bard.lab.adversary.scenario import (
    ANY,
    Edit,
    Misdeed,
    Mishap,
    Scenario,
    Setting,
    Tampering,
    load,
    save,
)
from bard.lab.processes import BARD
from bard.lab.sim import network
from bard.net.frames import Sizes
from bard.rsm.catchup.corroboration import Corroboration
from bard.rsm.certificates import RosterChain
from bard.storage.ledger import ledger
from bard.storage.owner.reader import Reader
from bard.storage.owner.storer_monitor import StorerMonitor
from bard.storage.owner.witnessed_client import WitnessedClient
from bard.storage.storer.storer import Storer
from bard.witness import service

CASES = Path(__file__).with_name("cases")


def assert_passes(outcome):
    transcript = [*outcome.scenario.describe(), *outcome.trace, str(outcome.broken)]
    assert outcome.broken is None, "\n".join(transcript)


def simulate(*options, **environment):
    command = [*BARD, "lab", "simulate", *map(str, options)]
    return subprocess.run(command, capture_output=True, text=True, env=os.environ | environment)


@pytest.mark.slow
def test_a_minute_of_seeds_keeps_every_promise_and_says_what_it_reached():
    result = simulate("--adversary", "--seeds=15", "--jobs=1", "--keep-going")
    assert result.returncode == 0, result.stdout
    for words in ("15 of 15 passed", "Kinds on answer: ", "Fields of the records that edits met: "):
        assert words in result.stdout


@pytest.mark.parametrize("path", sorted(CASES.glob("*.json")), ids=lambda path: path.stem)
def test_a_kept_case_keeps_every_promise(path):
    outcome = play(load(path))
    assert_passes(outcome)
    has_begun = any(" begins step " in line for line in outcome.trace)
    assert has_begun or outcome.scenario.mishaps
    edits = (edit for move in outcome.scenario.moves for edit in getattr(move, "edits", ()))
    assert {edit.field for edit in edits} - {"", ANY} <= set(outcome.reach.altered)


def test_a_member_is_replaced_while_a_cheat_works():
    steps = (Tampering("call", "delay", seconds=0.2), Mishap("replace_a_member"))
    outcome = play(Scenario(0, Setting(), ("node3",), steps))
    assert_passes(outcome)
    assert any(line.endswith("node5 leaves") for line in outcome.trace)
    assert {"Retrieve", "Release"} <= {kind for _, kind, _ in outcome.reach.actions}


def test_a_log_that_stands_still_is_caught():
    steps = (Tampering("send", "drop"),)
    assert "stands still" in play(Scenario(0, Setting(), ("node3", "node4"), steps)).broken


def test_a_seed_replays_exactly_in_another_process_and_from_its_file(tmp_path):
    outcome = next(one for one in map(play_seed, range(25, 60)) if one.reach.altered)
    save(outcome.scenario, path := tmp_path / "case.json")
    for options in (["--adversary", f"--seed={outcome.seed}"], ["--scenario", path]):
        (row,) = json.loads(simulate(*options, "--json", PYTHONHASHSEED="5").stdout)
        assert row["fingerprint"] == outcome.fingerprint


@pytest.mark.slow
def test_more_than_f_cheats_break_a_promise_and_the_failure_shrinks_to_its_cause(tmp_path):
    steps = (
        Tampering("send", "delay", "Status", seconds=0.2),
        Misdeed("discard shards", start_s=1),
        Tampering("answer", "alter", "AskVersion", edits=(Edit(lot=1),)),
        Mishap("lag", 2),
    )
    save(Scenario(0, Setting(), ("node3", "node4"), steps), found := tmp_path / "found.json")
    result = simulate("--scenario", found, "--save", smallest := tmp_path / "smallest.json")
    assert result.returncode == 1
    assert "Step 1, node3 and node4: discard shards\n" in result.stdout
    assert "has lost an object that was saved" in result.stdout
    assert load(smallest).steps == (Misdeed("discard shards"),)
    assert simulate("--scenario", smallest).returncode == 1


def test_an_honest_frame_over_the_real_limit_is_caught(monkeypatch):
    quiet_costs(Setting())
    monkeypatch.setattr(network, "PACKET_LIMIT", Sizes(20_000, 0))  # less than an audit
    assert "is over the limit" in play(Scenario(0, Setting(), ("node3",), ())).broken


def test_more_than_f_cheats_under_a_drawn_strategy_break_a_promise():
    assert any(play_seed(seed, members=5, cheats=2).broken for seed in range(100))


def cap_on_one_word(self, roster, storer):
    self.edit(storer).capped_until_ms = 2**40


def renew_within_quota(self, roster, name, now_ms):
    return not self.is_over_quota(roster, name, now_ms)


async def nothing(*arguments):
    return None


# For each kept case: a defence to take out, and what the case must then be caught doing.
PLANTED = {
    "flood-of-stores": ([(Storer, "_fits_share", lambda *_: True)], "is honest, and cannot"),
    "stale-tally": ([(Reader, "doubt", lambda *_: Doubt())], "kit restores nothing"),
    "store-through-the-log": ([(ledger.Ledger, "_set_cap", cap_on_one_word)], "quota cut to"),
    "heavy-rosters": ([(service, "BINDS", 2000), (ledger, "_UPDATES", 2000)], "stored bytes"),
    "full-disk": ([(ledger.Ledger, "may_renew", renew_within_quota)], "cannot renew its leases"),
    "another-history": (
        [
            (RosterChain, "last_certificate", lambda *_: None),
            (Corroboration, "trusts_seal", lambda *_: True),
        ],
        "The log forked",
    ),
    "unproven-shards": (
        [(StorerMonitor, "_do_due_work", nothing), (WitnessedClient, "retry_unanswered", nothing)],
        "has long held none of its shards",
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("case", PLANTED)
def test_without_its_defence_a_kept_case_is_caught(monkeypatch, case):
    patches, words = PLANTED[case]
    scenario = load(CASES / f"{case}.json")
    quiet_costs(scenario.setting)  # from the code as it is
    for target, name, value in patches:
        monkeypatch.setattr(target, name, value)
    assert words in (play(scenario).broken or "nothing broke")
