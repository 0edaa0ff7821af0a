"""A restore that fetches what it can, and goes on as the members who hold the rest return."""

import time
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import TypeVar

from bard.archive.store import doubt_of
from bard.client.node_client import NodeClient
from bard.client.repository import Repository
from bard.errors import BardError
from bard.net.transport import Unreachable
from bard.text import join_names

T = TypeVar("T")

_ANYONE = frozenset(["any member"])
_LONGEST_PAUSE_S = 30.0


class WaitingRestore:
    """Repeats an attempt whenever more of the backups have come within reach."""

    def __init__(
        self,
        open_repository: Callable[[], AbstractContextManager[Repository]],
        say: Callable[[str], None],
    ) -> None:
        self._open = open_repository
        self._say = say

    def run(self, attempt: Callable[[Repository], T | None]) -> T | None:
        """Return the result of the first attempt that has one.

        None if the last one failed with every member there, so that waiting would not help.
        """
        failures = 0
        while failures < 2:  # the second rules out a member that came back just then
            absent = frozenset[str]()
            try:
                with self._open() as repository:
                    absent = _absent(repository)
                    if (result := attempt(repository)) is not None:
                        return result
            except Unreachable:
                absent = _ANYONE
            except BardError:
                if not (absent or self._absent()):
                    raise
            # Compared with those absent before it, since one may have returned while it ran.
            now = self._absent()
            failures = 0 if absent or now else failures + 1
            if now and now >= absent:
                self._wait(now)
        return None

    def _absent(self) -> frozenset[str]:
        try:
            with self._open() as repository:
                return _absent(repository)
        except Unreachable:
            return _ANYONE

    def _wait(self, absent: frozenset[str]) -> None:
        self._say(
            f"Waiting for {join_names(sorted(absent))} to come back. Ctrl-C keeps what is there."
        )
        began = time.monotonic()
        while self._absent() >= absent:
            time.sleep(min(1 + (time.monotonic() - began) / 20, _LONGEST_PAUSE_S))


def _absent(repository: Repository) -> frozenset[str]:
    """The members whose return would bring something within reach."""
    store = repository.store
    waiting_for = store.read_status().backups.waiting_for if isinstance(store, NodeClient) else ()
    return frozenset([*waiting_for, *doubt_of(store, "").unheard])
