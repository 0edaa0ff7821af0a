"""Bills the requesters whose vows never come."""

from collections import Counter
from collections.abc import Callable

from bard.rsm.effects import NEVER
from bard.storage.views import DebtView, GroupView
from bard.storage.waiting import monotonic_ms
from bard.wire.signed import Signed
from bard.witness.service import Vowed
from bard.witness.unvowed import Unvowed


class UnvowedBilling:
    """Matches the requests that we answered with the vows in the log."""

    def __init__(
        self, group: GroupView, debts: DebtView, linger_ms: int, wake: Callable[[], None]
    ) -> None:
        """Start with no bills. An honest requester lets its vows wait for up to `linger_ms`."""
        self._group = group
        self._debts = debts
        self._linger_ms = linger_ms
        self._wake = wake
        self._requesters: dict[str, Unvowed] = {}
        self._charged: Counter[str] = Counter()
        self._height = group.height
        self._first_log_cost = group.log_cost

    def _of(self, name: str) -> Unvowed:
        if name not in self._requesters:
            self._requesters[name] = Unvowed(self._linger_ms)
        return self._requesters[name]

    def on_answered(self, request: Signed) -> None:
        group = self._group
        is_seated = group.roster.may_speak(request.signer, request.identity)
        if is_seated and group.holds_seat() and group.is_in_step():
            self._of(request.signer).on_request(request.id, monotonic_ms(), group.now_ms)

    def on_vowed(self, vowed: Vowed) -> None:
        if vowed.vow.target == self._group.me:
            self._of(vowed.requester).on_vow(vowed.vow.request_ids)

    def collect(self) -> None:
        """Charge for the requests whose vows are overdue. Call it when the log has advanced."""
        group, rules = self._group, self._group.rules
        if group.height > self._height and not group.has_entry(self._height):
            self._requesters.clear()  # we skipped entries, and the vows in them
        self._height = group.height
        patience_ms = self._linger_ms + rules.heartbeat_ms + 4 * rules.turn_timeout_ms
        for name, unvowed in self._requesters.items():
            if not group.has_hurry_to_spare(name):  # its vows come as fast as the log lets them
                unvowed.take_overdue(NEVER)
            # A debtor pays only what the log could have cost, and its other debts take half.
            limit = (group.log_cost - self._first_log_cost) // 2 - self._charged[name]
            price = min(unvowed.take_overdue(group.now_ms - patience_ms), limit)
            if price > 0 and group.roster.is_seated(name):
                self._charged[name] += price
                self._debts.charge(name, price)
                self._wake()
