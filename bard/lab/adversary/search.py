"""Looks for a strategy that pays: each duty left out, random ones, and changes to the best so far.

Two runs differ a little by chance, and climbing would mistake that for a gain. So a strategy pays
only if it beats obedience by `MARGIN`, and does so again in longer runs on other seeds. Where
holders mend, chance is as large as the margin, so a close result takes more of those runs.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import asdict, dataclass
from itertools import islice
from random import Random
from statistics import median_low
from typing import Any

from msgspec.structs import replace

from bard.errors import BardError
from bard.lab.adversary.absent_owner import MENDING_KINDS
from bard.lab.adversary.draw import MoveDrawer
from bard.lab.adversary.kinds import Route
from bard.lab.adversary.scenario import ANY, Misdeed, Move, Tampering, kinds_for
from bard.lab.adversary.trial import ARENAS, HORIZON_S, Measured, Strategy, measure
from bard.lab.sim.incentives import ABSENT_OWNER

MARGIN = 0.005  # of the obedient utility
_ROUND = 8  # trials at once, whatever the number of cores, so that a seed replays
_ARENA_WEIGHTS = {"alone": 5, "sleeper": 2, "short leases": 2, "pair": 1, ABSENT_OWNER: 2}
_PARENTS = 4  # in each arena
_RETRIALS, _CLOSE_RETRIALS = 3, 15
_MOST_MOVES = 6
_BUSIEST = "sleeper"  # the arena in which the most kinds travel
_OWED: tuple[Route, ...] = ("send", "answer")
_DUTIES = {(route, kind) for route in _OWED for kind in kinds_for(route, "drop")}  # and no junk

_Run = tuple[Strategy, int, int]  # with a seed and a horizon
StarMap = Callable[[Callable[..., Measured], Iterable[_Run]], Iterable[Measured]]


@dataclass
class Tried:
    """A strategy's result, beside that of obeying under the same conditions."""

    measured: Measured
    obedient_utility: int
    pays: bool = False

    @property
    def gain(self) -> float:
        """As a share of the obedient utility."""
        return self.measured.payoff.utility / self.obedient_utility - 1

    def row(self) -> dict[str, Any]:
        strategy, payoff, broken, _ = self.measured
        return {
            "deviation": str(strategy),
            "setting": strategy.arena,
            "utility": payoff.utility,
            "obedient_utility": self.obedient_utility,
            "pays": self.pays,
            "broken": broken,
        } | asdict(payoff)


def _middle(runs: list[Tried]) -> Tried:
    """The run that speaks for all: one that breaks a promise, or else that of the middle gain."""
    middle = median_low(one.gain for one in runs)
    tried = max(runs, key=lambda one: (bool(one.measured.broken), one.gain == middle))
    tried.pays = middle > MARGIN and not tried.measured.broken
    return tried


