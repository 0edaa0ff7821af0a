"""What the tests of joining and recovery share."""

import random
from contextlib import closing

from bard.client.repository import connect
from bard.home.folder import Home
from bard.lab.compare import differences
from tests.e2e.conftest import run_bard


def status(home):
    """Without a process for each look."""
    with closing(connect(home)) as node:
        return node.status()


def write_files(folder, size=200_000):
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "noise").write_bytes(random.Random(str(folder)).randbytes(size))
    (folder / "note").write_text(f"This is {folder.name}.")
    return folder


def assert_kit_restores(kit, source, target, *options, snapshot="latest"):
    nowhere = Home(target.with_name("no-home"))
    arguments = ("restore", snapshot, "--kit", kit, "--target", target, *options)
    run_bard("--home", nowhere.path, *arguments)
    assert list(differences(source, target / source.relative_to("/"))) == []
    assert not nowhere.path.exists()


def is_whole(homes):
    """Each can lose `parity` members, and the storers really hold what it thinks that they do."""
    reports = {report["member"]: report for report in map(status, homes)}
    held = {
        (storer, one["name"]): one["held_by_me"]
        for storer, report in reports.items()
        for one in report["members"]
    }
    for owner, report in reports.items():
        backups = report["backups"]
        if backups["objects"] and backups["tolerates"] < backups["parity"]:
            return False
        for one in report["members"]:
            if one["name"] in reports and held.get((one["name"], owner)) != one["holds_for_me"]:
                return False
    return True


def convicted(homes):
    return {one["accused"] for home in homes for one in status(home)["evidence"]}
