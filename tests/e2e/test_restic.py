import os
import shutil
import subprocess
from contextlib import contextmanager

import pytest

from bard.lab.compare import differences
from bard.lab.processes import BARD


@contextmanager
def gateway(*arguments):
    command = [*BARD, *map(str, arguments)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            yield process.stdout.readline().strip()
        finally:
            process.terminate()
    assert process.returncode == 0


def restic(url, *arguments):
    command = ["restic", "--no-cache", "-r", url, *map(str, arguments)]
    environment = os.environ | {"RESTIC_PASSWORD": "test", "NO_PROXY": "127.0.0.1"}
    result = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=240)
    assert result.returncode == 0, result.stderr
    return result.stdout


@pytest.mark.skipif(not shutil.which("restic"), reason="restic is not installed")
def test_stock_restic_keeps_its_repository_in_the_group_with_a_storer_dead(group, tree, tmp_path):
    with gateway("--home", group.path / "node1", "serve", "restic") as url:
        restic(url, "init")
        restic(url, "backup", tree)
        group.kill("node3")
        os.truncate(tree / "noise", 2 << 20)
        restic(url, "backup", tree)
        used = group.json("status")["quota"]["used"]
        restic(url, "forget", "--keep-last", 1, "--prune", "--max-unused", 0)
        assert group.json("status")["quota"]["used"] < used / 2
        assert "no errors were found" in restic(url, "check", "--read-data")
        restic(url, "restore", "latest", "--target", tmp_path / "out")
    assert list(differences(tree, tmp_path / "out" / tree.relative_to("/"))) == []
    with gateway("serve", "restic", "--kit", group.path / "kits/node1.kit") as url:
        restic(url, "restore", "latest", "--target", tmp_path / "from-kit")
    assert list(differences(tree, tmp_path / "from-kit" / tree.relative_to("/"))) == []
