"""The lecture notes' scenarios. One adversary moves all corrupt players, and knows every input."""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import combinations_with_replacement, islice, permutations, product
from typing import Any, ClassVar

from bard.errors import BardError
from bard.lab.protocols.agreement import detectable
from bard.lab.protocols.agreement.majority import Decision, Majority, MajorityBroadcast, Scripted
from bard.lab.protocols.agreement.utilities import OUTCOMES, Play, is_secure, outcome, parse_utility
from bard.lab.protocols.byzantine import RandomlyFaulty, Silent
from bard.lab.protocols.rounds import CountingSigner, Player
from bard.lab.rounds.game import BadSetup, Findings, Game, Reports, Row, all_hold, numbered
from bard.lab.rounds.sim import simulate
from bard.wire.codec import digest
from bard.wire.keys import Key

_MAX_STRATEGIES = 2000  # for one set of inputs
_ORDERS = [",".join(order) for order in permutations(OUTCOMES)]
_ZERO_FIRST = ["0,1,split", "0,split,1", "linear:3,0,2", "zeros"]
_PREFERENCES = [*_ORDERS, "linear:3,0,2", "linear:2,0,3", "zeros"]

Ballots = tuple[int | None, ...]  # what one honest player gets from each plotter; None is silence


class _AdversaryGame(Game):
    """A game whose rational players, the plotters, play the adversary's best strategy."""

    PREFERS: ClassVar[str] = "0,1,split"
    SETTINGS = ("prefers", "inputs")
    BYZANTINE = ("rational", "silent", "random")

    def _set_players(self, f: int, rounds: int, inputs: int) -> None:
        self.names, self.f, self.rounds = numbered("p", self.n), f, rounds
        drawn = "".join(self.random("inputs").choices("01", k=inputs))
        self.inputs = self.setup.settings.get("inputs", drawn)
        if len(self.inputs) != inputs or set(self.inputs) - {"0", "1"}:
            raise BadSetup(f"inputs cannot be {self.inputs!r}. Give bits like these: {drawn}.")
        try:
            self.utility = parse_utility(self.setup.settings.get("prefers", self.PREFERS))
        except BardError as error:
            raise BadSetup(str(error)) from None

    def default_faults(self) -> dict[str, str]:
        return dict.fromkeys(self.names[self.n - self.f :], "rational")

    @cached_property
    def honest(self) -> list[str]:
        honest = [name for name in self.names if name not in self.faults]
        if not honest:
            raise BadSetup("Every player is faulty, so there is nothing to check. Leave one out.")
        return honest

    @cached_property
    def plotters(self) -> list[str]:
        return [name for name, fault in self.faults.items() if fault == "rational"]

    @abstractmethod
    def obedient(self, name: str, signer: CountingSigner) -> Player: ...

    @abstractmethod
    def plotter(self, name: str, signer: CountingSigner, strategy: Any) -> Player: ...

    @abstractmethod
    def strategies(self, every: bool) -> Iterator[Any]:
        """Yield the adversary's strategies.

        Unless `every` is set, these are only a few, which between them reach every outcome.
        """

    @abstractmethod
    def claims(self, secure: dict[str, bool]) -> dict[str, bool]: ...

    def player(self, name: str, signer: CountingSigner) -> Player:
        match self.faults.get(name):
            case "rational":
                return self.plotter(name, signer, self._best_strategy)
            case "silent":
                return Silent(self.obedient(name, signer))
            case "random":
                return RandomlyFaulty(self.obedient(name, signer), self.names, self.random(name))
        return self.obedient(name, signer)

    @cached_property
    def _best_strategy(self) -> Any:
        """The strategy that is worth most. A tie goes to one that breaks the protocol."""

        def rank(strategy: Any) -> tuple[float, bool]:
            play, _ = self._try(strategy)
            return self.utility(play.outputs), not play.is_correct

        return max(self.strategies(every=False), key=rank)

    def _try(self, strategy: Any) -> tuple[Play, dict[str, bool]]:
        """Simulate a strategy. Returns its play, and the checks besides agreement and validity."""
        plotters = {name: self.plotter(name, self.signer(name), strategy) for name in self.plotters}
        findings = self.judge(simulate(self, plotters))
        checks = dict(findings.properties)
        is_correct = all([checks.pop("agreement"), checks.pop("validity")])
        return Play(tuple(findings.figures["honest_outputs"]), is_correct), checks

    def required(self) -> set[str]:
        """The outputs that validity allows. For a broadcast, the first player is the sender."""
        return {self.inputs} if self.names[0] in self.honest else {"0", "1"}

    def judge(self, reports: Reports) -> Findings:
        decided = [reports[name].read(Decision).bit for name in self.honest]
        bits = [bit for bit in decided if bit is not None]
        properties = {
            "agreement": len(set(bits)) <= 1,
            "validity": set(map(str, bits)) <= self.required(),
            "termination": len(bits) == len(decided),
        }
        figures = {"inputs": self.inputs, "honest_outputs": bits, "outcome": outcome(bits)}
        return Findings(properties, figures)

    def situations(self) -> Iterator[tuple[Sequence[str], str]]:
        """The corrupt players and the inputs, up to renaming."""
        last = self.names[self.n - self.f :]
        yield from ((last, "0"), (last, "1"))
        if self.f:
            yield (self.names[0], *last[1:]), "0"

    def study(self) -> Findings:
        """Play every strategy in every situation, and see which adversaries want a bad one."""
        searches, checks = [], []
        for corrupt, inputs in self.situations():
            faults = dict.fromkeys(corrupt, "rational")
            game = self.variant(faults=faults, settings={"inputs": inputs})
            strategies = list(islice(game.strategies(every=True), _MAX_STRATEGIES + 1))
            if len(strategies) > _MAX_STRATEGIES:
                raise BadSetup(
                    f"The adversary has over {_MAX_STRATEGIES:,} strategies at this size. "
                    "Lower --nodes or --f."
                )
            tried = [game._try(strategy) for strategy in strategies]
            searches.append([play for play, _ in tried])
            checks += [check for _, check in tried]
        rows: list[Row] = []
        for text in dict.fromkeys([*_PREFERENCES, self.setup.settings.get("prefers", "zeros")]):
            lost = sum(not is_secure(plays, parse_utility(text)) for plays in searches)
            rows.append({"prefers": text, "secure": not lost, "situations_broken": lost})
        figures = {
            "situations": len(searches),
            "strategies": len(checks),
            "breaking_strategies": sum(not one.is_correct for plays in searches for one in plays),
        }
        claims = self.claims({row["prefers"]: row["secure"] for row in rows})
        return Findings(all_hold(checks) | claims, figures, rows)


