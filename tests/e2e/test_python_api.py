import subprocess
import sys

import pytest

import bard
from bard.lab.compare import differences


def test_a_program_backs_up_lists_and_restores(group, tree, tmp_path):
    with bard.open_home(group.path / "node1") as backups:
        saved = backups.backup(tree, tmp_path / "gone", tags="nightly")
        assert [problem.path for problem in saved.problems] == [str(tmp_path / "gone")[1:]]
        assert backups.snapshots() == [saved.snapshot]
        assert (saved.snapshot.tags, saved.snapshot.complete) == (("nightly",), False)
        assert backups.restore(saved.snapshot, tmp_path / "out").files == saved.snapshot.files
        restored = tmp_path / "out" / tree.relative_to("/")
        assert list(differences(tree, restored)) == []
        (restored / "empty").unlink()
        (restored / "empty/in the way").mkdir(parents=True)
        with pytest.raises(bard.RestoreIncomplete, match="empty: Directory not empty"):
            backups.restore("latest", tmp_path / "out")
        with pytest.raises(bard.BardError, match="no snapshot"):
            backups.restore("beefy", tmp_path / "out")
    with bard.open_kit(group.path / "kits/node1.kit") as backups:
        backups.restore("latest", tmp_path / "from-kit")
        assert list(differences(tree, tmp_path / "from-kit" / tree.relative_to("/"))) == []
        with pytest.raises(bard.BardError):
            backups.backup(tree)


def test_the_api_is_loaded_only_when_it_is_used():
    code = "import sys, bard; assert 'bard.api' not in sys.modules; from bard import *; open_home"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
