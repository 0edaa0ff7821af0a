"""The soak behind `scripts/soak-absence`."""

import asyncio
import sys
from pathlib import Path
from random import Random

from bard.lab.sim.loop import VirtualLoop
from bard.lab.sim.world import World
from bard.wire.roster import Rules

SAMPLES = 10
MOST_GROWTH = 1.1


def resident_mib() -> float:
    return int(Path("/proc/self/statm").read_text().split()[1]) / 256


async def story(world: World, instances: int) -> bool:
    *peers, absent = world.machines
    for machine in world.machines:
        machine.start()
    await asyncio.sleep(5)
    absent.crash()
    log, samples = peers[0].node.replica.log, []
    left_at = log.height
    print(f"{'missed':>8} {'memory, all peers':>20} {'largest database':>18}")
    for sample in range(1, SAMPLES + 1):
        while log.height < left_at + instances * sample // SAMPLES:
            world.hashes.clear()  # the checker's own memory
            await asyncio.sleep(5)
        pages = max(one.mount.execute("PRAGMA page_count").fetchone()[0] for one in peers)
        samples.append((resident_mib(), pages / 256))
        print(f"{log.height - left_at:>8} {samples[-1][0]:>16.1f} MiB {pages / 256:>14.2f} MiB")

    absent.start()
    turns = peers[0].node.witness.state.turns[absent.name]

    def lacking() -> str:
        if any(one.node.replica.accounts.is_ignored(absent.name) for one in peers):
            return "it is still in debt"
        has_sent = peers[0].node.witness.state.turns[absent.name] > turns
        return "" if has_sent and absent.node.replica.is_in_step() else "it has not proposed"

    await world.until(lacking, 3600)
    paid = sum(one.paid for one in absent.node.replica.accounts.books.values())
    print(f"It paid {paid / 2**20:.0f} MiB by weight, and had a proposal decided by {log.height}.")
    return all(last <= MOST_GROWTH * early for early, last in zip(*samples[1::8], strict=True))


async def main(instances: int) -> bool:
    world = World(Random(0), 5, Rules(f=1, heartbeat_ms=100), 1 << 30, 0.001)
    return await world.watch(story(world, instances))


if __name__ == "__main__":
    with asyncio.Runner(loop_factory=VirtualLoop) as runner:
        is_flat = runner.run(main(int(sys.argv[1]) if sys.argv[1:] else 100_000))
    print("Memory and disk stayed flat." if is_flat else "Memory or disk grew by over 10%.")
    sys.exit(not is_flat)
