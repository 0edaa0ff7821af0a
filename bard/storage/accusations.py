"""Keeps the proofs that this node holds until the log has judged them."""

from collections.abc import Callable, Iterator

from bard.errors import Malformed
from bard.storage.ledger.ledger import Accusation
from bard.storage.ledger.proofs import Proof, judge
from bard.storage.views import LedgerView
from bard.witness.records import Request

_MOST_WAITING = 256  # against one member


class Accusations:
    """The queue of proofs, by accused member."""

    def __init__(self, ledger: LedgerView, wake: Callable[[], None]) -> None:
        self._ledger = ledger
        self._wake = wake
        self._waiting: dict[str, list[Proof]] = {}
        self._liars: set[str] = set()

    def add(self, proof: Proof) -> None:
        """Queue a proof for the log, unless it would punish nobody. Lies go before losses."""
        if not self._would_punish(proof):
            return
        finding = judge(self._ledger.facts(), proof)
        accused = finding.accused if finding else proof.request.peek(Request).target
        waiting = self._waiting.setdefault(accused, [])
        if finding:
            self._liars.add(accused)
            waiting.insert(0, proof)
        else:
            waiting.append(proof)
        del waiting[_MOST_WAITING:]
        self._wake()

    def has_lied(self, name: str) -> bool:
        """Whether we hold a proof of the member's lie that the log has not judged yet."""
        return name in self._liars

    def commands(self) -> Iterator[Accusation]:
        for accused, waiting in list(self._waiting.items()):
            while waiting and not self._would_punish(waiting[0]):
                del waiting[0]
            if not waiting:
                del self._waiting[accused]
                self._liars.discard(accused)
            yield from map(Accusation, waiting[:4])

    def _would_punish(self, proof: Proof) -> bool:
        try:
            return self._ledger.would_punish(proof)
        except Malformed:
            return False
