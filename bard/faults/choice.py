"""Finds the fault that a node was told to run with, and warns of it."""

import os
import sys
import time
from contextlib import suppress

from bard.errors import BardError
from bard.faults.table import find
from bard.home.folder import Home
from bard.home.settings import read_settings
from bard.node.node import HONEST, Parts


def choose_parts(home: Home, flag: str | None) -> Parts:
    """Return the parts to build the node from: the honest ones, unless a fault is named.

    The flag beats the environment, which beats the settings file. An empty name means no fault.
    """
    sources = {
        "--fault": flag,
        "BARD_FAULT": os.environ.get("BARD_FAULT"),
        str(home.settings_file): read_settings(home.settings_file).fault or "",
    }
    source, name = next((key, text.strip()) for key, text in sources.items() if text is not None)
    if not name:
        return HONEST
    try:
        fault = find(name)
    except BardError as error:
        raise BardError(f"{source}: {error}") from None
    _warn(
        home,
        f"THIS NODE MISBEHAVES ON PURPOSE. With the fault {name!r}, set by {source}, it "
        f"{fault.node}. The group {fault.group}. Never use a fault in a group that you rely on.",
    )
    return fault.parts


def _warn(home: Home, text: str) -> None:
    """Write to standard error and to the node's log, but only once if they are the same file."""
    line = f"{time.strftime('%F %T')} WARNING {text}"
    print(line, file=sys.stderr, flush=True)
    with suppress(OSError), home.log_file.open("a") as log:
        if not os.path.sameopenfile(log.fileno(), sys.stderr.fileno()):
            print(line, file=log)
