"""The disk, clock and randomness that owner and storer are handed.

The daemon passes real ones and the simulator its own, and both run the same code on top.
"""

import sqlite3
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from random import Random
from typing import Protocol, TypeVar, runtime_checkable

from bard.net.transport import Network
from bard.wire.codec import Buffer

T = TypeVar("T")


class Database(Protocol):
    """One SQLite connection with a transaction always open: a crash undoes what is uncommitted."""

    def execute(self, sql: str, parameters: Sequence[object] = ()) -> sqlite3.Cursor: ...

    def commit(self) -> None:
        """Make all writes so far durable. If that fails, the node stops: this does not return."""


def columns_of(database: Database, table: str) -> set[str]:
    """The names of a table's columns; none if there is no such table."""
    return {row[1] for row in database.execute(f"PRAGMA table_info({table})")}


def add_column(database: Database, table: str, name: str) -> None:
    """Give a table an integer column that starts at 0, unless it has it."""
    if name not in columns_of(database, table):
        database.execute(f"ALTER TABLE {table} ADD COLUMN {name} INTEGER DEFAULT 0")


class Files(Protocol):
    """Files below the home, named by relative paths. The methods block, and raise `OSError`."""

    def write(self, path: str, parts: Sequence[Buffer]) -> None:
        """Create or replace a file, all or nothing, durable on return. Makes its folders."""

    def read(self, path: str, limit: int = -1) -> bytes: ...

    def delete(self, path: str) -> None:
        """Remove a file if it is there."""

    def walk(self, folder: str) -> Iterable[str]:
        """Yield the paths of all complete files below `folder`, in any order, as they are read."""

    def folders(self, folder: str) -> list[str]:
        """The names of the folders directly in `folder`; none if it is missing.

        A link that leads nowhere is an error, as is a folder that cannot be read.
        """


@runtime_checkable
class _DatedFiles(Protocol):
    def written_ms(self, path: str) -> int: ...


def time_written_ms(files: Files, path: str) -> int:
    """When a file was last written, by the wall clock; 0 if `files` has no `written_ms` to tell."""
    return files.written_ms(path) if isinstance(files, _DatedFiles) else 0


class Offload(Protocol):
    async def __call__(self, work: Callable[[], T], /) -> T:
        """Run blocking work without holding up the event loop."""


async def run_inline(work: Callable[[], T], /) -> T:
    """The `Offload` of a program that has nothing else to do meanwhile."""
    return work()


def wall_ms() -> int:
    """This machine's clock."""
    return time.time_ns() // 1_000_000


@dataclass(frozen=True)
class Host:
    """Everything outside the process that a node touches.

    Monotonic time and sleeping come from the running event loop.
    """

    network: Network
    database: Database
    files: Files
    offload: Offload
    wall_ms: Callable[[], int]
    random: Random  # `SystemRandom` outside the simulator: nonces come from it
