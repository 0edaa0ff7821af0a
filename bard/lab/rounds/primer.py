"""The primer's scenarios: Dolev-Strong, the same with everyone lazy, and Just TRB."""

from collections.abc import Sequence
from typing import ClassVar

from bard.lab.protocols.byzantine import RandomlyFaulty, Silent
from bard.lab.protocols.primer import deviations
from bard.lab.protocols.primer.chains import Rotation
from bard.lab.protocols.primer.dolev_strong import (
    Deliveries,
    DolevStrong,
    LazyDolevStrong,
    proposal,
)
from bard.lab.protocols.primer.just_trb import JustTrb, Relations, cost_of_friendship, value_bytes
from bard.lab.protocols.primer.properties import check_instance
from bard.lab.protocols.rounds import CountingSigner, Player
from bard.lab.rounds.game import OBEDIENT, Findings, Game, Reports, Row, Setup, all_hold, numbered
from bard.lab.rounds.sim import simulate


class DolevStrongGame(Game):
    SETTINGS = ("instances", "trials")
    BYZANTINE: ClassVar[Sequence[str]] = ("silent", "equivocate", "random")
    SELFISH: ClassVar[Sequence[str]] = ("lazy",)

    def prepare(self) -> None:
        self._set_players(self.choose_f(2, 0, self.n - 1), 1, 1)

    def _set_players(self, f: int, instances: int, fewest: int) -> None:
        self.names, self.f = numbered("p", self.n), f
        self.instances = self.whole_setting("instances", instances, fewest, 1000)
        self.rounds = self.instances * (f + 1)
        self.rotation = Rotation(self.names, f, self.verifier)
        # What an instance that works is worth: more than the 2(n-1) values that it costs.
        self.worth = 3 * self.n * value_bytes(f)

    def core(self, name: str, signer: CountingSigner) -> DolevStrong:
        """Make the player, before any Byzantine wrapper is put around it."""
        return (LazyDolevStrong if self.faults.get(name) == "lazy" else DolevStrong)(
            self.rotation, signer
        )

    def player(self, name: str, signer: CountingSigner) -> Player:
        core = self.core(name, signer)
        match self.faults.get(name):
            case "silent":
                return Silent(core)
            case "equivocate":
                return deviations.Equivocating(core)
            case "random":
                coalition = {one: self.signer(one) for one in self.byzantine} | {name: signer}
                random = self.random(name)
                return RandomlyFaulty(
                    deviations.Colluding(core, coalition, random), self.names, random
                )
        return core

    def _checks(self, reports: Reports) -> list[dict[str, bool]]:
        sound = [name for name in self.names if name not in self.byzantine]
        outputs = {name: reports[name].read(Deliveries).delivered for name in sound}
        checks = []
        for instance in range(self.instances):
            leader = self.rotation.leader(instance)
            signed = [proposal(instance), *(() if leader in sound else deviations.OTHER_VALUES)]
            delivered = {
                name: [value for number, value in output if number == instance]
                for name, output in outputs.items()
            }
            checks.append(check_instance(delivered, leader, signed))
        return checks

    def _bytes(self, reports: Reports, name: str, first: int) -> int:
        return sum(reports[name].bytes_by_round[first * (self.f + 1) :])

    def _utilities(self, reports: Reports, first: int) -> dict[str, float]:
        """Each player's gains less its costs, in bytes, from instance `first` on.

        A leader whose value is delivered gains twice.
        """
        utilities = {name: float(-self._bytes(reports, name, first)) for name in self.names}
        for instance, check in list(enumerate(self._checks(reports)))[first:]:
            if check["integrity"] and check["agreement"] and check["termination"]:
                for name in self.names:
                    utilities[name] += self.worth
                utilities[self.rotation.leader(instance)] += self.worth * check["validity"]
        return utilities

    def judge(self, reports: Reports) -> Findings:
        return Findings(all_hold(self._checks(reports)), utilities=self._utilities(reports, 0))

    def study(self) -> Findings:
        """Play with no, one and every player lazy, against the same random coalitions."""
        settings = {"instances": str(self.n)} | self.setup.settings
        rows: list[Row] = []
        for lazy in ("none", "one", "all"):
            broken = messages = 0
            for seed in (seeds := self.trials(100)):
                random = self.variant(seed=seed).random("coalition")
                watched, *others = random.sample(self.names, self.n)
                idlers = {"none": [], "one": [watched], "all": self.names}[lazy]
                faults = dict.fromkeys(self.names, OBEDIENT) | dict.fromkeys(idlers, "lazy")
                faults |= {one: random.choice(self.BYZANTINE) for one in others[: self.f]}
                game = self.variant(seed=seed, faults=faults, settings=settings)
                reports = simulate(game)
                broken += not all(game.judge(reports).properties.values())
                messages += reports[watched].messages
            rows.append(
                {"lazy": lazy, "runs": len(seeds), "broken": broken, "messages_of_one": messages}
            )
        none, one, every = rows
        properties = {
            "obedience_is_safe": none["broken"] == 0,
            "one_lazy_breaks_nothing": one["broken"] == 0,
            "one_lazy_saves_messages": one["messages_of_one"] < none["messages_of_one"],
            "all_lazy_can_break": every["broken"] > 0,
        }
        return Findings(properties, rows=rows)


