"""The first release says so when it meets what it cannot read, and harms nothing."""

import io
import re
import shutil
import subprocess
import tarfile

import pytest

from tests import needs
from tests.e2e.old_release import ARCHIVE, COMMIT, NEW, OLD, founded_by, run

pytestmark = needs.tools("xz")
BY_NAME = re.compile(r"version 2\b")


def contents(archive):
    with tarfile.open(fileobj=io.BytesIO(archive)) as tar:
        return {one.name: tar.extractfile(one).read() for one in tar if one.isfile()}


def assert_old_node_refuses(group, name):
    group.stop(name)
    log = group.home(name).log_file
    log.write_text("")
    child = group.spawn(name, OLD)
    group.wait_for(lambda: child.poll() is not None or group.answers(name))
    assert child.poll() == 1
    assert BY_NAME.search(log.read_text()), log.read_text()


def test_the_stored_release_is_the_released_commit():
    command = ["git", "-C", ARCHIVE.parents[3], "archive", COMMIT, "bard"]
    if (
        not shutil.which("git")
        or (found := subprocess.run(command, capture_output=True)).returncode
    ):
        pytest.skip(needs.unable(f"reading commit {COMMIT}, which takes a full git clone."))
    assert contents(ARCHIVE.read_bytes()) == contents(found.stdout)


def test_the_old_release_refuses_a_group_that_the_new_one_founded(tmp_path):
    with founded_by(NEW, tmp_path) as group:
        assert group.versions() == {NEW}
        backup = group.back_up("node1")
        assert_old_node_refuses(group, "node1")
        group.start("node1")
        group.assert_home_restores(backup)
        group.assert_one_log()


def test_the_old_release_accepts_no_roster_of_a_group_that_the_new_one_founded(tmp_path):
    """The kit's format is unchanged, so it is the charter that it refuses, in its own words."""
    with founded_by(NEW, tmp_path) as group:
        refusal = run(OLD, "snapshots", "--kit", group.kit("node1"), codes=(1,)).stderr
        assert "gives no roster that can be verified" in refusal


def test_the_old_release_refuses_a_home_that_the_new_node_has_run_on(tmp_path):
    with founded_by(OLD, tmp_path) as group:
        backup = group.back_up("node1")
        group.upgrade("node1")
        assert group.versions() == {OLD}
        assert_old_node_refuses(group, "node1")
        group.start("node1")
        group.assert_home_restores(backup)
        group.assert_one_log()
