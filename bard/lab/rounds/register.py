"""The scenarios of the regular register."""

from statistics import fmean, linear_regression
from typing import ClassVar

from bard.lab.protocols.byzantine import RandomlyFaulty, Silent
from bard.lab.protocols.register import server
from bard.lab.protocols.register.client import OPERATION_ROUNDS, Client, ClientHistory
from bard.lab.protocols.register.history import irregular_reads
from bard.lab.protocols.register.messages import CLIENTS, Variant
from bard.lab.protocols.rounds import CountingSigner, Player
from bard.lab.rounds.game import MAX_SIZE, Findings, Game, Reports, Row, all_hold, numbered
from bard.lab.rounds.sim import simulate

_LIARS = {"forge": server.Forging, "stale": server.Stale, "sly": server.CautiouslyForging}
_RISKS = [step / 10 for step in range(11)]
_MARGIN = 0.75  # divided by the root of the trials per risk, about four standard errors

Scripts = dict[str, dict[int, str | None]]


class RegisterGame(Game):
    VARIANT: ClassVar[Variant] = "P"
    SIZE = 4
    SETTINGS: ClassVar[tuple[str, ...]] = ("clients", "operations", "gain", "loss", "trials")
    BYZANTINE = ("silent", "random", *_LIARS)
    SELFISH = ("rational",)

    def prepare(self) -> None:
        self.f = self.choose_f(self.n - 1, 0, self.n - 1)
        self.servers = numbered("s", self.n)
        self.clients = numbered("c", self.whole_setting("clients", 3, 2, MAX_SIZE))
        self.names = (*self.servers, *self.clients)
        is_plain = self.VARIANT == "P"
        self.gain = self.number_setting("gain", 1, 0.001, 1e6)
        self.loss = self.number_setting(
            "loss", len(self.clients) + 1 if is_plain else 2, 0.001, 1e6
        )
        self.check_rate = 0.0 if is_plain else self.number_setting("check", 0.5, 0, 1)
        self._set_scripts(self._workload(self.whole_setting("operations", 12, 1, 2000)))

    def _set_scripts(self, scripts: Scripts) -> None:
        """Adopt these scripts, and play long enough for their last operation to end."""
        self.scripts = scripts
        self.rounds = max(max(one, default=0) for one in scripts.values()) + OPERATION_ROUNDS

    def _workload(self, operations: int) -> Scripts:
        """Draw each client's script. Reads overlap anything, and writes overlap no write."""
        random = self.random("workload")
        scripts: Scripts = {name: {} for name in self.clients}
        free_from, number, next_write = dict.fromkeys(self.clients, 0), 0, 0
        for count in range(1, operations + 1):
            number = max(number + random.randint(1, 4), min(free_from.values()))
            name = random.choice([one for one in self.clients if free_from[one] <= number])
            writes = number >= next_write and (count == 1 or random.random() < 0.5)
            scripts[name][number] = f"v{count}" if writes else None
            free_from[name] = number + OPERATION_ROUNDS
            next_write = free_from[name] if writes else next_write
        return scripts

    def default_faults(self) -> dict[str, str]:
        return dict.fromkeys(self.servers[self.n - self.f :], "rational")

    def faults_of(self, name: str) -> list[str]:
        return [*self.BYZANTINE, *self.SELFISH] if name in self.servers else []

    def is_past_bound(self) -> bool:
        return len(self.faults) == self.n

    def alias(self, name: str) -> str:
        return CLIENTS if name in self.clients else name

    def risk(self) -> float:
        """The chance that a lie is detected: the reader wrote the value, or else it checks."""
        by_writer = 1 / len(self.clients)
        return by_writer + (1 - by_writer) * self.check_rate

    def player(self, name: str, signer: CountingSigner) -> Player:
        random, fault = self.random(name), self.faults.get(name, "")
        if name in self.clients:
            known = (self.VARIANT, signer, self.verifier, self.servers)
            return Client(*known, self.scripts[name], self.check_rate, random)
        if fault == "rational":
            return server.Rational(signer, self.verifier, self.gain, self.loss, self.risk())
        act = random.choice([*_LIARS, ""]) if fault == "random" else fault
        core = _LIARS.get(act, server.Server)(signer, self.verifier)
        if fault == "random":
            return RandomlyFaulty(core, [CLIENTS], random)
        return Silent(core) if fault == "silent" else core

    def judge(self, reports: Reports) -> Findings:
        histories = [reports[name].read(ClientHistory) for name in self.clients]
        history = [operation for client in histories for operation in client.operations]
        detected = sorted({name for client in histories for name in client.detected})
        aborted = [range(one.began, (one.ended or 0) + 1) for one in history if one.aborted]
        utilities = {}
        for name in self.servers:
            lies = set(reports[name].read(server.LieRecord).lied_in)
            spoiled = sum(not lies.isdisjoint(rounds) for rounds in aborted)
            utilities[name] = self.gain * spoiled - self.loss * (name in detected)
        properties = {
            "regular": not irregular_reads(history),
            "termination": all(one.ended is not None for one in history),
            "no_honest_server_detected": set(detected) <= set(self.faults),
            "no_read_aborted": not aborted,
        }
        figures = {
            "reads": sum(one.kind == "read" for one in history),
            "aborted": len(aborted),
            "detected": detected,
        }
        return Findings(properties, figures, utilities=utilities)

    def study(self) -> Findings:
        """Play random histories with one honest server; then find what a lie earns at each risk."""
        checks, reads, aborted = [], 0, 0
        seeds = self.trials(200)
        for seed in seeds[: max(1, len(seeds) // 2)]:
            random = self.variant(seed=seed).random("coalition")
            liars = random.sample(self.servers, self.n - 1)
            kinds = [*self.BYZANTINE, *self.SELFISH]
            game = self.variant(seed=seed, faults={one: random.choice(kinds) for one in liars})
            findings = game.judge(simulate(game))
            del findings.properties["no_read_aborted"]
            checks.append(findings.properties)
            reads += findings.figures["reads"]
            aborted += findings.figures["aborted"]
        rows = [self._attack(risk, seeds) for risk in _RISKS]
        slope, intercept = linear_regression(_RISKS, [row["mean_payoff"] for row in rows])
        measured, predicted = -intercept / slope, self.gain / (self.gain + self.loss)
        is_close = abs(measured - predicted) <= _MARGIN / len(seeds) ** 0.5
        figures = {"histories": len(checks), "reads": reads, "aborted": aborted}
        points = {"break_even": round(measured, 3), "G/(G+D)": round(predicted, 3)}
        return Findings(all_hold(checks) | {"break_even_matches": is_close}, figures | points, rows)

    def _attack(self, risk: float, seeds: range) -> Row:
        """One write, then one read to which a server lies.

        In P the risk is the chance that the writer is the reader. Elsewhere it is the check rate.
        """
        outcomes = []
        for seed in seeds:
            settings = {"clients": "2", "operations": "1"}
            settings |= {"gain": str(self.gain), "loss": str(self.loss)}
            trial = seed * len(_RISKS) + _RISKS.index(risk)
            game = self.variant(n=2, f=1, seed=trial, faults={"s2": "sly"}, settings=settings)
            scripts: Scripts = {"c1": {1: "v"}, "c2": {}}
            by_writer = self.VARIANT == "P" and game.random("reader").random() < risk
            scripts["c1" if by_writer else "c2"][1 + OPERATION_ROUNDS] = None
            game.check_rate = 0.0 if self.VARIANT == "P" else risk
            game._set_scripts(scripts)
            outcomes.append(game.judge(simulate(game)))
        return {
            "risk": risk,
            "attacks": len(outcomes),
            "detected": sum(len(one.figures["detected"]) for one in outcomes),
            "reads_aborted": sum(one.figures["aborted"] for one in outcomes),
            "mean_payoff": round(fmean(one.utilities["s2"] for one in outcomes), 6),
        }


class CollaborativeGame(RegisterGame):
    VARIANT: ClassVar[Variant] = "P-cv"
    SETTINGS = (*RegisterGame.SETTINGS, "check")


class FingerprintGame(CollaborativeGame):
    VARIANT: ClassVar[Variant] = "P-hash"
