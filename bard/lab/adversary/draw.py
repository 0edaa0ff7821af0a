"""Draws scenarios. Nothing here knows what is in any kind of record."""

from random import Random
from typing import get_args

from msgspec.structs import replace

from bard.lab.adversary.absent_owner import MENDING_KINDS
from bard.lab.adversary.kinds import Route
from bard.lab.adversary.scenario import (
    ACTIONS,
    ANY,
    DEEDS,
    INTRUSIONS,
    KITS,
    LUCK,
    Action,
    Edit,
    Luck,
    Misdeed,
    Mishap,
    Move,
    Scenario,
    Setting,
    Source,
    Step,
    Tampering,
    kinds_for,
)
from bard.storage.records import Reason
from bard.wire.roster import largest_f
from bard.wire.versions import NEWEST

_CALL_ENDS: tuple[Route, ...] = ("call", "answer")
_ROUTES: dict[Route, int] = {"send": 5, "receive": 1, "propose": 4, "call": 4, "answer": 4}
# How many times likelier than the other actions: to do harm one adds, and to save one leaves out.
_HOSTILE: dict[Action, int] = {"alter": 3, "volunteer": 3, "escalate": 2, "drop": 2}
_SELFISH: dict[Action, int] = {"drop": 5, "refuse": 4, "alter": 3, "ignore once": 2, "delay": 2}
_SWEEPS: list[tuple[Route, Action]] = [
    ("propose", "volunteer"),
    ("propose", "volunteer"),
    ("call", "volunteer"),
    ("call", "volunteer"),
    ("call", "escalate"),
    ("answer", "refuse"),
    ("answer", "refuse"),
    ("send", "volunteer"),
]
# The kinds that travel only in one mishap, which a blind draw would seldom meet.
_BROUGHT: dict[Luck, list[tuple[Route, str]]] = {
    "join_by_code": [
        *(("propose", kind) for kind in ("Redemption", "Arrival", "Order")),
        *(("answer", kind) for kind in ("AskAdmission", "AskRosters")),
        ("call", "AskAdmission"),
    ],
    "rescue": [
        *((route, kind) for route in _CALL_ENDS for kind in ("AskProgress", "AskConsent")),
        ("send", "Handovers"),
        ("receive", "Handovers"),
    ],
    "lose_an_owner_and_a_holder": [(route, kind) for route in _CALL_ENDS for kind in MENDING_KINDS],
    "replace_the_authority": [("propose", "Appoint"), ("propose", "Order")],
}
_LONG_LUCK: tuple[Luck, ...] = ("fill_a_disk_for_long", "shrink_a_disk")
_HURRIED_S = 45  # an attack that outlasts the ration of instances


def _many(route: Route) -> int:
    return 2000 if route == "propose" else 24  # a batch takes as many as fit