class Search:
    def __init__(self, seed: int, starmap: StarMap) -> None:
        self._seed = seed
        self._random = Random(f"search {seed}")
        self._starmap = starmap
        self._obedient: dict[_Run, int] = {}
        self._known: set[Strategy] = set()
        self._confirmed: dict[Strategy, Tried] = {}
        self._travelled: set[tuple[Route, str]] = set()
        self.tried: list[Tried] = []

    def run(self, trials: int) -> Iterator[Tried]:
        """Try this many strategies, and yield each result."""
        self._travelled |= measure(Strategy(_BUSIEST), self._seed, HORIZON_S).travelled
        while (count := min(_ROUND, trials - len(self.tried))) > 0:
            strategies = list(islice(self._omissions(), count // 2))
            self._known.update(strategies)
            strategies += [self._new_strategy() for _ in range(count - len(strategies))]
            for tried in self._try([(one, self._seed, HORIZON_S) for one in strategies]):
                self._known.add(tried.measured.strategy)
                self._travelled |= tried.measured.travelled
                if tried.gain > MARGIN and not tried.measured.broken:
                    tried = self.confirm(tried.measured.strategy)
                self.tried.append(tried)
                yield tried

    def _omissions(self) -> Iterator[Strategy]:
        """For each kind that a member has sent or answered, the untried strategy of never doing so.

        Some kinds travel only late in a trial, or only once another duty is left out.
        """
        duties = sorted(self._travelled & _DUTIES)
        self._random.shuffle(duties)
        each = (Strategy(_BUSIEST, (Tampering(route, "drop", kind),)) for route, kind in duties)
        return (one for one in each if one not in self._known)

    def confirm(self, strategy: Strategy) -> Tried:
        """Try a strategy on other seeds for twice as long, and return the middle result."""
        if strategy not in self._confirmed:
            again = self._retry(strategy, 1, _RETRIALS)
            if _middle(again).pays and min(one.gain for one in again) < 2 * MARGIN:
                again = self._retry(strategy, 1 + _RETRIALS, _CLOSE_RETRIALS)
            self._confirmed[strategy] = _middle(again)
        return self._confirmed[strategy]

    def _retry(self, strategy: Strategy, first: int, count: int) -> list[Tried]:
        seeds = range(self._seed + first, self._seed + first + count)
        return self._try([(strategy, seed, 2 * HORIZON_S) for seed in seeds])

    def _try(self, runs: list[_Run]) -> list[Tried]:
        twins = [(Strategy(one.arena), seed, horizon_s) for one, seed, horizon_s in runs]
        missing = [twin for twin in dict.fromkeys(twins) if twin not in self._obedient]
        results = list(self._starmap(measure, [*missing, *runs]))
        for twin, obedient in zip(missing, results, strict=False):
            if obedient.broken:
                raise BardError(f"A promise breaks while every member obeys: {obedient.broken}.")
            self._obedient[twin] = obedient.payoff.utility
        pairs = zip(results[len(missing) :], twins, strict=True)
        return [Tried(measured, self._obedient[twin]) for measured, twin in pairs]

    def _new_strategy(self) -> Strategy:
        while (strategy := self._draw()) in self._known or not strategy.moves:
            continue
        self._known.add(strategy)
        return strategy

    def _move(self, drawer: MoveDrawer, arena: str) -> Move:
        """Draw a move, though not one on a kind that has never travelled."""
        if arena == ABSENT_OWNER and self._random.random() < 0.8:
            return drawer.aimed(
                self._random.choice(("call", "answer")), self._random.choice(MENDING_KINDS)
            )
        while True:
            move = drawer.move()
            if isinstance(move, Misdeed) or move.is_unasked or move.kind == ANY:
                return move
            if (move.route, move.kind) in self._travelled:
                return move

    def _draw(self) -> Strategy:
        """A fresh strategy, or one of the best with a move added, removed or changed."""
        random = self._random
        name = random.choices(list(_ARENA_WEIGHTS), list(_ARENA_WEIGHTS.values()))[0]
        names = [f"node{number + 1}" for number in range(ARENAS[name].members)]
        drawer = MoveDrawer(random, names, ARENAS[name].subjects, None)
        # Each once, or a strategy whose new moves did nothing would crowd out the other parents.
        distinct = {one.measured.strategy: one for one in self.tried if one.measured.strategy.moves}
        rivals = [one for strategy, one in distinct.items() if strategy.arena == name]
        best = sorted((one for one in rivals if not one.measured.broken), key=lambda one: -one.gain)
        if len(best) < _PARENTS or random.random() < 0.4:
            return Strategy(
                name, tuple(self._move(drawer, name) for _ in range(random.choice([1, 1, 2, 3])))
            )
        moves = list(random.choice(best[:_PARENTS]).measured.strategy.moves)
        fresh = self._move(drawer, name)
        old = moves.pop(random.randrange(len(moves)))
        choices = [[old, fresh], [fresh], [], [replace(old, peers=fresh.peers, every=fresh.every)]]
        return Strategy(name, (*moves, *random.choices(choices, [4, 1, 1, 2])[0])[:_MOST_MOVES])
