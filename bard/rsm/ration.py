"""An allowance for each peer, which use drains and time refills."""


class Ration:
    def __init__(self) -> None:
        self._used: dict[str, tuple[float, int]] = {}  # by peer: how much, as of when

    def allows(self, peer: str, now_ms: int, capacity: int, refill_ms: int) -> bool:
        """Whether any is left. A ration that is used up is whole again after `refill_ms`."""
        used, then_ms = self._used.get(peer, (0, now_ms))
        used = max(0, used - capacity * (now_ms - then_ms) / refill_ms)
        self._used[peer] = (used, now_ms)
        return used < capacity

    def spend(self, peer: str, amount: int) -> None:
        """Use up some of a peer's ration. Call after `allows`."""
        used, then_ms = self._used[peer]
        self._used[peer] = (used + amount, then_ms)

    def credit_all(self, amount: int) -> None:
        """Give every peer back this much of what it has used."""
        for peer, (used, then_ms) in self._used.items():
            self._used[peer] = (max(0, used - amount), then_ms)
