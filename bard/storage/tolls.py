"""Bills the requesters whose vows never come."""

from collections import Counter

from bard.rsm.debts import Cost
from bard.storage.group import Group, monotonic_ms
from bard.wire.signed import Signed
from bard.witness.service import Vowed
from bard.witness.unvowed import Unvowed


class Tolls:
    def __init__(self, group: Group) -> None:
        self._group = group
        self._requesters: dict[str, Unvowed] = {}
        self._charged: Counter[str] = Counter()
        self._height = group.replica.log.height
        self._first_tab = group.replica.log.state.tab

    def _of(self, name: str) -> Unvowed:
        if name not in self._requesters:
            self._requesters[name] = Unvowed(self._group.agent.linger_ms)
        return self._requesters[name]

    def on_answered(self, request: Signed) -> None:
        group = self._group
        is_seated = group.roster.may_speak(request.signer, request.identity)
        if is_seated and group.holds_seat() and group.replica.is_in_step():
            self._of(request.signer).on_request(request.id, monotonic_ms(), group.now_ms)

    def on_vowed(self, vowed: Vowed) -> None:
        if vowed.vow.target == self._group.me:
            self._of(vowed.requester).on_vow(vowed.vow.request_ids)

    def collect(self) -> None:
        """Call when the log has advanced."""
        group, rules, log = self._group, self._group.rules, self._group.replica.log
        if log.height > self._height and self._height not in log.entries:
            self._requesters.clear()  # we skipped entries, and the vows in them
        self._height = log.height
        patience_ms = group.agent.linger_ms + rules.heartbeat_ms + 4 * rules.turn_timeout_ms
        for name, unvowed in self._requesters.items():
            # A debtor pays only what the log could have cost, and its other debts take half.
            limit = (log.state.tab - self._first_tab) // 2 - self._charged[name]
            price = min(unvowed.take_overdue(group.now_ms - patience_ms), limit)
            if price > 0 and group.roster.is_seated(name):
                self._charged[name] += price
                group.replica.accounts.charge(name, Cost(price), price)
                group.wake()
