import json
import subprocess
import sys
from pathlib import Path

import pytest


@pytest.mark.slow
def test_kills_during_backups_leave_one_log_no_debt_no_accusation_and_every_backup():
    root = Path(__file__).parents[2]
    command = [
        sys.executable,
        "-m",
        "scripts.soak_crashes",
        "--rounds=3",
        "--blackouts=1",
        "--json",
    ]
    result = subprocess.run(command, capture_output=True, text=True, cwd=root)
    assert result.returncode == 0, result.stderr
    report = json.loads(result.stdout)
    assert (report["kills"], report["restored"]) == (3 + 5, 4)
