"""The dashboard in a real Chromium. With BARD_SCREENSHOTS=DIR, it leaves pictures there."""

import os
from pathlib import Path

from tests import needs
from tests.e2e import browser as chromium
from tests.e2e.conftest import run_bard
from tests.e2e.members import write_files

pytestmark = needs.tools("chromium", "chromedriver")

MARKUP = "<img src=x><b id=markup>bold"
POSES = {"light": (1200, "light"), "dark": (1200, "dark"), "phone": (375, "light")}
BACKGROUND = "return getComputedStyle(document.body).backgroundColor"


def assert_fits_every_screen(page, moment):
    backgrounds = {}
    for name, (width, scheme) in POSES.items():
        page.pose(width, 600, scheme)
        assert page.run("return document.documentElement.scrollWidth") <= width
        backgrounds[name] = page.run(BACKGROUND)
        if folder := os.environ.get("BARD_SCREENSHOTS"):
            page.pose(width, page.run("return document.documentElement.scrollHeight"), scheme)
            page.screenshot(Path(folder, f"{moment}-{name}.png"))
    assert backgrounds["light"] != backgrounds["dark"]


def test_the_page_follows_a_backup_an_eviction_and_a_restart_without_a_reload(make_group, tmp_path):
    group = make_group(faults=["node3=corrupt"])

    def back_up(name, size, host):
        write_files(tmp_path / name, size)
        run_bard("--home", group.path / "node1", "backup", name, "--host", host, cwd=tmp_path)

    with chromium.open_browser() as page:
        page.visit(group.bard("dashboard").stdout.strip())
        page.wait_for("#verdict", "first backup")
        page.run("window.isFirstLoad = true")
        assert page.text("[data-member=node3]") == "active"
        assert page.text("#proofs") == ""
        assert_fits_every_screen(page, "new")

        back_up("Photos", 12 << 20, "attic")
        page.wait_for("#snapshots", "Photos")
        assert "bard browse" in page.text("#browse")
        group.bard("check", codes=(0, 3))
        page.wait_for("[data-member=node3]", "evicted")
        [proof] = group.json("status")["evidence"]
        page.wait_for("#proofs", proof["text"])
        assert "evicted" in page.text("#map [data-name=node3]", "textContent")
        group.bard("repair", codes=(0, 3))
        page.wait_for("#verdict", "safe")
        assert_fits_every_screen(page, "caught")

        back_up(MARKUP, 1000, MARKUP)
        page.wait_for("#snapshots", f"from {MARKUP}")
        assert page.run("return document.querySelectorAll('img, #markup').length") == 0
        assert page.errors() == []

        group.cluster("stop", "node1")
        page.wait_for("#offline", "does not answer")
        group.cluster("start", "node1")
        page.wait_for("#live", "● live")
        group.bard("dashboard", "--new-token")
        page.wait_for("#offline", "The token has changed")
        assert page.run("return window.isFirstLoad")
