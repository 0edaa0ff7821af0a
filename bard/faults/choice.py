"""Which fault a node was told to run with, and the warning that goes with it."""

import os
import sys
import time
from contextlib import suppress

from bard.client.home import Home
from bard.errors import BardError
from bard.faults.table import find
from bard.node.node import HONEST, Parts
from bard.node.settings import read_settings


def choose_parts(home: Home, flag: str | None) -> Parts:
    """The flag beats the environment, which beats the file. An empty name means no fault."""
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
    line = f"{time.strftime('%F %T')} WARNING {text}"
    print(line, file=sys.stderr, flush=True)
    with suppress(OSError), home.log_file.open("a") as log:
        if not os.path.sameopenfile(log.fileno(), sys.stderr.fileno()):
            print(line, file=log)
