"""The disk, clock and randomness that owner and storer are handed.

The daemon passes real ones and the simulator its own, and both run the same code on top.
"""

import sqlite3
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from random import Random
from typing import Protocol, TypeVar

from bard.net.transport import Network
from bard.wire.codec import Buffer

T = TypeVar("T")


class Database(Protocol):
    """One SQLite connection with a transaction always open: a crash undoes what is uncommitted."""

    def execute(self, sql: str, parameters: Sequence[object] = ()) -> sqlite3.Cursor: ...

    def commit(self) -> None:
        """Make all writes so far durable. If that fails, the node stops: this does not return."""


class Files(Protocol):
    """Files below the home, named by relative paths. The methods block, and raise `OSError`."""

    def write(self, path: str, parts: Sequence[Buffer]) -> None:
        """Create or replace a file, all or nothing, durable on return. Makes its folders."""

    def read(self, path: str, limit: int = -1) -> bytes: ...

    def delete(self, path: str) -> None:
        """Remove a file if it is there."""

    def walk(self, folder: str) -> list[str]:
        """The paths of all complete files below `folder`, sorted; none if it is missing."""

    def folders(self, folder: str) -> list[str]:
        """The names of the folders directly in `folder`."""


class Offload(Protocol):
    async def __call__(self, work: Callable[[], T], /) -> T:
        """Run blocking work without holding up the event loop."""


@dataclass(frozen=True)
class Host:
    """Monotonic time and sleeping come from the running event loop."""

    network: Network
    database: Database
    files: Files
    offload: Offload
    wall_ms: Callable[[], int]
    random: Random  # `SystemRandom` outside the simulator: nonces come from it
