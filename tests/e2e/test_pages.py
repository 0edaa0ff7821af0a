"""Who may see the dashboard and the metrics."""

import re
from contextlib import closing
from http.client import HTTPConnection
from pathlib import Path
from urllib.parse import urlsplit

import pytest
from prometheus_client.parser import text_string_to_metric_families

from tests.e2e.members import write_files

GUARDED = ["/", "/dashboard.json", "/metrics"]


@pytest.fixture(scope="module")
def site(_module_group):
    return _module_group.json("dashboard")


def get(site, path, **headers):
    with closing(HTTPConnection(urlsplit(site["url"]).netloc, timeout=60)) as connection:
        connection.request("GET", path, headers=headers)
        response = connection.getresponse()
        return response.status, response.read().decode()


@pytest.mark.parametrize("path", GUARDED)
def test_a_page_needs_the_token_and_the_nodes_own_name(site, path):
    token = site["token"]
    assert get(site, f"{path}?token={token}")[0] == 200
    assert get(site, path, Authorization=f"Bearer {token}")[0] == 200
    assert get(site, path)[0] == 401
    assert get(site, f"{path}?token={token[:-1]}")[0] == 401
    for host in ("elsewhere.example", "127.0.0.1.elsewhere.example", "localhost@elsewhere.example"):
        assert get(site, f"{path}?token={token}", Host=host)[0] == 403


def test_the_token_does_not_open_the_api_and_health_needs_none(site):
    assert get(site, "/v1/status", Authorization=f"Bearer {site['token']}")[0] == 401
    assert get(site, "/healthz") == (200, "ok\n")


def test_every_series_in_the_alert_rules_is_served(group, site, tmp_path):
    group.bard("schedule", "add", "files", write_files(tmp_path / "files"), "--every", "1d")
    wanted = set(
        re.findall(r"bard_\w+", (Path(__file__).parents[2] / "deploy/alerts.yml").read_text())
    )

    def served():
        families = text_string_to_metric_families(get(site, f"/metrics?token={site['token']}")[1])
        return {sample.name: sample.value for family in families for sample in family.samples}

    group.wait_for(lambda: served().keys() >= wanted)
    assert served()["bard_backup_tolerates"] == 1
