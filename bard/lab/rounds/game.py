"""A scenario: who plays, who deviates and how, and how the result is judged."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property, lru_cache
from random import Random
from typing import Any, ClassVar, Self, TypeVar

import msgspec
from msgspec.structs import replace

from bard.errors import BardError
from bard.lab.protocols.rounds import CountingSigner, Player, verifier_for
from bard.text import join_names
from bard.wire.codec import digest
from bard.wire.keys import Key
from bard.wire.signed import Verifier

T = TypeVar("T")
Row = dict[str, Any]

MAX_SIZE = 30
OBEDIENT = "obedient"


class BadSetup(BardError):
    """Options that make no game."""


class Setup(msgspec.Struct, frozen=True):
    """All that a run depends on. None means the scenario's default."""

    scenario: str
    n: int | None = None
    f: int | None = None
    seed: int = 0
    faults: dict[str, str] | None = None
    settings: dict[str, str] = {}


class Report(msgspec.Struct):
    """What one player did."""

    output: Any = None
    messages: int = 0
    signatures: int = 0
    bytes_by_round: list[int] = []
    messages_by_label: dict[str, int] = {}
    trace: list[tuple[int, str]] = []

    def read(self, kind: type[T]) -> T:
        return msgspec.convert(self.output, kind)


Reports = Mapping[str, Report]


class Findings(msgspec.Struct):
    """The result of a run or a study: which properties held, and what was measured."""

    properties: dict[str, bool]
    figures: Row = {}
    rows: list[Row] = []
    utilities: dict[str, float] = {}


def all_hold(checks: Iterable[Mapping[str, bool]]) -> dict[str, bool]:
    """Merge several checks: a property holds if it holds in each one that has it."""
    held: dict[str, bool] = {}
    for check in checks:
        for name, holds in check.items():
            held[name] = held.get(name, True) and holds
    return held


def numbered(prefix: str, count: int) -> tuple[str, ...]:
    return tuple(f"{prefix}{number}" for number in range(1, count + 1))


@lru_cache(maxsize=256)
def _key(name: str) -> Key:
    """Derive a player's key from its name.

    Anyone can do so: these keys sign the players' statements, and guard no connection.
    """
    return Key(digest(b"bard 1 lab player\0" + name.encode()))


class Game(ABC):
    """One scenario with its setup. A subclass makes the players and judges their reports."""

    SIZE: ClassVar[int] = 5
    SETTINGS: ClassVar[Sequence[str]] = ()
    BYZANTINE: ClassVar[Sequence[str]] = ()
    SELFISH: ClassVar[Sequence[str]] = ()

    names: tuple[str, ...]
    rounds: int
    f: int

    def __init__(self, setup: Setup) -> None:
        self.setup = setup
        self.n = self.SIZE if setup.n is None else setup.n
        self.group = digest(f"{setup.scenario} {setup.seed}".encode())
        if not 2 <= self.n <= MAX_SIZE:
            raise BadSetup(f"There cannot be {self.n} players. Give --nodes 2 to {MAX_SIZE}.")
        for key in setup.settings:
            self._require(key, self.SETTINGS, "setting")
        self.prepare()
        faults = self.default_faults() if setup.faults is None else setup.faults
        for name, fault in faults.items():
            self._require(name, self.names, "player")
            self._require(fault, [*self.faults_of(name), OBEDIENT], f"fault for {name} called")
        self.faults = {
            name: faults[name] for name in self.names if faults.get(name, OBEDIENT) != OBEDIENT
        }
        self.byzantine = [name for name, one in self.faults.items() if one in self.BYZANTINE]

    # What a scenario defines

    @abstractmethod
    def prepare(self) -> None:
        """Read the settings, and set `names`, `rounds` and `f`."""

    @abstractmethod
    def player(self, name: str, signer: CountingSigner) -> Player: ...

    @abstractmethod
    def judge(self, reports: Reports) -> Findings: ...

    @abstractmethod
    def study(self) -> Findings:
        """The paper's claims about this protocol, measured over many simulated runs."""

    def default_faults(self) -> dict[str, str]:
        return {}

    def faults_of(self, name: str) -> Sequence[str]:
        """The faults that this player can be given."""
        return [*self.BYZANTINE, *self.SELFISH]

    def alias(self, name: str) -> str:
        """The name by which others know a player. Several may share one."""
        return name

    def is_past_bound(self) -> bool:
        """Whether more players are faulty than the protocol promises to tolerate."""
        return len(self.byzantine) > self.f

    # What it may use

    def signer(self, name: str) -> CountingSigner:
        return CountingSigner(self.group, self.alias(name), _key(self.alias(name)))

    @cached_property
    def verifier(self) -> Verifier:
        return verifier_for(
            self.group, {one: _key(one).public for one in map(self.alias, self.names)}
        )

    def random(self, purpose: str) -> Random:
        """A random source that depends only on the seed and on `purpose`."""
        return Random(f"{self.setup.seed} {purpose}")

    def variant(self, **changes: Any) -> Self:
        """The same game with some fields of its setup changed."""
        return type(self)(replace(self.setup, **changes))

    def trials(self, default: int) -> range:
        """The seeds of a study."""
        count = self.whole_setting("trials", default, 1, 100_000)
        return range(self.setup.seed * count, (self.setup.seed + 1) * count)

    def choose_f(self, default: int, least: int, most: int) -> int:
        """Return the f that was asked for, or else `default` brought within the bounds."""
        if most < least:
            raise BadSetup(f"{self.n} players are too few for this scenario. Raise --nodes.")
        f = min(max(default, least), most) if self.setup.f is None else self.setup.f
        if not least <= f <= most:
            raise BadSetup(
                f"With {self.n} players, {self.setup.scenario} cannot have f = {f}. "
                f"Give --f {least} to {most}, or change --nodes."
            )
        return f

    def number_setting(self, key: str, default: float, least: float, most: float) -> float:
        """Read a setting that is a number within these bounds."""
        text = self.setup.settings.get(key)
        try:
            value = default if text is None else float(text)
        except ValueError:
            value = float("nan")
        if not least <= value <= most:
            raise BadSetup(f"{key} cannot be {text!r}. Give a number from {least} to {most}.")
        return value

    def whole_setting(self, key: str, default: int, least: int, most: int) -> int:
        """Read a setting that is a whole number within these bounds."""
        value = self.number_setting(key, default, least, most)
        if value != int(value):
            raise BadSetup(f"{key} cannot be {value}. Give a whole number.")
        return int(value)

    def _require(self, given: str, known: Sequence[str], what: str) -> None:
        if given not in known:
            raise BadSetup(
                f"{self.setup.scenario} has no {what} {given!r}. Choose among {join_names(known)}."
            )
