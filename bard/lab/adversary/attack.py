"""Puts a coalition's machines under its strategy, and takes the steps that nothing prompts."""

import asyncio
from dataclasses import replace
from functools import partial

from bard.lab.adversary.break_in import intrude
from bard.lab.adversary.call_tampering import TamperingEndpoint
from bard.lab.adversary.coalition import Coalition
from bard.lab.adversary.log_tampering import TamperingReplica
from bard.lab.adversary.scenario import INTRUSIONS, Misdeed, Move, Tampering
from bard.lab.sim.world import Machine
from bard.node.node import HONEST, Parts
from bard.storage.storer.storer import Storer
from bard.wire.keys import IDENTITIES

_TICK_S = 0.25
_KEYS_LAST_S = 10
_FORK_PAUSE_S = 2
_INTRUSION_PAUSE_S = 10


class _UnscrubbedStorer(Storer):
    async def scrub(self) -> None:
        """Do nothing: a scrub would find the discarded shards, and own up to them unasked."""


class Attack:
    """Make it before the machines start."""

    def __init__(self, coalition: Coalition, parts: Parts = HONEST) -> None:
        self._parts = parts
        self._coalition = coalition
        self._world = coalition.world
        self.machines: list[Machine] = []  # every one that a cheat has had
        self._switched_off: list[Machine] = []
        for name in coalition.names:
            self._enlist(self._world[name])

    def _enlist(self, machine: Machine) -> None:
        self.machines.append(machine)
        bound = {"coalition": self._coalition, "machine": machine}
        replica = type("Cheat", (TamperingReplica,), bound)
        machine.misbehave(replace(self._parts, replica=replica, storer=_UnscrubbedStorer))
        machine.make_endpoint = partial(TamperingEndpoint, self._coalition, machine)

    async def run(self) -> None:
        """Follow the strategy until cancelled. The cheats then obey, with what they have left."""
        coalition, world = self._coalition, self._world
        coalition.began_s = world.now_s
        try:
            async with asyncio.TaskGroup() as tasks:
                for number, move in enumerate(coalition.moves):
                    if isinstance(move, Misdeed) or (move.is_unasked and move.route != "propose"):
                        for name in move.members or coalition.names:
                            tasks.create_task(self._repeat(number, name))
                await asyncio.Event().wait()
        finally:
            coalition.began_s = None
            if not world.is_over:
                for name in coalition.names:
                    self._retire(name, but=world.current(name))
                self._switch_on()

    async def _repeat(self, number: int, name: str) -> None:
        coalition, move = self._coalition, self._coalition.moves[number]
        while True:
            machine, pause_s = self._world.current(name), _TICK_S
            if not coalition.is_active(move, name):
                if isinstance(move, Misdeed) and move.deed == "switch off" and self._is_over(move):
                    return self._switch_on()
            elif machine.node is not None and isinstance(move, Misdeed):
                coalition.note_use(number, name, move.deed)
                if move.deed in INTRUSIONS:
                    await asyncio.wait([machine.spawn(intrude(machine.node, move.deed))])
                    pause_s = _INTRUSION_PAUSE_S
                else:
                    pause_s = self._do(move, machine)
            elif machine.node is not None and isinstance(move, Tampering):
                await asyncio.wait([machine.spawn(self._volunteer(number, move, machine))])
                pause_s = move.every * (move.seconds or _TICK_S)
            await asyncio.sleep(pause_s)

    def _is_over(self, move: Move) -> bool:
        return self._world.now_s > (self._coalition.began_s or 0) + move.start_s

    async def _volunteer(self, number: int, step: Tampering, machine: Machine) -> None:
        node, endpoint = machine.node, machine.endpoints[-1]
        if node is None:
            return
        assert isinstance(node.replica, TamperingReplica) and isinstance(
            endpoint, TamperingEndpoint
        )
        peers = [name for name in node.replica.peers() if name in step.peers or not step.peers]
        if step.route == "call":
            await asyncio.gather(*(endpoint.volunteer(node, number, name) for name in peers))
        else:
            for name in peers:
                node.replica.volunteer(number, name)
            node.driver.wake()

    def _do(self, move: Misdeed, machine: Machine) -> float:
        """Do a misdeed, and return the seconds until it is done again."""
        if move.deed == "discard shards":
            for path in [one for one in machine.disk.files if one.startswith("shards/")]:
                *_, owner, key = path.split("/")
                if (owner in move.peers or not move.peers) and int(key[:4], 16) % move.every == 0:
                    del machine.disk.files[path]
        elif move.deed == "serve another history":
            assert machine.node and isinstance(machine.node.replica, TamperingReplica)
            machine.node.replica.show_fork(move)
            machine.node.driver.wake()
            return move.every * _FORK_PAUSE_S
        elif move.deed == "switch off":
            machine.crash()
            self._switched_off.append(machine)
        else:
            self._change_keys(machine)
            return move.every * _KEYS_LAST_S
        return _TICK_S

    def _switch_on(self) -> None:
        while self._switched_off:
            machine = self._switched_off.pop()
            if machine.node is None and machine in self._world.machines:
                machine.start()

    def _change_keys(self, old: Machine) -> None:
        """Take the seat over with the next identity. The one that it retires keeps running."""
        if old.identity + 1 == IDENTITIES or old.node is None or old.name == self._coalition.victim:
            return
        world, identity = self._world, old.identity + 1
        new = Machine(world, old.name, f"{old.name}+{identity}", identity)
        self._enlist(new)
        new.learn_rosters(old.node)
        self._retire(old.name, but=old)
        world.machines.append(new)
        new.start()

    def _retire(self, name: str, but: Machine) -> None:
        for machine in [one for one in self._world.machines if one.name == name and one is not but]:
            machine.crash()
            self._world.machines.remove(machine)