class MajorityGame(_AdversaryGame):
    def prepare(self) -> None:
        self._set_players(self.choose_f((self.n - 1) // 2, 0, self.n - 1), 1, self.n)

    def is_past_bound(self) -> bool:
        return 2 * len(self.byzantine) >= self.n

    def obedient(self, name: str, signer: CountingSigner) -> Player:
        return Majority(self.names, signer, self.verifier, int(self.inputs[self.names.index(name)]))

    def plotter(self, name: str, signer: CountingSigner, strategy: Any) -> Player:
        return Scripted(signer, {1: self._votes(name, strategy)})

    def _votes(self, name: str, ballots: Sequence[Ballots]) -> dict[str, int | None]:
        place = self.plotters.index(name)
        return {to: one[place] for to, one in zip(self.honest, ballots, strict=True)}

    def strategies(self, every: bool) -> Iterator[Any]:
        """Yield what each honest player gets from the plotters.

        It makes no difference which plotter sends which bit, so their order is left out.
        """
        plotters, honest = len(self.plotters), len(self.honest)
        if every:
            return product(combinations_with_replacement((0, 1, None), plotters), repeat=honest)
        return combinations_with_replacement([(0,) * plotters, (1,) * plotters], honest)

    def required(self) -> set[str]:
        return {self.inputs[self.names.index(name)] for name in self.honest}

    def situations(self) -> Iterator[tuple[Sequence[str], str]]:
        for ones in range(self.n - self.f + 1):
            yield self.names[self.n - self.f :], ("1" * ones).ljust(self.n, "0")

    def claims(self, secure: dict[str, bool]) -> dict[str, bool]:
        return {
            "theorem_2": secure["0,1,split"],
            "theorem_3": all(secure[one] for one in _ZERO_FIRST),
            "fails_if_split_preferred": not secure["split,0,1"],
        }


class MajorityBroadcastGame(MajorityGame):
    def prepare(self) -> None:
        self._set_players(self.choose_f((self.n - 1) // 2, 0, self.n - 1), 2, 1)

    def obedient(self, name: str, signer: CountingSigner) -> Player:
        return MajorityBroadcast(self.names, signer, self.verifier, int(self.inputs))

    def plotter(self, name: str, signer: CountingSigner, strategy: Any) -> Player:
        dealt, ballots = strategy
        first = dict(zip(self.honest, dealt, strict=True)) if name == self.names[0] else {}
        return Scripted(signer, {1: first, 2: self._votes(name, ballots)})

    def strategies(self, every: bool) -> Iterator[Any]:
        deals = list(combinations_with_replacement((0, 1), len(self.honest)))
        for ballots in super().strategies(every):
            for dealt in deals if self.names[0] in self.plotters else deals[:1]:
                yield dealt, ballots

    def required(self) -> set[str]:
        return _AdversaryGame.required(self)

    def situations(self) -> Iterator[tuple[Sequence[str], str]]:
        return _AdversaryGame.situations(self)

    def claims(self, secure: dict[str, bool]) -> dict[str, bool]:
        return {"theorem_1": all(secure[one] for one in _ZERO_FIRST)}


class DetectableGame(_AdversaryGame):
    SIZE = 4
    PREFERS = "split,0,1"

    def prepare(self) -> None:
        f = self.choose_f(self.n - 2, 0, self.n - 1)
        self._set_players(f, detectable.last_setup_round(f) + f + 1, 1)

    def _fresh(self, signer: CountingSigner) -> CountingSigner:
        return signer.with_key(Key(digest(self.group + signer.key.seed)))

    def obedient(self, name: str, signer: CountingSigner) -> Player:
        return detectable.Detectable(self.names, self.f, self._fresh(signer), int(self.inputs))

    def plotter(self, name: str, signer: CountingSigner, strategy: Any) -> Player:
        return detectable.TacticFollowing(
            self.names, self.f, self._fresh(signer), int(self.inputs), strategy
        )

    def strategies(self, every: bool) -> Iterator[Any]:
        """Yield tactics made of `detectable.MOVES`. All plotters follow the same one."""
        setups = product(detectable.MOVES, repeat=3) if every else [("obey",) * 3, ("split",) * 3]
        bits = detectable.MOVES if self.names[0] in self.plotters else ("obey",)
        return (detectable.Tactic._make((*setup, bit)) for setup, bit in product(setups, bits))

    def judge(self, reports: Reports) -> Findings:
        findings = super().judge(reports)
        aborts = {reports[name].read(Decision).aborted for name in self.honest}
        sender = self.names[0]
        revealed = any(reports[sender].bytes_by_round[detectable.last_setup_round(self.f) :])
        findings.properties |= {
            "abort_together": len(aborts) == 1,
            "completeness": bool(self.faults) or aborts == {False},
            "fairness": not (True in aborts and sender in self.honest and revealed),
        }
        findings.figures["aborted"] = True in aborts
        return findings

    def claims(self, secure: dict[str, bool]) -> dict[str, bool]:
        return {"secure_if_split_preferred": secure["split,0,1"]}