class AllLazyGame(DolevStrongGame):
    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        named = setup.faults or {}
        self.faults = {name: "lazy" for name in self.names if name not in named} | self.faults

    def default_faults(self) -> dict[str, str]:
        """Silence the f players after the first, since the lazy relay to the lowest numbers."""
        return dict.fromkeys(self.names[1 : self.f + 1], "silent")


class JustTrbGame(DolevStrongGame):
    BYZANTINE = (*DolevStrongGame.BYZANTINE, "spiteful")
    SELFISH = ("lazy", "no-dummies", "drop-one", "keep-one", "no-penance", "hermit")

    def prepare(self) -> None:
        self._set_players(self.choose_f(2, 1, self.n - 2), 4 * self.n, self.n)

    def core(self, name: str, signer: CountingSigner) -> DolevStrong:
        # Obedient players first: they are the friends worth keeping.
        others = sorted((one for one in self.names if one != name), key=self.faults.__contains__)
        sound = [one for one in others if one not in self.byzantine]
        match self.faults.get(name):
            case "lazy":
                return deviations.LazyJustTrb(self.rotation, signer)
            case "no-dummies":
                return deviations.NoDummies(self.rotation, signer)
            case "drop-one":
                return deviations.Shunning(self.rotation, signer, sound[-1:])
            case "keep-one":
                return deviations.Shunning(self.rotation, signer, others[1:])
            case "no-penance":
                return deviations.NoPenance(self.rotation, signer, sound[-1:])
            case "hermit":
                return deviations.Shunning(self.rotation, signer, others)
            case "spiteful":
                return deviations.Shunning(self.rotation, signer, {self.names[0]} - {name})
        return JustTrb(self.rotation, signer)

    def _row(self, reports: Reports, name: str) -> Row:
        relations, first = reports[name].read(Relations), self.instances - self.n
        x, y = len(relations.friends), len(relations.enemies)
        return {
            "player": name,
            "friends": x,
            "enemies": y,
            "steady": relations.settled_from <= first,
            "bytes": self._bytes(reports, name, first),
            "C(x,y)": round(cost_of_friendship(self.n, self.f, x, y)),
        }

    def judge(self, reports: Reports) -> Findings:
        """Check the properties, and take costs and utilities from the last n instances.

        Those are the steady state.
        """
        rows = [self._row(reports, name) for name in self.names if name not in self.byzantine]
        obedient = [row["player"] for row in rows if row["player"] not in self.faults]
        properties = all_hold(self._checks(reports)) | {
            "obedient_stay_friends": all(
                set(obedient) - {name} <= set(reports[name].read(Relations).friends)
                for name in obedient
            ),
            # Each penance is rounded up to a whole byte.
            "cost_matches": all(
                0 <= row["bytes"] - row["C(x,y)"] <= row["friends"] * row["enemies"]
                for row in rows
                if row["steady"] and row["player"] in obedient
            ),
        }
        utilities = self._utilities(reports, self.instances - self.n)
        return Findings(properties, {"value_bytes": value_bytes(self.f)}, rows, utilities)

    def study(self) -> Findings:
        """The first player tries each deviation, alone and with f spiteful players against it."""
        me, rows, checks = self.names[0], [], []
        for spiteful in (0, self.f):
            spite = dict.fromkeys(self.names[self.n - spiteful :], "spiteful")
            obedient_utility = 0.0
            for deviation in (OBEDIENT, *self.SELFISH):
                game = self.variant(faults=spite | {me: deviation})
                findings = game.judge(reports := simulate(game))
                row, utility = game._row(reports, me), findings.utilities[me]
                del row["player"], row["steady"]
                if deviation == OBEDIENT:
                    obedient_utility = utility
                    checks.append(findings.properties)
                checks.append({"cost_matches": findings.properties["cost_matches"]})
                # Rounding up can make the obedient player's penances a few bytes dearer.
                checks.append({"no_deviation_pays": utility <= obedient_utility + self.n**2})
                row |= {"utility": utility, "whole_run": game._utilities(reports, 0)[me]}
                rows.append({"spiteful": spiteful, "deviation": deviation} | row)
        return Findings(all_hold(checks), {"value_bytes": value_bytes(self.f)}, rows)
