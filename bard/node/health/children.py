"""Runs a module of bard in a process of its own, so that nothing it does can hold the node up."""

import asyncio
import os
import signal
import sys
from contextlib import suppress

from bard.text import printable

_STOP_S = 3.0
_KEPT_BYTES = 2000


async def run_child(module: str, *arguments: str, feed: bytes = b"") -> tuple[int, str]:
    """Return its exit code and the end of its messages. If cancelled, it stops all it started."""
    child = await asyncio.create_subprocess_exec(
        *(sys.executable, "-P", "-m", module, *arguments),
        stdin=asyncio.subprocess.PIPE,
        stdout=asyncio.subprocess.DEVNULL,
        stderr=asyncio.subprocess.PIPE,
        start_new_session=True,
    )
    try:
        _, messages = await child.communicate(feed)
        return await child.wait(), printable(b" ".join(messages[-_KEPT_BYTES:].split()))
    finally:
        for number in (signal.SIGTERM, signal.SIGKILL):
            if child.returncode is None:
                with suppress(ProcessLookupError, PermissionError, TimeoutError):
                    os.killpg(child.pid, number)
                    await asyncio.wait_for(child.wait(), _STOP_S)
