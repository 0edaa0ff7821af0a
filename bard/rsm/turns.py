"""When the turns of an instance start and time out, and who was untimely about it.

The report sends set-turn to the next leader only and lets timeouts double without end. Here it
goes to every voter, and a turn's timer starts only once a quorum has asked for that turn. Nodes
then cannot drift apart during a long partition, and timeouts can have a bound.
"""

from bard.rsm.effects import NEVER
from bard.rsm.records import Vote
from bard.wire.roster import Rules
from bard.wire.signed import Signed

_GROWTH = 1.5
_GROWING_TURNS = 10


class Turns:
    """The turn timer of one instance, and the set-turn votes that move it on."""

    def __init__(self, rules: Rules, quorum: int, requested: int) -> None:
        self.rules = rules
        self.quorum = quorum
        self.requested = requested
        self.current = 0
        self.started_ms = NEVER
        self._requests: dict[str, tuple[int, Signed]] = {}
        self._first_heard_ms: dict[str, int] = {}
        self._first_timeout_ms = NEVER  # when turn 0 was over for us, or would have been
        self._decided_turn = 0

    def enter(self, turn: int, now_ms: int) -> None:
        """Start a turn's timer. For turn 0, `now_ms` is when the proposal is due."""
        if turn > self.current:
            self._first_timeout_ms = min(self._first_timeout_ms, now_ms)
            self.current, self.started_ms = turn, now_ms
        elif turn == self.current:
            self.started_ms = min(self.started_ms, now_ms)

    def deadline_ms(self) -> int:
        """When the current turn times out. Never, while we wait for a turn that we asked for."""
        if self.requested > self.current:
            return NEVER
        growth = _GROWTH ** min(self.current, _GROWING_TURNS)
        return self.started_ms + int(self.rules.turn_timeout_ms * growth)

    def record(self, voter: str, vote: Vote, signed: Signed, now_ms: int) -> None:
        """Note when a voter first sent a set-turn, and the latest turn that it wants."""
        self._first_heard_ms.setdefault(voter, now_ms)
        known, _ = self._requests.get(voter, (0, signed))
        if vote.phase == "set-turn" and vote.lock_turn == -1 and vote.turn > known:
            self._requests[voter] = (vote.turn, signed)

    def _highest(self, count: int) -> list[tuple[int, Signed]]:
        """The `count` requests for the latest turns, or none if there are fewer."""
        ranked = sorted(self._requests.values(), key=lambda request: -request[0])
        return ranked[:count] if len(ranked) >= count else []

    def called_for(self) -> int:
        """The latest turn that f+1 voters want, so an honest one too. We join them."""
        requests = self._highest(self.rules.f + 1)
        return requests[-1][0] if requests else 0

    def elected(self) -> tuple[int, tuple[Signed, ...]]:
        """The latest turn that a quorum wants, and their votes."""
        requests = self._highest(self.quorum)
        return requests[-1][0] if requests else -1, tuple(signed for _, signed in requests)

    def finish(self, decided_turn: int, now_ms: int) -> None:
        """Record the turn that decided, for judging who was untimely."""
        self._decided_turn = decided_turn
        ended_ms = now_ms if decided_turn else self.started_ms + self.rules.turn_timeout_ms
        self._first_timeout_ms = min(self._first_timeout_ms, ended_ms)

    def failed_leaders(self, voters: tuple[str, ...]) -> tuple[str, ...]:
        """The voters who led a turn before the one that decided."""
        return voters[: max(0, self._decided_turn - 1)]

    def untimely(self, voters: tuple[str, ...]) -> list[str]:
        """Who timed out needlessly early, too late or never, or failed to lead a turn."""
        window_ms = self.rules.turn_timeout_ms // 2
        heard = self._first_heard_ms
        if not self._decided_turn:
            early_ms = self._first_timeout_ms - window_ms
            return [name for name in heard if heard[name] < early_ms and not self.requested]
        late_ms = self._first_timeout_ms + window_ms
        failed = self.failed_leaders(voters)
        return [one for one in voters if heard.get(one, NEVER) > late_ms or one in failed]
