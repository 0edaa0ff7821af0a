"""Keeps a member's keys from using up each other's budget.

Whoever has stolen a node's key must not be able to starve the kit, or the node that takes over.
"""

from collections.abc import Callable, Iterator
from typing import Generic, Literal, Protocol, TypeVar

from bard.net.transport import Peer
from bard.wire.roster import READER

_Role = Literal["kit", "latest", "earlier"]


class Budget(Protocol):
    def hang_up(self) -> None:
        """Close every connection that it has let in."""


B = TypeVar("B", bound=Budget)


class Budgets(Generic[B]):
    """Three for each member: for its kit, its latest key that has come, and all earlier ones."""

    def __init__(self, make: Callable[[], B]) -> None:
        self._make = make
        self._budgets: dict[tuple[str, _Role], B] = {}
        self._latest: dict[str, int] = {}

    def __getitem__(self, peer: Peer) -> B:
        name, role = peer.name, self._role_of(peer)
        if (name, role) not in self._budgets:
            self._budgets[name, role] = self._make()
        return self._budgets[name, role]

    def by_member(self) -> Iterator[tuple[str, B]]:
        return ((name, budget) for (name, _), budget in self._budgets.items())

    def _role_of(self, peer: Peer) -> _Role:
        if peer.identity == READER:
            return "kit"
        if peer.identity > self._latest.setdefault(peer.name, peer.identity):
            self._latest[peer.name] = peer.identity
            if earlier := self._budgets.get((peer.name, "earlier")):
                earlier.hang_up()  # or each of a member's keys could keep a budget full
            self._budgets[peer.name, "earlier"] = self._budgets.pop((peer.name, "latest"))
        return "latest" if peer.identity == self._latest[peer.name] else "earlier"
