"""A real group through every verdict, on which the commands, the page and the metrics agree."""

import json
import re
import subprocess
from pathlib import Path

import pytest

from bard.lab.compare import differences
from bard.lab.processes import BARD
from tests import needs
from tests.e2e import browser as chromium
from tests.e2e.conftest import PATIENCE_S
from tests.e2e.members import write_files
from tests.e2e.test_pages import get
from tests.e2e.webhook import webhook

pytestmark = pytest.mark.slow
HEADLINES = {"empty": "first backup", "at-risk": "at risk"}


def configure(group, line):
    with group.home("node1").settings_file.open("a") as file:
        print(line, file=file)


@needs.tools("chromium", "chromedriver")
def test_every_verdict(make_group, tmp_path):
    group = make_group()
    site, photos, mail = (
        group.json("dashboard"),
        write_files(tmp_path / "photos"),
        write_files(tmp_path / "mail"),
    )

    def agree_on(verdict):
        def in_metrics():
            text = get(site, f"/metrics?token={site['token']}")[1]
            return re.findall(r'bard_verdict\{verdict="(.*)"\} 1', text) == [verdict]

        group.wait_for(in_metrics)
        page.wait_for("#verdict", HEADLINES.get(verdict, verdict))
        result = group.bard(
            "status", "--json", codes=(0,) if verdict in ("safe", "empty") else (3,)
        )
        status = json.loads(result.stdout)
        assert status["verdict"] == group.json("doctor")["verdict"] == verdict
        return status

    with chromium.open_browser() as page:
        page.visit(site["url"])
        agree_on("empty")
        group.bard("backup", photos, "--host", "laptop")
        (source,) = agree_on("safe")["backups"]["sources"]
        assert (source["host"], source["paths"]) == ("laptop", group.json("snapshots")[0]["paths"])

        group.bard("backup", mail, tmp_path / "missing", codes=(3,))
        group.bard("backup", photos, "--host", "laptop")
        assert None in [one["last_complete"] for one in agree_on("at-risk")["backups"]["sources"]]
        group.bard("backup", mail)
        agree_on("safe")
        assert (
            "old, and the limit"
            in group.bard("status", "--max-backup-age", "1s", codes=(3,)).stdout
        )

        group.cluster("stop", "node2")
        agree_on("at-risk")
        group.cluster("stop", "node3")
        group.cluster("stop", "node1")
        group.cluster("start", "node1")
        status = agree_on("unavailable")
        assert "1 of node2 and node3 must come back" in status["reasons"][0]
        assert len(status["backups"]["sources"]) == 2
        group.cluster("up")
        agree_on("safe")

        for name in ("node2", "node3"):
            for path in sorted((group.home(name).shards_dir / "node1").iterdir())[:2]:
                path.unlink()
        group.bard("check", codes=(1,))
        agree_on("lost")


def test_one_notice_each_way_and_a_bad_webhook_delays_nothing(make_group, tmp_path):
    group, source = make_group(), write_files(tmp_path / "files")
    with webhook() as (address, received):
        configure(group, f'notify = ["json://{address}/hook"]')
        group.bard("notify", "test")
        assert len(received.pop("/hook")) == 1
        settings = group.home("node1").settings_file
        urls = json.dumps([f"json://{address}/{one}" for one in ("hang?rto=999", "fail", "hook")])
        settings.write_text(re.sub(r"(?m)^notify = .*", f"notify = {urls}", settings.read_text()))
        group.bard("backup", source)

        group.kill("node2", "node3")
        group.wait_for(lambda: received.keys() == {"/hook", "/hang", "/fail"})
        group.bard("backup", source, codes=(0, 1))  # it returns, while /hang has not
        assert "is not sent yet" in group.bard("status", codes=(3,)).stdout
        group.cluster("stop", "node1")
        group.cluster("up")
        group.bard("backup", write_files(tmp_path / "more"))
        group.bard("repair", codes=(0, 3))
        group.wait_for(lambda: len(received["/hook"]) > 1)
        assert [one["message"].partition(".")[0] for one in received["/hook"]] == [
            "Verdict: unavailable",
            "Verdict: safe",
        ]
        assert "node2 and node3" in received["/hook"][0]["message"]


@pytest.mark.parametrize("with_kit", [False, True])
def test_restore_waits_for_the_holders(group, tree, tmp_path, with_kit):
    group.bard("backup", tree)
    group.kill("node2", "node3")
    kit, target = ["--kit", group.path / "kits/node1.kit"] * with_kit, tmp_path / "out"
    command = [
        *BARD,
        "--home",
        group.path / "node1",
        "restore",
        "latest",
        "--wait",
        "--target",
        target,
        *kit,
    ]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as restoring:
        try:
            assert any(line.startswith("Waiting for node2 and node3") for line in restoring.stderr)
            group.cluster("start", "node3")
            assert restoring.wait(PATIENCE_S) == 0, restoring.stderr.read()
        finally:
            restoring.kill()
    assert list(differences(tree, Path(target, tree.relative_to("/")))) == []
    assert (
        "no snapshot"
        in group.bard("restore", "ff" * 9, "--wait", "--target", target, codes=(1,)).stderr
    )
