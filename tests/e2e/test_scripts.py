import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from tests import needs


def test_the_demo_tells_the_whole_story_and_leaves_nothing(bard, tmp_path, monkeypatch):
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    story = bard("demo").stdout
    assert "Every byte, mode, time and link is identical." in story
    pids = re.findall(r"node\d  process (\d+)", story)
    assert len(set(pids)) == 5
    assert not any(Path("/proc", pid).exists() for pid in pids)
    assert os.listdir(tmp_path) == []


@pytest.mark.slow
@needs.tools("restic")
def test_the_benchmark_measures_both_tools():
    options = ["--mib=16", "--rounds=1", "--against=restic", "--input=random", "--json"]
    command = [sys.executable, "-m", "benchmarks.compare", *options]
    result = subprocess.run(command, capture_output=True, text=True)
    assert result.returncode in (0, 3), result.stderr  # 3: slower than the goal, as under load
    tools = json.loads(result.stdout)["inputs"]["random"]["tools"]
    assert tools["bard"]["stored_bytes"] > 1.3 * tools["restic"]["stored_bytes"] > 16 << 20
    assert min(tools["bard"]["client_mib"], tools["bard"]["server_mib"]) > 10
