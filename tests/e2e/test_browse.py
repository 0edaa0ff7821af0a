"""`bard browse` in a real Chromium. With BARD_SCREENSHOTS=DIR, it leaves pictures there."""

import os
import shutil
import zipfile
from urllib.error import HTTPError
from urllib.parse import urlsplit
from urllib.request import ProxyHandler, build_opener

import pytest

from bard.lab.processes import wait_until
from tests import needs
from tests.archive.rig import noise
from tests.e2e import browser as chromium
from tests.e2e.browser import BACKSPACE, DOWN, END, ENTER, ESCAPE
from tests.e2e.conftest import BRISK, PATIENCE_S, moment, run_bard, running_group
from tests.e2e.foreground import browsing
from tests.e2e.test_dashboard import assert_fits_every_screen

pytestmark = [pytest.mark.slow, needs.tools("chromium", "chromedriver")]

MARK = "localStorage.ran=1"
CURSOR = ".row[aria-selected=true]"


@pytest.fixture(scope="module")
def _module_group(tmp_path_factory):
    path = tmp_path_factory.mktemp("e2e") / "group"
    with running_group(path, settings=(*BRISK, "undo_window=1h")) as group:
        yield group


@pytest.fixture(scope="module")
def _browser():
    with chromium.open_browser() as page:
        yield page


@pytest.fixture
def page(_browser, tmp_path):
    _browser.errors()  # drops those of the last test
    _browser.pose(1200, 700)
    _browser.save_downloads_in(tmp_path / "saved")
    yield _browser
    _browser.visit("about:blank")


@pytest.fixture
def source(tmp_path):
    (tmp_path / "papers").mkdir()
    return tmp_path / "papers"


def back_up(group, member, source):
    run_bard("--home", group.path / member, "backup", source.name, cwd=source.parent)


def downloaded(path):
    """Wait for a download. Chromium may hold its name with an empty file meanwhile."""
    assert wait_until(lambda: path.exists() and path.stat().st_size > 0, PATIENCE_S)
    return path


def test_a_deleted_file_is_found_and_downloaded_by_keyboard(group, page, source, tmp_path):
    (source / "old").mkdir()
    (source / "notes.txt").write_text("first thoughts")
    for seed in (1, 2):
        (source / "old/Thesis.odt").write_bytes(noise(3_000_000, seed))
        back_up(group, "node1", source)
    (source / "old/Thesis.odt").unlink()
    (source / "notes.txt").write_text("second thoughts")
    back_up(group, "node1", source)
    with browsing(home=group.path / "node1") as url:
        page.visit(url)
        page.wait_for("#list", "notes.txt")
        page.press(DOWN + ENTER)
        page.wait_for("#preview", "second thoughts")
        page.press("[")
        page.wait_for("#preview", "first thoughts")
        page.wait_for("#versions", "2 VERSIONS")
        assert_fits_every_screen(page, "file")
        page.press("]")
        page.wait_for("#preview", "second thoughts")
        page.press("c")
        page.wait_for("#status", "1 removed · 1 changed")
        assert_fits_every_screen(page, "changes")

        page.press("/thesis" + ENTER)
        page.wait_for(CURSOR, "deleted")
        page.press(ENTER)
        page.wait_for("#versions", "missing since")
        page.press("d")
        saved = downloaded(tmp_path / "saved/Thesis.odt")
        assert saved.read_bytes() == noise(3_000_000, 2)
        saved.unlink()
        page.click(".version:last-child a.save")
        assert downloaded(saved).read_bytes() == noise(3_000_000, 1)

        page.click("#reveal")
        page.wait_for("#crumbs", "old")
        page.press(ESCAPE + BACKSPACE)
        page.wait_for("#list", "notes.txt")
        assert "old" in page.text(CURSOR)
        page.click("#zip")
        with zipfile.ZipFile(downloaded(saved.with_name("papers.zip"))) as archive:
            assert archive.read("papers/old/Thesis.odt") == noise(3_000_000, 2)
        assert page.errors() == []

        dashboard = urlsplit(group.bard("dashboard").stdout.strip())
        with pytest.raises(HTTPError, match="401"):
            build_opener(ProxyHandler({})).open(
                urlsplit(url)._replace(query=dashboard.query).geturl()
            )
    page.press("[")
    page.wait_for("main", "has stopped")


def test_a_folder_of_100000_entries_opens_with_a_screenful_in_the_page(group, page, source):
    for number in range(100_000):
        os.close(os.open(f"{source}/file {number}", os.O_CREAT))
    back_up(group, "node2", source)
    shutil.rmtree(source)
    with browsing(home=group.path / "node2") as url:
        page.visit(url)
        page.wait_for("#status", "100,000 items")
        page.press(END)
        page.wait_for(CURSOR, "file 99999")
        page.run(
            "const list = document.getElementById('list'); list.scrollTop = list.scrollHeight / 2"
        )
        page.wait_for("#list", "file 50000")
        assert page.run("return document.querySelectorAll('*').length") < 600
        asked = "return performance.getEntriesByType('resource').map((one) => one.decodedBodySize)"
        assert sum(page.run(asked)) < 1 << 20


def test_a_file_named_or_filled_with_script_runs_none(group, page, source, tmp_path):
    svg = f'<svg xmlns="http://www.w3.org/2000/svg" width="9" height="9" onload="{MARK}">'
    files = {
        f"<img src=x onerror={MARK}>": f"<script>{MARK}</script>",
        "a.html": f"<img src=x onerror={MARK}><script>{MARK}</script>",
        "b.svg": f"{svg}<script>{MARK}</script></svg>",
        "c.png": f"<html><script>{MARK}</script>",
    }
    for name, text in files.items():
        (source / name).write_text(text)
    run_bard("--home", group.path / "node3", "backup", source, "--host", name := next(iter(files)))
    with browsing(home=group.path / "node3") as url:
        page.visit(url)
        page.wait_for(CURSOR, name)
        assert name in page.text("#timeline")
        page.press(ENTER)
        page.wait_for("#preview", files[name])
        page.press(DOWN)
        page.wait_for("#preview", files["a.html"])
        assert page.run("return document.querySelectorAll('img').length") == 0
        addresses = [page.text("#save", "href")]
        page.press(DOWN)
        assert wait_until(lambda: page.text("#preview img", "naturalWidth") == 9, PATIENCE_S)
        addresses.append(page.text("#preview img", "src"))
        page.press(DOWN)
        page.wait_for("#preview", "cannot be shown")
        page.press("/onerror" + ENTER)
        page.wait_for("#status", "1 found")
        for address, saved in zip(addresses, ("a.html", "b.svg"), strict=True):
            page.run("location.href = arguments[0]", address)
            assert downloaded(tmp_path / "saved" / saved).read_text() == files[saved]
        assert page.run("return [localStorage.ran, document.scripts.length]") == [None, 1]


def test_a_kit_alone_shows_the_past(group, page, source, tmp_path):
    (source / "gone.txt").write_text("still here")
    back_up(group, "node4", source)
    then = moment()
    group.bard("forget", "latest", "--prune", member="node4")
    with browsing(home=group.path / "node4") as url:
        page.visit(url)
        page.wait_for("#blank", "No snapshots yet")
    kit = group.path / "kits/node4.kit"
    with browsing("--kit", kit, "--as-of", then, home=tmp_path / "no home") as url:
        page.visit(url)
        page.wait_for("#past", "as they stood")
        page.click("a.row")
        page.wait_for("#preview", "still here")
