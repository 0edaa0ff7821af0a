"""What an adversary wants of the honest players' outputs, and when a protocol is safe from it."""

from collections.abc import Callable, Iterable, Sequence
from math import isfinite
from typing import NamedTuple

from bard.errors import BardError

OUTCOMES = ("0", "1", "split")

Utility = Callable[[Sequence[int]], float]


class Play(NamedTuple):
    """The honest players' outputs under one strategy, and whether agreement and validity held."""

    outputs: tuple[int, ...]
    is_correct: bool


def outcome(outputs: Sequence[int]) -> str:
    """Which of `OUTCOMES` these outputs are."""
    return "split" if len(set(outputs)) > 1 else str(outputs[0])


def linear(worths: Sequence[float]) -> Utility:
    """The utility that gives each of `OUTCOMES` a fixed worth."""
    return lambda outputs: worths[OUTCOMES.index(outcome(outputs))]


def strict(order: Sequence[str]) -> Utility:
    """The utility that ranks the outcomes in this order, best first.

    The protocols toss no coins, so ranks order the strategies as strict preferences do.
    """
    return linear([-order.index(one) for one in OUTCOMES])


def zero_preferring(outputs: Sequence[int]) -> float:
    return outputs.count(0)


def parse_utility(text: str) -> Utility:
    if text == "zeros":
        return zero_preferring
    if sorted(order := text.split(",")) == sorted(OUTCOMES):
        return strict(order)
    try:
        worths = [float(one) for one in text.removeprefix("linear:").split(",")]
    except ValueError:
        worths = []
    if text.startswith("linear:") and len(worths) == 3 and all(map(isfinite, worths)):
        return linear(worths)
    raise BardError(
        f"{text!r} is not a preference. Write an order such as split,0,1; or the worths of 0, 1 "
        "and a split, such as linear:3,0,2; or zeros."
    )


def is_secure(plays: Iterable[Play], utility: Utility) -> bool:
    """Whether every strategy that breaks the protocol is worth less than one that does not."""
    ranked = [(utility(play.outputs), not play.is_correct) for play in plays]
    return not max(ranked)[1]
