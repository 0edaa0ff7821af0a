"""What a node uses, and whether that stays flat over a run."""

import os
import re
import sqlite3
from collections.abc import Sequence
from contextlib import closing
from pathlib import Path
from statistics import median
from typing import NamedTuple

from bard.errors import BardError
from bard.home.folder import Home

# By how much the last third of a run may stand above the middle one. The first third warms up.
ALLOWANCES = {"memory_kib": 2048, "descriptors": 4, "database_kib": 64, "wal_kib": 512}


class Trend(NamedTuple):
    middle: float
    last: float
    peak: int
    is_flat: bool


def memory_kib(pid: int, field: str = "VmRSS") -> int:
    return int(re.findall(rf"{field}:\s*(\d+) kB", Path(f"/proc/{pid}/status").read_text())[0])


def sample(home: Home) -> dict[str, int]:
    if (pid := home.running_pid()) is None:
        raise BardError(f"{home.path.name} has stopped by itself.")
    # The file's own size lags, by whatever is still in the write-ahead log.
    with closing(sqlite3.connect(f"{home.database_file.as_uri()}?mode=ro", uri=True)) as database:
        query = "SELECT page_count * page_size FROM pragma_page_count, pragma_page_size"
        (database_bytes,) = database.execute(query).fetchone()
    return {
        "memory_kib": memory_kib(pid),
        "descriptors": len(os.listdir(f"/proc/{pid}/fd")),
        "database_kib": database_bytes >> 10,
        "wal_kib": os.path.getsize(f"{home.database_file}-wal") >> 10,
    }


def trend(gauge: str, values: Sequence[int]) -> Trend:
    """Medians, so that neither a burst nor the sawtooth between checkpoints passes for growth."""
    third = len(values) // 3
    middle, last = median(values[-2 * third : -third]), median(values[-third:])
    return Trend(middle, last, max(values), last - middle <= ALLOWANCES[gauge])
