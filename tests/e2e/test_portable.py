"""A real group with every fallback forced, and backups that pass between the two coders."""

import os

import pytest

from bard.system import SWITCH

# Takes from each new Python what macOS lacks, so that a call past the switch fails.
WITHOUT_LINUX = """
import os, socket, sys
sys.modules["pyeclib"] = None
for module, names in (
    (os, "memfd_create O_PATH O_NOATIME listxattr getxattr setxattr sched_getaffinity preadv"),
    (socket, "TCP_INFO TCP_USER_TIMEOUT"),
):
    for name in names.split():
        vars(module).pop(name, None)
"""


@pytest.fixture
def choose(tmp_path, monkeypatch):
    """`choose(is_portable)` decides how the processes run that are started from then on."""
    (tmp_path / "site").mkdir()
    (tmp_path / "site/sitecustomize.py").write_text(WITHOUT_LINUX)
    inherited = os.environ.get("PYTHONPATH", "").split(os.pathsep)

    def choose(is_portable):
        monkeypatch.setenv(SWITCH, str(int(is_portable)))
        folders = [str(tmp_path / "site")] * is_portable + inherited
        monkeypatch.setenv("PYTHONPATH", os.pathsep.join(filter(None, folders)))

    return choose


@pytest.mark.parametrize("is_portable", [True, False], ids=["made portably", "restored portably"])
def test_a_backup_made_with_one_coder_restores_with_the_other(
    choose, make_group, tree, is_portable
):
    choose(is_portable)
    group = make_group(4, ("turn_timeout=1s", "heartbeat=500ms", "parity=2"))
    group.bard("backup", tree)
    group.assert_restores(tree)

    choose(not is_portable)
    group.cluster("down")
    # Each object has one data shard, so one of these two holders has only parity to give.
    group.cluster("start", "node2")
    group.cluster("start", "node1")
    group.assert_restores(tree)
    group.cluster("start", "node3")
    group.cluster("stop", "node2")
    group.assert_restores(tree)
