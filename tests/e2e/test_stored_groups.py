"""What an earlier release stored must keep opening."""

import shutil
import subprocess
from pathlib import Path

import pytest

from bard.lab.compare import differences
from bard.wire.versions import NEWEST
from tests import needs
from tests.e2e import watch
from tests.e2e.conftest import Group, run_bard
from tests.e2e.stored.make import PASSPHRASE, write_sources


@needs.tools("xz")
@pytest.mark.parametrize("name", ["formats-1", "formats-2"])
def test_a_stored_group_starts_restores_and_goes_on(name, tmp_path):
    archive = Path(__file__).with_name("stored") / f"{name}.tar.xz"
    subprocess.run(["tar", "-x", "--no-same-owner", "-f", archive, "-C", tmp_path], check=True)
    group, source = Group(tmp_path / "group", 5), write_sources(tmp_path / "files")
    (tmp_path / "words").write_text(PASSPHRASE)
    kits = group.path / "kits"

    def assert_restores(*options):
        group.bard("restore", "latest", "--target", tmp_path / "out", *options)
        assert list(differences(source, tmp_path / "out/files")) == []
        shutil.rmtree(tmp_path / "out")

    group.bard("evidence", "verify", group.path / "node6.proof")
    group.cluster("up")
    try:
        assert_restores()
        assert group.json("check", "--read-data")["tolerates"] == 1
        assert watch.status(group)["height"] > 40
        watch.assert_agreed(group, group.names, ["node6"])
        group.bard("group", "remove", "node6")
        group.wait_for(lambda: watch.status(group)["version"] == {"group": NEWEST, "node": NEWEST})
        used = watch.status(group)["quota"]["used"]
        run_bard("--home", group.path / "node1", "backup", "files", cwd=tmp_path)
        assert watch.status(group)["quota"]["used"] - used < 20_000  # it builds on the old chunks
        group.kill("node1", "node2")
        assert_restores("--kit", kits / "node1.kit")
        assert_restores("--kit", kits / "locked.kit", "--passphrase-file", tmp_path / "words")
    finally:
        group.cluster("down")
