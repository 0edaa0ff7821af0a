"""Processors, worker processes and a process's limits."""

import os
import resource
import subprocess
from contextlib import suppress
from typing import TYPE_CHECKING

from bard.system import IS_MACOS, is_portable, offered, uses_linux

if TYPE_CHECKING:
    from multiprocessing.pool import Pool

_FIRST_PROCESSOR_BYTES = 4096


def usable_processors() -> int:
    affinity = offered(os, "sched_getaffinity")
    return len(affinity(0)) if affinity else os.cpu_count() or 1


def has_aes_instructions() -> bool:
    """Whether the processor is known to do AES itself. Without that it is slow."""
    if not uses_linux():
        return IS_MACOS
    with suppress(OSError), open("/proc/cpuinfo", "rb") as described:
        return b"aes" in described.read(_FIRST_PROCESSOR_BYTES).split()
    return False


def worker_pool(size: int | None = None) -> "Pool":
    """Start worker processes, by default one for each processor.

    They may begin as new interpreters, as on macOS, so their work must rely on nothing inherited.
    """
    from multiprocessing import get_context

    return get_context("spawn" if is_portable() else None).Pool(size or usable_processors())


def allow_open_files(wanted: int) -> None:
    """Raise the limit on open files towards `wanted`. macOS refuses less than its hard limit."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if hard != resource.RLIM_INFINITY:
        wanted = min(wanted, hard)
    while soft != resource.RLIM_INFINITY and wanted > soft:
        try:
            resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))
            return
        except (ValueError, OSError):
            wanted //= 2


def has_ended(pid: int) -> bool:
    """Whether a process is gone or only waits to be reaped. True too if nothing can tell."""
    with suppress(OSError):
        if uses_linux():
            with open(f"/proc/{pid}/stat", "rb") as stat:
                return stat.read().rpartition(b") ")[2].startswith(b"Z")
        state = subprocess.run(["ps", "-o", "stat=", "-p", str(pid)], capture_output=True).stdout
        return state.strip()[:1] in (b"", b"Z")
    return True
