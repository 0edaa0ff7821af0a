"""What must hold once the faults have stopped."""

from functools import partial

from bard.lab.sim.loop import Broken
from bard.lab.sim.workload import Workload
from bard.lab.sim.world import World
from bard.node.status import core_status

CALM_S = 400.0  # the longest wait for anything


class Aftermath:
    def __init__(self, world: World, workload: Workload) -> None:
        self.world = world
        self.workload = workload

    async def catch_up(self) -> None:
        """Wait until the log moves on every honest node, and every command has returned."""
        await self.world.until(partial(self.lagging, len(self.world.hashes) + 2), CALM_S)
        await self.world.until(self.workload.unfinished, CALM_S)

    def lagging(self, height: int) -> str:
        nodes = self.world.honest_nodes()
        for node in nodes:
            me = node.group.me
            if node.replica.log.height < height or not node.group.holds_seat():
                return f"{me} is at entry {node.replica.log.height}, not seated at {height}"
            for peer in (one.group.me for one in nodes):
                if node.replica.accounts.is_ignored(peer):
                    return f"{me} still ignores {peer} for its debt"
        return ""

    def unhealed(self) -> str:
        """Say what keeps an honest member's objects from full tolerance, if anything does."""
        for node in self.world.honest_nodes():
            backups, me = core_status(node).backups, node.group.me
            if backups.tolerates is not None and backups.tolerates < backups.parity:
                trouble = node.repairer.trouble
                return f"{me}'s objects tolerate {backups.tolerates} losses. {trouble}"
            if any(not node.owner.current(name) for name in self.workload.saved.get(me, ())):
                return f"{me} does not know all of its objects"
        return self.lagging(0)

    async def check_data(self) -> None:
        """Check that all that was saved reads back, in secret, and with the log stopped too."""
        workload, nodes = self.workload, self.world.honest_nodes()
        for owner in workload.saved:
            for node in (one for one in nodes if one.group.me == owner):
                await workload.check_readable(owner, node.owner, "through its node")
            await workload.check_kit(owner, nodes[0])
        workload.check_secrecy()
        await self._check_data_path_without_log()

    async def _check_data_path_without_log(self) -> None:
        world = self.world
        # A member whose disk was full may have a quota of next to nothing.
        able = [
            node
            for node in world.honest_nodes()
            if node.owner.quota() - node.owner.used() > 1 << 20
        ]
        machine = next(one for one in world.machines if one.node is able[0])
        world.say("the log's packets stop")
        world.network.drops_links = True
        if not await self.workload.put(machine):
            raise Broken(f"{machine.label} cannot store while the log is stalled")
        await self.workload.check_readable(machine.name, able[0].owner, "while the log is stalled")
