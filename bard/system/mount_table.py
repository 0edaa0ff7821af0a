"""The mounted file systems, found without touching any: a dead server would not answer."""

import os
import re
import subprocess
from pathlib import Path
from typing import NamedTuple

from bard.system import uses_linux

UNKNOWN_DEVICE = -1
# "X on PATH type KIND (...)" on Linux, and "X on PATH (KIND, ...)" on macOS.
_LINE = re.compile(rb".*? on (/.*?) (?:type (\S+) \(.*|\(([^,()]+)[^()]*)\)")


class Mount(NamedTuple):
    device: int
    path: bytes
    kind: str


def mounts() -> list[Mount]:
    """Every mount, oldest first. Empty if the system does not tell."""
    try:
        if uses_linux():
            return _parse_mountinfo(Path("/proc/self/mountinfo").read_bytes())
        places = {"PATH": "/sbin:/bin:/usr/sbin:/usr/bin", "LC_ALL": "C"}
        listing = subprocess.run(["mount"], env=places, capture_output=True, timeout=30)
        return parse_listing(listing.stdout)
    except (OSError, subprocess.TimeoutExpired):
        return []


def parse_listing(listing: bytes) -> list[Mount]:
    """Read what the program `mount` prints, which has no device numbers."""
    lines = filter(None, map(_LINE.fullmatch, listing.split(b"\n")))
    return [Mount(UNKNOWN_DEVICE, line[1], _kind(line[2] or line[3])) for line in lines]


def _parse_mountinfo(table: bytes) -> list[Mount]:
    found = []
    for fields in (line.split(b" ") for line in table.split(b"\n") if line):
        path = re.sub(rb"\\([0-7]{3})", lambda code: bytes([int(code[1], 8)]), fields[4])
        device = os.makedev(*map(int, fields[2].split(b":")))
        found.append(Mount(device, path, _kind(fields[fields.index(b"-") + 1])))
    return found


def _kind(text: bytes) -> str:
    return os.fsdecode(text).partition(".")[0]
