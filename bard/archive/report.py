"""What a backup or a restore tells its caller, while it runs and afterwards."""

from collections import Counter
from dataclasses import dataclass, field

from bard.archive.records import Snapshot, Totals


class Observer:
    """Is told of a run's progress, on the thread that started it. This base class ignores it."""

    wants_estimate = False  # a backup has no total unless one is counted, which is not free

    def expect(self, size: int) -> None:
        """The run has `size` bytes to go through."""

    def estimate(self, size: int) -> None:
        """A backup has about `size` bytes in all. Only this is told on another thread."""

    def advance(self, size: int) -> None:
        """Another `size` bytes are done."""

    def notice(self, message: str) -> None:
        """Something the user should know, which is no failure."""

    def problem(self, path: bytes, reason: str) -> None:
        """A path was not saved, or not restored."""


@dataclass
class BackupReport:
    snapshot: Snapshot | None = None  # None after a dry run
    totals: Totals = field(default_factory=Totals)
    new_files: int = 0
    changed_files: int = 0
    unchanged_files: int = 0
    read_bytes: int = 0
    stored_bytes: int = 0
    gaps: int = 0
    is_hollow: bool = False  # it lost most of what its predecessor had


@dataclass
class RestoreReport:
    files: int = 0
    folders: int = 0
    size: int = 0
    written_bytes: int = 0
    skipped: int = 0  # left as they were, by the overwrite policy
    failed: int = 0
    # What could not be set, such as "owner", and on how many files.
    not_set: Counter[str] = field(default_factory=Counter)
