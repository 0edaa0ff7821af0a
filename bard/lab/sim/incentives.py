"""Does cheating pay? One member of a simulated group deviates, and its costs are counted.

The utility is in bytes of traffic. docs/lab/incentives.md gives the reasons for its prices.
"""

import asyncio
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from random import Random
from typing import Any, NamedTuple

from msgspec import structs

from bard.faults import hostile, mending, selfish, storage
from bard.faults.table import FAULTS
from bard.lab.sim.controls import SWITCHES, FlakySender, Spite
from bard.lab.sim.events import Events
from bard.lab.sim.rolling import (
    OBJECT_BYTES,
    WANTED_S,
    RollingBackups,
    contribution_for,
    lose_owner_and_holder,
)
from bard.lab.sim.simulation import in_virtual_time
from bard.lab.sim.world import Machine, World
from bard.node.node import HONEST, Parts
from bard.rsm.debts import SIGNATURE_WEIGHT
from bard.system.processes import worker_pool
from bard.wire.roster import Rules

DISK_PRICE = 0.05  # of holding one byte for one second
SERVICE_PRICE = 0.5  # of having one byte of one's own backed up for one second
HORIZON_S = 148
SUBJECT = "node3"
ABSENT_OWNER = "absent owner"  # the setting in which holders mend

RULES = Rules(1, 1000, 1000, 20_000, 20_000, 200_000, 10_000)
_UNAUDITED = Rules(1, 1000, 1000, 20_000, 20_000, 200_000, 1000 * 2 * HORIZON_S)


class Deviation(NamedTuple):
    """What the subject does otherwise than an obedient member."""

    parts: Parts = HONEST
    naps: bool = False
    swaps: bool = False
    appetite: int = 1  # times its quota
    setting: str = ""  # what it takes for the deviation to matter: see `Trial`


def _shirking(**parts: Any) -> Deviation:
    return Deviation(Parts(**parts), setting=ABSENT_OWNER)


DEVIATIONS = {
    "skip-votes": Deviation(Parts(replica=selfish.VoteSkippingReplica), setting="unaudited"),
    "skip-relays": Deviation(Parts(replica=selfish.RelaySkippingReplica), setting="unaudited"),
    "free-ride": Deviation(FAULTS["free-ride"].parts),
    "silent-then-pay": Deviation(naps=True),
    "time-out-late": Deviation(Parts(replica=selfish.LateTimeoutReplica)),
    "time-out-early": Deviation(Parts(replica=selfish.EarlyTimeoutReplica)),
    "force-slow-path": Deviation(FAULTS["slow-path"].parts),
    "skip-vows": Deviation(Parts(storer_client=selfish.VowSkippingClient)),
    "discard-all": Deviation(Parts(storer=selfish.QuietlyDiscardingStorer)),
    "discard-a-little": Deviation(Parts(storer=selfish.FewShardsDiscardingStorer)),
    "claim-full": Deviation(Parts(storer=selfish.RoomDenyingStorer)),
    "forge-full": Deviation(FAULTS["false-full"].parts),
    "exceed-quota": Deviation(
        Parts(owner=storage.QuotaIgnoringOwner, auditor=selfish.UnderstatingAuditor), appetite=2
    ),
    "skip-audits": Deviation(FAULTS["skip-audit"].parts),
    "swap-identity": Deviation(swaps=True),
    "skip-catch-up": Deviation(FAULTS["no-catch-up"].parts, setting="sleeper"),
    "decline-challenges": Deviation(FAULTS["excuse"].parts),
    "answer-when-asked-again": Deviation(Parts(storer=selfish.FirstOfferRefusingStorer)),
    "stall-challenges": Deviation(Parts(storer=selfish.StallingStorer)),
    "let-leases-lapse": Deviation(
        Parts(storer=storage.RenewalSkippingStorer), setting="short leases"
    ),
    "hurry-the-log": Deviation(FAULTS["spin"].parts),
    "squat": Deviation(FAULTS["fill"].parts),
    "skip-mending": _shirking(mender=mending.IdleMender),
    "skip-serving": _shirking(patch_server=mending.WithholdingServer),
    "drop-patches": _shirking(mender=mending.PatchDroppingMender),
    "claim-patches": _shirking(mender=mending.IdleMender, patch_server=mending.BoastingServer),
    "deny-shards": _shirking(mender=mending.IdleMender, patch_server=mending.DenyingServer),
    "skip-tolls": _shirking(mender=mending.IdleMender, patch_server=mending.DefaultingServer),
}
# With the defence switched off, the deviation must pay: else the measurement proves nothing.
CONTROLS = {
    "debts": "skip-relays",
    "penance": "time-out-late",
    "audits": "discard-all",
    "tolls": "skip-mending",
}


class Trial(NamedTuple):
    """The conditions of one run."""

    deviation: str | None
    spiteful: bool = False
    without: str | None = None
    seed: int = 0
    # "sleeper", who often needs catch-up; "unaudited"; "short leases"; or `ABSENT_OWNER`
    setting: str = ""