def draw_scenario(seed: int, members: int | None = None, cheats: int | None = None) -> Scenario:
    """The scenario of a seed. `members` and `cheats` take the place of what it would draw."""
    random = Random(f"adversary {seed}")
    size = random.choice([5] * 11 + [8])
    setting = Setting(
        members=members or size,
        attack_s=random.choice([15, 15, 15, 15, 30, 30, 30, 70]),
        version=random.choice([1, *[NEWEST] * 9]),
        checkpoint_interval=random.choice([8, 32]),
        is_roomy=random.random() < 0.1,
    )
    names = [f"node{number + 1}" for number in range(setting.members)]
    chosen = tuple(sorted(random.sample(names, cheats or largest_f(setting.members))))
    drawer = MoveDrawer(random, names, chosen, setting.attack_s)
    steps: list[Step] = [drawer.move() for _ in range(random.choice([2, 4, 4, 6, 8, 12]))]
    for _ in range(mishaps := random.choice([0, 0, 0, 1, 1, 3])):
        steps.append(Mishap(luck := random.choice(LUCK), random.randrange(setting.attack_s // 2)))
        if luck in _BROUGHT:  # few other steps, or an eviction mostly comes first
            moves = [one for one in steps if not isinstance(one, Mishap)]
            kept = [one for one in steps if one not in moves[:-2]]
            steps = [*kept, *(drawer.aimed(*one) for one in random.choices(_BROUGHT[luck], k=3))]
    if not mishaps and random.random() < 0.6:  # with no bad luck, the checks are strictest
        sweep = drawer.sweep()
        steps = [*steps[: random.choice([0, 2])], *sweep]  # more would mostly bring an eviction
        if any(one.route == "propose" and not one.seconds for one in sweep):
            setting = replace(setting, attack_s=_HURRIED_S)
    if setting.version > 1 and random.random() < 0.25:
        setting = replace(setting, undo_s=8)
    if setting.version > 1 and random.random() < 0.2:
        return _with_break_in(random, Scenario(seed, setting, chosen, tuple(steps)))
    if any(getattr(one, "luck", "") in _LONG_LUCK for one in steps) and random.random() < 0.6:
        setting = replace(setting, is_roomy=True)  # a sanction bites only beyond the headroom
    if setting.version > 1 and random.random() < 0.12:
        setting = replace(setting, is_grown=True)
        steps.append(drawer.other_history())
    return Scenario(seed, setting, chosen, tuple(steps))


def _with_break_in(random: Random, scenario: Scenario) -> Scenario:
    """Make one cheat an intruder in its member's home.

    Some mishaps are left out. The past is dated by the storers' clocks, and nobody repairs it.
    """
    victim, seconds = scenario.cheats[0], scenario.setting.attack_s
    left_out = {"set_clocks_wrong", "lose_an_owner_and_a_holder", "replace_a_member", "rescue"}
    steps = [one for one in scenario.steps if getattr(one, "luck", "") not in left_out]
    for deed in random.sample(INTRUSIONS, random.randint(2, len(INTRUSIONS))):
        steps.append(Misdeed(deed, start_s=random.randrange(seconds // 2), members=(victim,)))
    return replace(scenario, steps=tuple(steps), victim=victim)


class MoveDrawer:
    """Draws moves for one strategy.

    Each strategy leans to a route, an action and some peers of its own, since holes tend to need
    several steps of one sort.
    """

    def __init__(
        self, random: Random, names: list[str], cheats: tuple[str, ...], attack_s: int | None
    ) -> None:
        """Without `attack_s` it draws for a selfish member, whose moves last for good."""
        self._random = random
        self._others = [name for name in names if name not in cheats or len(cheats) > 1]
        self._cheats = cheats
        self._attack_s = attack_s
        self._usual = self._route_and_action()
        self._usual_peers = self._peers()
        self._reason = random.choice(get_args(Reason))
        self._leaning = random.choice([0, 0.5, 0.8])

    def _route_and_action(self) -> tuple[Route, Action]:
        random = self._random
        route = random.choices(list(_ROUTES), list(_ROUTES.values()))[0]
        favoured = _HOSTILE if self._attack_s else _SELFISH
        weights = [favoured.get(action, 1) for action in ACTIONS[route]]
        return route, random.choices(ACTIONS[route], weights)[0]

    def _peers(self) -> tuple[str, ...]:
        count = self._random.choice([0, 0, 0, 1, 1, 2, len(self._others) - 1])
        return tuple(sorted(self._random.sample(self._others, count)))

    def move(self) -> Move:
        random, seconds = self._random, self._attack_s
        start_s = random.choice([0, 0, 0, random.randrange(seconds)]) if seconds else 0
        end_s = random.choice([None] * 3 + [start_s + random.randint(1, 15)]) if seconds else None
        is_usual = random.random() < self._leaning
        timing = {
            "start_s": start_s,
            "end_s": end_s,
            "members": random.choice([(), (), self._cheats[:1]]) * (len(self._cheats) > 1),
            "peers": self._usual_peers if is_usual else self._peers(),
            "every": random.choice([1, 1, 1, 1, 2, 5]),
        }
        if random.random() < 0.08:
            return Misdeed(random.choices(DEEDS, [3, 1, 1])[0], **timing)  # type: ignore[arg-type]
        route, action = self._usual if is_usual else self._route_and_action()
        if route == "answer" and seconds and random.random() < 0.2:
            timing["peers"] = (KITS,)
        elif route == "propose" and action != "volunteer":  # a batch goes to everyone
            timing["peers"] = ()
        return Tampering(route, action, **self._details(route, action), **timing)  # type: ignore[arg-type]

    def other_history(self) -> Misdeed:
        """Draw a step in which the first cheat, as the founder, serves another history."""
        return Misdeed("serve another history", members=self._cheats[:1], peers=self._peers())

    def aimed(self, route: Route, kind: str) -> Tampering:
        """Draw a step on this kind, for the whole attack."""
        actions = [one for one in ACTIONS[route] if kind in kinds_for(route, one)]
        action = self._random.choices(actions, [_HOSTILE.get(one, 1) for one in actions])[0]
        details = self._details(route, action) | {"kind": kind}
        return Tampering(route, action, **details)  # type: ignore[arg-type]

    def sweep(self) -> list[Tampering]:
        """Draw one action for most of a route's kinds, at one pace, and floods of a few.

        A hole that takes two kinds at once, or one kind among many, is otherwise seldom met.
        """
        random = self._random
        route, action = random.choice(_SWEEPS)
        if action == "refuse":  # each peer hears a reason of its own
            return [
                Tampering(route, action, reason=random.choice(get_args(Reason)), peers=(peer,))
                for peer in self._others
            ]
        seconds = random.choice([0, 1]) if route == "propose" else 2
        flooded = 0.3 if route == "propose" else random.choice([0, 1, 1])  # a batch holds only few
        steps = []
        for kind in kinds_for(route, action):
            if random.random() < 0.75:
                copies = _many(route) if action == "volunteer" and random.random() < flooded else 1
                details = self._details(route, action)
                details |= {"kind": kind, "seconds": seconds, "copies": copies}
                details |= {"edits": ()} if random.random() < 0.9 else {}
                steps.append(Tampering(route, action, **details))  # type: ignore[arg-type]
        return steps

    def _details(self, route: Route, action: Action) -> dict[str, object]:
        random, is_unasked = self._random, action in ("volunteer", "escalate")
        kind = random.choice(kinds_for(route, action))
        details: dict[str, object] = {"kind": kind}
        if not is_unasked and random.random() < 0.2:
            details["kind"] = ANY
        if action == "alter" or is_unasked:
            count = random.choice([0, 1, 1, 2] if is_unasked else [1, 1, 2])
            details["edits"] = tuple(Edit(lot=random.getrandbits(30)) for _ in range(count))
            if self._attack_s and random.random() < 0.3:  # no strategy, but it meets many fields
                details["edits"] = (Edit(ANY),)
        if action == "repeat" or action == "volunteer":
            many = _many(route)
            details["copies"] = random.choice([2, many] if action == "repeat" else [1, 1, many])
        if is_unasked:
            details["seconds"] = random.choices([0, 1, 4], [1, 5, 2])[0]
            details["source"] = random.choices(get_args(Source), [4, 1, 1, 1])[0]
        elif action == "delay":
            details["seconds"] = random.choice([0.2, 0.9, 1.5, 4.5, 12])
        elif action == "refuse":
            details["reason"] = self._reason
        return details
