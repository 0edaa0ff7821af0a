"""Why a test may skip: a tool is missing, or the machine is unable.

A tool can be installed, so in CI every skip is a failure unless its reason comes from `unable`.
"""

import os
import shutil
from pathlib import Path

import pytest

_UNABLE = "Not possible here: "
_LINES = Path(__file__).with_name("tools.txt").read_text().splitlines()
_PACKAGES = dict(line.split() for line in _LINES if not line.startswith("#"))


def is_ci():
    return os.environ.get("CI", "").lower() in ("true", "1")


def unable(what):
    """The reason for a skip that no package would mend: the kernel, the user or the clone."""
    return _UNABLE + what


def is_excused(reason):
    return reason.startswith(_UNABLE)


def _complaint(programs):
    """Which of these programs are missing and how to get them, or an empty string."""
    packages = {name: _PACKAGES[name] for name in programs}
    if not (missing := [name for name in programs if not shutil.which(name)]):
        return ""
    wanted = " ".join(sorted({packages[name] for name in missing}))
    return f"Needs {', '.join(missing)}. On Debian: apt install {wanted}"


def tools(*programs):
    """A mark for a test that runs these programs."""
    complaint = _complaint(programs)
    return pytest.mark.skipif(bool(complaint), reason=complaint)


def require(*programs):
    """Skip the running test unless these programs are installed."""
    if complaint := _complaint(programs):
        pytest.skip(complaint)
