"""Fines on leaders that passed us over, which become debts a little at a time.

From here, a leader that left us out looks like an honest one at the far end of our slow link. Its
payment crosses that link too, and a whole fine at once would put us behind for the next one.
"""

from bard.rsm.debts import CREDIT, READ_COST, Accounts, Cost

_STEP = CREDIT // 8  # for one instance, before markup
_MOST = 8 * READ_COST.weight  # for one leader


class Arrears:
    """They are kept in memory only: a restart forgives them."""

    def __init__(self, accounts: Accounts) -> None:
        self._accounts = accounts
        self._owed: dict[str, int] = {}
        self._pay_by_ms: dict[str, int] = {}

    def add(self, leader: str, weight: int) -> None:
        self._owed[leader] = min(self._owed.get(leader, 0) + weight, _MOST)

    def collect(self, room: dict[str, int], now_ms: int, timeout_ms: int) -> None:
        """Charge one step, within the `room` that an instance's limit has left for each peer."""
        debtors = [peer for peer in self._owed if room.get(peer, 0) > 0]
        if due := [peer for peer in debtors if not self._may_be_paying(peer, now_ms)]:
            peer = max(due, key=self._owed.__getitem__)
            size = min(self._owed[peer], room[peer], _STEP)
            self._accounts.charge(peer, Cost(size), size)
            self._pay_by_ms[peer] = now_ms + timeout_ms
            self._owed[peer] -= size
            if not self._owed[peer]:
                del self._owed[peer]

    def _may_be_paying(self, peer: str, now_ms: int) -> bool:
        """Steps must not outrun a distant peer's payments, nor stop for one that never pays."""
        return self._accounts[peer].debt.weight > 0 and now_ms < self._pay_by_ms.get(peer, 0)
