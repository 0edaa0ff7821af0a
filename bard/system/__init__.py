"""What differs between operating systems and builds of Python. Each call here has a fallback.

No other package may use such a call, which tests/system/test_boundary.py holds.
"""

import os
import sys
from typing import Any

SWITCH = "BARD_PORTABLE"
IS_MACOS = sys.platform == "darwin"
IS_LINUX = sys.platform == "linux"


def is_portable() -> bool:
    """Whether the environment forces every fallback."""
    return os.environ.get(SWITCH, "") not in ("", "0")


def uses_linux() -> bool:
    """Whether to rely on what only Linux does."""
    return IS_LINUX and not is_portable()


def offered(module: object, name: str) -> Any:
    """A function or constant of a module, or None if this build lacks it or the switch is on."""
    return None if is_portable() else getattr(module, name, None)
