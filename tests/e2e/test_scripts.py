import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest


def test_the_demo_tells_the_whole_story_and_leaves_nothing(bard, tmp_path, monkeypatch):
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    story = bard("demo").stdout
    assert "Every byte, mode, time and link is identical." in story
    pids = re.findall(r"node\d  process (\d+)", story)
    assert len(set(pids)) == 5
    assert not any(Path("/proc", pid).exists() for pid in pids)
    assert os.listdir(tmp_path) == []


@pytest.mark.slow
@pytest.mark.skipif(shutil.which("restic") is None, reason="restic is not installed")
def test_the_benchmark_measures_both_tools_and_every_process():
    script = Path(__file__).parents[2] / "scripts/bench.py"
    command = [sys.executable, script, "--mib=16", "--rounds=1", "--json"]
    result = subprocess.run(command, capture_output=True, text=True)
    assert result.returncode in (0, 3), result.stderr  # 3: slower than the goal, as under load
    figures = json.loads(result.stdout)
    assert {"bard backup", "restic backup"} <= figures["seconds"].keys()
    for process in ("bard backup", "bard restore", "node1", "node5"):
        assert 10 < figures["peak_mib"][process] < 300
