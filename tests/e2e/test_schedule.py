"""Backups that run by themselves, on a real group."""

import json
import shutil

import pytest

from bard.home.schedules import is_running
from tests.e2e.conftest import run_bard
from tests.e2e.members import write_files
from tests.e2e.test_verdict import configure
from tests.e2e.webhook import webhook


def jobs(group, member="node1"):
    (schedule,) = group.json("status", member=member)["schedules"]
    return {job["kind"]: job for job in schedule["jobs"]}


@pytest.mark.slow
def test_a_schedule_backs_up_thins_out_checks_and_outlives_a_restart(group, tmp_path):
    source = write_files(tmp_path / "files")
    (source / "skip.tmp").write_text("left out")
    by_hand = group.json("backup", source)["id"]

    def scheduled():
        return [one["sequence"] for one in group.json("snapshots", "--tag", "schedule:files")]

    with webhook() as (address, received):
        configure(group, f'notify = "json://{address}/hook"')
        options = ["--every", "2s", "--keep-last", "2", "-e", "*.tmp", "--check-every", "3s"]
        options += ["--ping", f"http://{address}/ping"]
        run_bard(
            "--home",
            group.path / "node1",
            "schedule",
            "add",
            "files",
            "files",
            *options,
            cwd=tmp_path,
        )
        group.wait_for(lambda: len(received.get("/ping", ())) >= 3)
        group.kill("node1")
        group.cluster("start", "node1")
        latest = max(scheduled())
        group.wait_for(lambda: len(now := scheduled()) == 2 and min(now) > latest)
        group.wait_for(lambda: jobs(group)["check"]["outcome"] == "ok")
        assert by_hand in [one["id"] for one in group.json("snapshots")]
        assert "skip.tmp" not in group.bard("ls", "latest").stdout

        shutil.move(source, tmp_path / "elsewhere")
        group.wait_for(
            lambda: any(
                "files does not exist" in one["message"] for one in received.get("/hook", ())
            )
        )
        assert "has failed" in group.bard("status", codes=(3,)).stdout
        shutil.move(tmp_path / "elsewhere", source)
        group.wait_for(lambda: jobs(group)["backup"]["failures"] == 0)
        group.bard("schedule", "remove", "files")
        group.wait_for(lambda: not is_running(group.home("node1")))
    assert group.json("schedule", "list") == []


def test_runs_never_overlap_and_a_missed_one_is_made_up(group, tmp_path):
    gate, home = tmp_path / "gate", group.home("node2")
    dump = [
        "sh",
        "-c",
        f"echo >> {tmp_path}/began; until [ -e {gate} ]; do sleep 0.1; done; echo data",
    ]
    group.bard(
        "schedule",
        "add",
        "db",
        "--every",
        "1h",
        "--stdin-from-command",
        "--",
        *dump,
        member="node2",
    )
    group.wait_for((tmp_path / "began").exists)
    assert "under way" in group.bard("schedule", "run", member="node2").stderr
    assert jobs(group, "node2")["backup"]["outcome"] == "running"
    gate.touch()
    group.wait_for(lambda: not is_running(home))
    assert "Nothing is due" in group.bard("schedule", "run", member="node2").stdout

    runs = json.loads(home.runs_file.read_text())
    runs["entries"]["db/backup"]["began_ms"] -= 5 * 3_600_000  # as after a sleep
    home.runs_file.write_text(json.dumps(runs))
    group.wait_for(lambda: len(group.json("snapshots", member="node2")) == 2)
    assert (tmp_path / "began").read_text() == "\n\n"


@pytest.mark.parametrize(
    ("words", "code", "cause"),
    [
        ("/etc /usr --every 1h", 1, "cannot name a schedule"),
        ("s --every 1h", 2, "Name what to back up"),
        ("s /etc --every 0s", 2, "too small"),
        ("s /etc --every 1h --keep-last many", 2, "not a count"),
        ("s /etc --every 1h --keep-last 0", 2, "keep nothing"),
        ("s /etc --every 1h --exclude-larger-than big", 2, "not a size"),
        ("s /etc --every 1h --exclude-file /nowhere", 1, "/nowhere"),
        ("s /etc --every 1h --check-sample 5", 2, "not a share"),
        ("s /etc --every 1h --ping file:///etc/passwd", 1, "https://"),
    ],
)
def test_a_schedule_that_could_never_run_is_refused(group, words, code, cause):
    assert (
        cause in group.bard("schedule", "add", *words.split(), member="node3", codes=(code,)).stderr
    )
    assert not group.home("node3").schedules_file.exists()
