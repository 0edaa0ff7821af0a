"""Makes a scenario that breaks a promise as small as will still break it."""

import re
from collections.abc import Iterator
from itertools import chain

from msgspec.structs import fields, replace

from bard.lab.adversary.run import Attacked, play
from bard.lab.adversary.scenario import Scenario, Setting, Step, Tampering

_MOST_RUNS = 120
_KEPT_FIELDS = ("route", "action", "kind", "deed", "luck", "reason", "seconds", "edits", "members")


def _promise(broken: str | None) -> str:
    """Which promise a message is about: its first clause, without names and figures."""
    return re.sub(r"[\d.+']+", "", (broken or "").partition(":")[0])


def _simpler_steps(step: Step) -> Iterator[Step]:
    if isinstance(step, Tampering):
        for at in range(len(step.edits)):
            yield replace(step, edits=(*step.edits[:at], *step.edits[at + 1 :]))
    for field in fields(step):
        if field.name not in _KEPT_FIELDS and getattr(step, field.name) != field.default:
            yield replace(step, **{field.name: field.default})


def _simpler(scenario: Scenario) -> Iterator[Scenario]:
    """Yield scenarios that are one change simpler, the boldest changes first."""
    steps, size = scenario.steps, len(scenario.steps) // 2 or 1
    while size:
        for at in range(0, len(steps), size):
            yield replace(scenario, steps=(*steps[:at], *steps[at + size :]))
        size //= 2
    for field in fields(Setting):
        if field.name != "members" and getattr(scenario.setting, field.name) != field.default:
            yield replace(
                scenario, setting=replace(scenario.setting, **{field.name: field.default})
            )
    for at, step in enumerate(steps):
        for simpler in _simpler_steps(step):
            yield replace(scenario, steps=(*steps[:at], simpler, *steps[at + 1 :]))


def _pinned(outcome: Attacked, scenario: Scenario) -> Iterator[Scenario]:
    """Yield scenarios in which a step that edits any field keeps to one of its last edits."""
    for step, edit in reversed(outcome.picked):
        pinned = (replace(one, edits=(edit,)) if one == step else one for one in scenario.steps)
        yield replace(scenario, steps=tuple(pinned))


def shrink(failed: Attacked) -> Attacked:
    """Return the run of the smallest scenario found that breaks the same promise."""
    best, tried = failed, set[Scenario]()
    while len(tried) < _MOST_RUNS:
        assert best.scenario is not None
        candidates = chain(_simpler(best.scenario), _pinned(best, best.scenario))
        candidate = next((one for one in candidates if one not in tried), None)
        if candidate is None:
            break
        tried.add(candidate)
        if _promise((outcome := play(candidate)).broken) == _promise(failed.broken):
            best = outcome
    return best
