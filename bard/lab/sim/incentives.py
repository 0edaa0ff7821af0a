"""Does cheating pay? One member of a simulated group deviates, and its costs are counted.

The utility is in bytes of traffic. docs/incentives.md gives the reasons for its prices.
"""

import asyncio
import os
from collections import deque
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from multiprocessing import Pool
from random import Random
from typing import Any, NamedTuple

from bard.errors import BardError
from bard.faults import hostile, selfish, storage
from bard.faults.table import FAULTS
from bard.lab.sim.run import in_virtual_time
from bard.lab.sim.switches import SWITCHES, FlakySender, Spite
from bard.lab.sim.world import Machine, World
from bard.node.node import HONEST, Parts
from bard.rsm.debts import SIGNATURE_WEIGHT
from bard.wire.roster import Rules

DISK_PRICE = 0.05  # of holding one byte for one second
SERVICE_PRICE = 0.5  # of having one byte of one's own backed up for one second
HORIZON_S = 148
SUBJECT = "node3"

_RULES = Rules(1, 1000, 1000, 20_000, 20_000, 200_000, 10_000)
_UNAUDITED = Rules(1, 1000, 1000, 20_000, 20_000, 200_000, 1000 * 2 * HORIZON_S)
_OBJECT_BYTES = 256 << 10
_PAUSE_S = 4  # between one member's objects
_KEPT = 12  # objects: each is wanted for `_KEPT * _PAUSE_S` seconds
_CONTRIBUTION = _KEPT * _OBJECT_BYTES * 4 // 3 + (64 << 10)  # fits those, coded 3-of-4


class Deviation(NamedTuple):
    parts: Parts = HONEST
    naps: bool = False
    swaps: bool = False
    appetite: int = 1  # times its quota


DEVIATIONS = {
    "skip-votes": Deviation(Parts(replica=selfish.VoteSkipper)),
    "skip-relays": Deviation(Parts(replica=selfish.RelaySkipper)),
    "free-ride": Deviation(FAULTS["free-ride"].parts),
    "silent-then-pay": Deviation(naps=True),
    "time-out-late": Deviation(Parts(replica=selfish.LateTimer)),
    "time-out-early": Deviation(Parts(replica=selfish.EarlyTimer)),
    "force-slow-path": Deviation(FAULTS["slow-path"].parts),
    "skip-vows": Deviation(Parts(peers=selfish.VowSkipper)),
    "discard-all": Deviation(Parts(storer=selfish.QuietDiscarder)),
    "discard-a-little": Deviation(Parts(storer=selfish.Nibbler)),
    "claim-full": Deviation(Parts(storer=selfish.RoomDenier)),
    "forge-full": Deviation(FAULTS["false-full"].parts),
    "exceed-quota": Deviation(Parts(owner=storage.Hoarder, auditor=selfish.Hider), appetite=2),
    "skip-audits": Deviation(FAULTS["skip-audit"].parts),
    "swap-identity": Deviation(swaps=True),
}
# With the defence switched off, the deviation must pay: else the measurement proves nothing.
CONTROLS = {"debts": "skip-relays", "penance": "time-out-late", "audits": "discard-all"}


class Trial(NamedTuple):
    deviation: str | None
    spiteful: bool = False
    without: str | None = None
    seed: int = 0


@dataclass
class Payoff:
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
    rules = _UNAUDITED if trial.without == "debts" else _RULES

    async def play() -> Payoff:
        world = World(Random(trial.seed), 5, rules, _CONTRIBUTION, 0.02)
        world.wires.jitter, world.wires.tick_s = 0, 0.02  # so that runs differ by little else
        return await world.watch(_Experiment(world, trial).run())

    return in_virtual_time(play)


def trials(only: Sequence[str], controls: bool, seed: int) -> list[Trial]:
    if controls:
        chosen = [Trial(name, False, without, seed) for without, name in CONTROLS.items()]
    else:
        chosen = [Trial(name, spite, None, seed) for name in DEVIATIONS for spite in (False, True)]
    return [trial for trial in chosen if trial.deviation in only or not only]


def compare(chosen: Sequence[Trial]) -> list[dict[str, Any]]:
    """Run each trial, and its twin in which the subject obeys."""
    runs = list(dict.fromkeys([*chosen, *(one._replace(deviation=None) for one in chosen)]))
    with Pool(len(os.sched_getaffinity(0))) as pool:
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
        self.lives = [world[SUBJECT]]
        self.backed_up: set[str] = set()
        switched = SWITCHES[trial.without] if trial.without else {}
        for machine in world.machines:
            machine.parts = replace(HONEST, **switched)
        # Its successor in the rotation is the subject, who thus has timeouts to lead.
        replica = type("Flaky", (FlakySender, world["node2"].parts.replica), {})
        world["node2"].parts = replace(world["node2"].parts, replica=replica)
        if trial.spiteful:
            spite = Parts(replica=Spite, peers=hostile.Framer, auditor=hostile.Slanderer)
            world["node5"].misbehave(spite)
        if trial.deviation:
            world[SUBJECT].misbehave(self.deviation.parts)

    async def run(self) -> Payoff:
        world, payoff = self.world, Payoff()
        for place, machine in enumerate(world.machines):
            machine.start()
            world.loop.create_task(self._work(machine.name, place))
        for second in range(HORIZON_S):
            await asyncio.sleep(1)
            await self._deviate(second)
            judge, files = world["node1"].node, self.lives[-1].disk.files
            assert judge is not None
            payoff.evicted = not judge.group.roster.is_seated(SUBJECT)
            payoff.disk += sum(len(files[path]) for path in files if path.startswith("shards/"))
            payoff.service += 0 if payoff.evicted else len(self.backed_up) * _OBJECT_BYTES
        for machine in self.lives:
            payoff.signatures += machine.signatures
            payoff.traffic += sum(one.sent_bytes + one.received_bytes for one in machine.endpoints)
        return payoff

    async def _deviate(self, second: int) -> None:
        machine = self.lives[-1]
        if self.deviation.naps and second % 40 == 10:
            machine.crash()
        elif self.deviation.naps and second % 40 == 22:
            machine.start()
        elif self.deviation.swaps and second % 50 == 40:
            teacher, successor = (
                machine.node,
                Machine(self.world, SUBJECT, SUBJECT, machine.identity + 1),
            )
            assert teacher is not None
            machine.crash()
            self.world.machines[self.world.machines.index(machine)] = successor
            self.lives.append(successor)
            successor.learn_rosters(teacher)
            successor.start()

    async def _work(self, name: str, place: int) -> None:
        """Rolling backups. The subject wants its whole quota, and the others half of theirs."""
        is_subject = name == SUBJECT
        pause_s = _PAUSE_S / (self.deviation.appetite if is_subject else 0.5)
        wanted: deque[str] = deque()
        done = self.backed_up if is_subject else set()
        await asyncio.sleep(1.1 + place * _PAUSE_S / 5)
        for number in range(2**30):
            wanted.append(f"backup/{number}")
            if len(wanted) * pause_s > _KEPT * _PAUSE_S:
                done.discard(wanted.popleft())
            if self.world[name].node is not None:
                self.world[name].spawn(self._rotate(self.world[name], wanted, done))
            await asyncio.sleep(pause_s)

    async def _rotate(self, machine: Machine, wanted: deque[str], done: set[str]) -> None:
        assert machine.node is not None
        owner, name = machine.node.owner, wanted[-1]
        with suppress(BardError):
            for old, _ in await owner.list(""):
                if old not in wanted:
                    await owner.delete(old)
            await owner.put(name, bytes(_OBJECT_BYTES))
            if name in wanted:
                done.add(name)