@dataclass
class Payoff:
    """What one run cost the subject, and what it got."""

    traffic: int = 0  # bytes sent and received
    signatures: int = 0
    disk: int = 0  # byte-seconds held for others
    service: int = 0  # byte-seconds of its own data, while that was wanted and it had its seat
    evicted: bool = False

    @property
    def utility(self) -> int:
        cost = self.traffic + SIGNATURE_WEIGHT * self.signatures + DISK_PRICE * self.disk
        return round(SERVICE_PRICE * self.service - cost)


def measure(trial: Trial) -> Payoff:
    # One audit more or less costs as much as all relays, and would drown what skipping them saves.
    is_unaudited = trial.without == "debts" or trial.setting in ("sleeper", "unaudited")
    rules = _UNAUDITED if is_unaudited else RULES
    if trial.setting == "short leases":
        rules = structs.replace(rules, lease_ms=1000 * WANTED_S // 2)

    async def play() -> Payoff:
        size = 7 if trial.setting == ABSENT_OWNER else 5  # the log must go on without two
        world = World(Random(trial.seed), size, rules, contribution_for(size, 1), 0.02)
        world.network.jitter, world.network.tick_s = 0, 0.02  # so that runs differ by little else
        return await world.watch(_Experiment(world, trial).run())

    return in_virtual_time(play)


def trials(only: Sequence[str], controls: bool, seed: int) -> list[Trial]:
    if controls:
        chosen = [
            Trial(name, False, without, seed, DEVIATIONS[name].setting)
            for without, name in CONTROLS.items()
        ]
    else:
        chosen = [
            Trial(name, spite, None, seed, deviation.setting)
            for name, deviation in DEVIATIONS.items()
            for spite in (False, True)
        ]
    return [trial for trial in chosen if trial.deviation in only or not only]


def compare(chosen: Sequence[Trial]) -> list[dict[str, Any]]:
    """Run each trial, and its twin in which the subject obeys."""
    runs = list(dict.fromkeys([*chosen, *(one._replace(deviation=None) for one in chosen)]))
    with worker_pool() as pool:
        payoffs = dict(zip(runs, pool.map(measure, runs, chunksize=1), strict=True))
    return [
        trial._asdict()
        | {"utility": payoffs[trial].utility}
        | {"obedient_utility": payoffs[trial._replace(deviation=None)].utility}
        | asdict(payoffs[trial])
        for trial in chosen
    ]


class _Experiment:
    def __init__(self, world: World, trial: Trial) -> None:
        self.world = world
        self.deviation = DEVIATIONS[trial.deviation] if trial.deviation else Deviation()
        self.has_sleeper = trial.setting == "sleeper"
        self.has_deaths = trial.setting == ABSENT_OWNER
        self.lives = [world[SUBJECT]]
        switched = SWITCHES[trial.without] if trial.without else {}
        for machine in world.machines:
            machine.parts = replace(HONEST, **switched)
        # Its successor in the rotation is the subject, who thus has timeouts to lead.
        replica = type("Flaky", (FlakySender, world["node2"].parts.replica), {})
        world["node2"].parts = replace(world["node2"].parts, replica=replica)
        if trial.spiteful:
            spite = Parts(
                replica=Spite,
                storer_client=hostile.FalseProofClient,
                auditor=hostile.FalselyAccusingAuditor,
            )
            world["node5"].misbehave(spite)
        if trial.deviation:
            world[SUBJECT].misbehave(self.deviation.parts)

    async def run(self) -> Payoff:
        world, payoff = self.world, Payoff()
        appetites: dict[str, float] = {SUBJECT: self.deviation.appetite}
        if self.has_deaths:
            appetites = lose_owner_and_holder(world, [SUBJECT])
        saved = RollingBackups(world, appetites).saved[SUBJECT]
        for second in range(HORIZON_S):
            await asyncio.sleep(1)
            await self._deviate(second)
            self._wipe_sleeper(second)
            judge = world["node1"].node
            assert judge is not None
            payoff.evicted = not judge.group.roster.is_seated(SUBJECT)
            payoff.disk += self.lives[-1].disk.shard_bytes()
            payoff.service += 0 if payoff.evicted else len(saved) * OBJECT_BYTES
        for machine in self.lives:
            payoff.signatures += machine.signatures
            payoff.traffic += sum(one.sent_bytes + one.received_bytes for one in machine.endpoints)
        return payoff

    def _wipe_sleeper(self, second: int) -> None:
        """Take the sleeper's log away now and then, so that it needs a full catch-up."""
        if self.has_sleeper and second % 20 == 10:
            self.world.loop.create_task(Events(self.world).lose_database(self.world["node4"]))

    async def _deviate(self, second: int) -> None:
        machine = self.lives[-1]
        if self.deviation.naps and second % 40 == 10:
            machine.crash()
        elif self.deviation.naps and second % 40 == 22:
            machine.start()
        elif self.deviation.swaps and second % 50 == 40:
            informant, successor = (
                machine.node,
                Machine(self.world, SUBJECT, SUBJECT, machine.identity + 1),
            )
            assert informant is not None
            machine.crash()
            self.world.machines[self.world.machines.index(machine)] = successor
            self.lives.append(successor)
            successor.learn_rosters(informant)
            successor.start()
