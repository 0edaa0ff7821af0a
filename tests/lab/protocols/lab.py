"""Runs a scenario as `bard lab run` does."""

from bard.lab.rounds import runner
from bard.lab.rounds.game import Setup


def setup(scenario, faults=None, n=None, f=None, seed=0, **settings):
    return Setup(scenario, n, f, seed, faults, {key: str(one) for key, one in settings.items()})


def run(*arguments, **options):
    return runner.run(setup(*arguments, **options))


def study(*arguments, **options):
    return runner.study(setup(*arguments, **options))


def broken(result):
    assert result["properties"]
    return {name for name, holds in result["properties"].items() if not holds}
