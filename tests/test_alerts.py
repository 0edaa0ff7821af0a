"""Each shipped alert fires in its state and in no other, also across a restart or a gap."""

import json
import re
import shutil
import subprocess
from pathlib import Path

import pytest

from bard.units import parse_duration_ms

ROOT = Path(__file__).parents[1]
RULES = ROOT / "deploy/alerts.yml"
PROMTOOL = shutil.which("promtool") or shutil.which("promtool", path=ROOT / ".tools")
pytestmark = pytest.mark.skipif(not PROMTOOL, reason="Needs promtool. Run scripts/install-tools")

NOW = "now"  # a series that follows the clock
AWAY, EVICTED = (
    'bard_member_state{member="b",state="away"}',
    'bard_member_state{member="%s",state="evicted"}',
)
LAST_BACKUP = "bard_last_backup_timestamp_seconds"
SOUND = {
    "up": 1,
    'bard_info{member="a"}': 1,
    'bard_verdict{verdict="lost"}': 0,
    'bard_verdict{verdict="at-risk"}': 0,
    "bard_backup_tolerates": 1,
    "bard_backup_parity": 1,
    "bard_backup_objects": 9,
    "bard_snapshots": 2,
    LAST_BACKUP: NOW,
    'bard_source_at_risk{host="h",paths="p"}': 0,
    'bard_schedule_failures{schedule="s",kind="backup"}': 0,
    AWAY: 0,
    EVICTED % "a": 0,
    EVICTED % "b": 0,
    "bard_log_stalled": 0,
    "bard_quota_used_bytes": 1,
    "bard_quota_limit_bytes": 100,
}
# What differs in the state that each alert names. None is a series that is absent.
STATES = {
    "BardNodeDown": {"up": 0},
    "BardNotScraped": dict.fromkeys(SOUND),
    "BardBackupsLost": {'bard_verdict{verdict="lost"}': 1},
    "BardBackupsUnreadable": {"bard_backup_tolerates": -1},
    "BardBackupsWeakened": {"bard_backup_tolerates": 0},
    "BardBackupsAtRisk": {'bard_verdict{verdict="at-risk"}': 1},
    "BardBackupOld": {LAST_BACKUP: -200_000},
    "BardSourceAtRisk": {'bard_source_at_risk{host="h",paths="p"}': 1},
    "BardScheduleFailing": {'bard_schedule_failures{schedule="s",kind="backup"}': 3},
    "BardNoCompleteBackup": {LAST_BACKUP: None},
    "BardEvicted": {EVICTED % "a": 1},
    "BardMemberEvicted": {EVICTED % "b": 1},
    "BardMemberAway": {AWAY: 1},
    "BardLogStalled": {"bard_log_stalled": 1},
    "BardQuotaNearlyFull": {"bard_quota_used_bytes": 95},
}
STEP_MIN = 2


def rule_of(alert):
    return re.search(rf"      - alert: {alert}\n(        .*\n)+", RULES.read_text())[0]


def case(alert, phases, fires):
    """A test of whether the alert fires after these phases, each a state and its steps."""
    series, steps = [], sum(count for _, count in phases)
    for name in SOUND:
        words, at = [], 0
        for state, count in phases:
            value = (SOUND | state)[name]
            if value is None:
                words.append(f"stale _x{count - 1}" if count > 1 else "stale")
            else:
                rise = 60 * STEP_MIN * (value == NOW)
                words.append(f"{at * rise if value == NOW else value}+{rise}x{count - 1}")
            at += count
        metric, _, labels = name.rstrip("}").partition("{")
        labels = ",".join(filter(None, ['job="bard",instance="n"', labels]))
        series.append({"series": f"{metric}{{{labels}}}", "values": " ".join(words)})
    check = {
        "expr": f'count(ALERTS{{alertname="{alert}",alertstate="firing"}})',
        "eval_time": f"{(steps - 1) * STEP_MIN}m",
        "exp_samples": [{"labels": "{}", "value": 1}] * fires,
    }
    return {"interval": f"{STEP_MIN}m", "input_series": series, "promql_expr_test": [check]}


def test_every_alert_has_its_state():
    assert re.findall(r"alert: (\w+)", RULES.read_text()) == list(STATES)


@pytest.mark.parametrize("alert", STATES)
def test_an_alert_fires_in_its_state_alone_whatever_restarts_meanwhile(alert, tmp_path):
    rule, bad = rule_of(alert), STATES[alert]
    wait = re.search(r"for: (\w+)", rule)
    steps = parse_duration_ms(wait[1]) // 60_000 // STEP_MIN + 2 if wait else 3
    third, before = steps // 3, ({}, 5)
    gone = dict.fromkeys(SOUND)
    cases = {
        "sound": case(alert, [({}, steps + 5)], False),
        "in its state": case(alert, [before, (bad, steps)], True),
        "over": case(alert, [before, (bad, steps), ({}, 4)], False),
    }
    if alert != "BardNotScraped":
        # In a blip, a node that has just started looks well for a moment.
        pauses = {"down": (gone | {"up": 0}, 1), "blip": ({}, 1), "gap": (gone, third)}
        for name, (state, count) in pauses.items():
            rest = (bad, steps - third - count)
            cases[name] = case(alert, [before, (bad, third), (state, count), rest], True)
        cases["sound, with a gap"] = case(alert, [before, (gone, steps)], False)
    if alert in ("BardBackupOld", "BardNoCompleteBackup"):  # a backup's date comes from the disk
        del cases["blip"]
    if wait:
        cases["too brief"] = case(alert, [before, (bad, steps // 2)], False)
    (tmp_path / "rule.yml").write_text(f"groups:\n  - name: bard\n    rules:\n{rule}")
    tests = [{"name": name} | one for name, one in cases.items()]
    document = {"rule_files": ["rule.yml"], "evaluation_interval": f"{STEP_MIN}m", "tests": tests}
    (tmp_path / "test.yml").write_text(json.dumps(document))
    result = subprocess.run(
        [PROMTOOL, "test", "rules", "test.yml"], cwd=tmp_path, capture_output=True, text=True
    )
    assert result.returncode == 0, result.stdout + result.stderr


def test_the_file_as_a_whole_is_valid():
    subprocess.run([PROMTOOL, "check", "rules", RULES], check=True, capture_output=True)
