"""The scenarios by name."""

from bard.lab.rounds import agreement, nbart, primer, register
from bard.lab.rounds.game import BadSetup, Game, Setup
from bard.text import join_names

SCENARIOS: dict[str, type[Game]] = {
    "dolev-strong": primer.DolevStrongGame,
    "dolev-strong-lazy": primer.AllLazyGame,
    "just-trb": primer.JustTrbGame,
    "nbart-eager": nbart.EagerGame,
    "nbart-lazy": nbart.LazyGame,
    "register": register.RegisterGame,
    "register-cv": register.CollaborativeGame,
    "register-hash": register.FingerprintGame,
    "majority": agreement.MajorityGame,
    "majority-broadcast": agreement.MajorityBroadcastGame,
    "detectable": agreement.DetectableGame,
}


def build(setup: Setup) -> Game:
    if setup.scenario not in SCENARIOS:
        raise BadSetup(
            f"There is no scenario {setup.scenario!r}. Choose among {join_names(list(SCENARIOS))}."
        )
    return SCENARIOS[setup.scenario](setup)
