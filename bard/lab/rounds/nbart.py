"""The scenarios of N-party BAR Transfer."""

from collections.abc import Sequence
from typing import ClassVar

from bard.lab.protocols.byzantine import RandomlyFaulty, Silent
from bard.lab.protocols.nbart import deviations, players
from bard.lab.protocols.nbart.players import (
    OBSERVER,
    Certified,
    Consumed,
    Consumer,
    Produced,
    Producer,
)
from bard.lab.protocols.nbart.properties import check_transfer
from bard.lab.protocols.rounds import CountingSigner, Player
from bard.lab.rounds.game import MAX_SIZE, Findings, Game, Reports, Row, all_hold, numbered
from bard.lab.rounds.sim import simulate
from bard.rsm.catchup.nbart import Plan

_MAX_VALUE_BYTES = 64 << 10  # a round's messages to one player must fit one packet
_PRODUCERS = {"withhold": deviations.Withholding, "skimp": deviations.SkippingOneConsumer}
_CONSUMERS = {
    "skim": deviations.ConfirmingTooFew,
    "no-confirm": deviations.Unconfirming,
    "greedy": deviations.Greedy,
}


class EagerGame(Game):
    LAZY: ClassVar[bool] = False
    SETTINGS = ("consumers", "consumer_f", "bytes", "trials")
    BYZANTINE = ("silent", "random", "corrupt", "greedy")
    SELFISH = ("idle", "withhold", "skimp", "skim", "no-confirm")

    def prepare(self) -> None:
        self.f = self.choose_f(self.n, 0, (self.n - 1) // 2)
        count = self.whole_setting("consumers", self.n, 1, MAX_SIZE)
        consumer_f = self.whole_setting("consumer_f", min(self.f, count - 1), 0, count - 1)
        producers, consumers = numbered("p", self.n), numbered("c", count)
        self.plan = Plan(self.group, producers, consumers, self.f, consumer_f)
        self.names = (*producers, *consumers, OBSERVER)
        self.rounds = players.last_round(self.plan, self.LAZY)
        self.value = self.random("value").randbytes(
            self.whole_setting("bytes", 4096, 1, _MAX_VALUE_BYTES)
        )

    def faults_of(self, name: str) -> Sequence[str]:
        if name in self.plan.producers:
            return ["silent", "random", "corrupt", "idle", *_PRODUCERS]
        return [] if name == OBSERVER else ["silent", "random", *_CONSUMERS]

    def is_past_bound(self) -> bool:
        producers = sum(name in self.plan.producers for name in self.byzantine)
        return producers > self.f or len(self.byzantine) - producers > self.plan.faulty_consumers

    def player(self, name: str, signer: CountingSigner) -> Player:
        if name == OBSERVER:
            return players.Observer(self.plan, self.verifier, self.LAZY)
        fault, random = self.faults.get(name, ""), self.random(name)
        act = random.choice([*self.faults_of(name)[2:], ""]) if fault == "random" else fault
        core: Player
        if name in self.plan.producers:
            value = b"not " + self.value if act == "corrupt" else self.value
            core = _PRODUCERS.get(act, Producer)(self.plan, signer, self.verifier, value, self.LAZY)
        else:
            core = _CONSUMERS.get(act, Consumer)(self.plan, signer, self.verifier, self.LAZY)
        if fault == "random":
            return RandomlyFaulty(core, self.names, random)
        return Silent(core) if fault in ("silent", "idle") else core

    def judge(self, reports: Reports) -> Findings:
        """Check the properties for the obedient players only: a shirker is promised nothing."""
        plan, obedient = self.plan, [name for name in self.names if name not in self.faults]
        certified = reports[OBSERVER].read(Certified)
        properties = check_transfer(
            {name: reports[name].read(Produced) for name in obedient if name in plan.producers},
            {name: reports[name].read(Consumed) for name in obedient if name in plan.consumers},
            certified,
        )
        copies = [reports[name].messages_by_label.get(players.VALUE, 0) for name in plan.producers]
        names = certified.produced + certified.acknowledged
        figures = {"values_sent": sum(copies), "values_by_producer": copies, "certified": names}
        # Being certified is worth twice the most that obeying can cost anyone.
        worth = 2 * len(plan.consumers) * (len(self.value) + 256) + 256 * self.n
        utilities = {
            name: float(worth * (name in names) - sum(reports[name].bytes_by_round))
            for name in self.names
        }
        return Findings(properties, figures, utilities=utilities)

    def study(self) -> Findings:
        """Play random coalitions; then each way of shirking, alone and in its worst case."""
        plan, checks = self.plan, []
        for seed in (seeds := self.trials(200)):
            random = self.variant(seed=seed).random("coalition")
            coalition = random.sample(plan.producers, self.f)
            coalition += random.sample(plan.consumers, plan.faulty_consumers)
            game = self.variant(seed=seed, faults=dict.fromkeys(coalition, "random"))
            checks.append(game.judge(simulate(game)).properties)
        calm = self.variant(faults={})
        sent = calm.judge(simulate(calm)).figures["values_sent"]
        expected = len(plan.consumers) * (1 if self.LAZY else self.f + 1)
        rows = [self._shirk(one) for one in self.SELFISH]
        properties = all_hold(checks) | {
            "values_sent_as_claimed": sent == expected,
            "shirker_uncertified_in_worst_case": not any(row["in_worst_case"] for row in rows),
        }
        return Findings(properties, {"random_runs": len(seeds), "values_sent": sent}, rows)

    def _shirk(self, deviation: str) -> Row:
        """Find whether a shirker is certified, alone and in its worst case.

        The worst case silences f consumers other than the first, which the shirker let down.
        """
        plan = self.plan
        name = plan.consumers[0] if deviation in _CONSUMERS else plan.producers[0]
        silent = plan.consumers[len(plan.consumers) - plan.faulty_consumers :]
        row: Row = {"shirker": name, "deviation": deviation}
        for column, others in (("certified_alone", ()), ("in_worst_case", silent)):
            game = self.variant(faults=dict.fromkeys(others, "silent") | {name: deviation})
            row[column] = name in game.judge(simulate(game)).figures["certified"]
        return row


class LazyGame(EagerGame):
    LAZY = True
