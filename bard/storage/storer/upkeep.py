"""What a storer does unasked: watch its disk, and read its shards for rot."""

import asyncio
import logging

from bard.storage.host import Host
from bard.storage.storer.held_back import HeldBack
from bard.storage.storer.shard_store import ShardStore
from bard.storage.views import GroupView

_SCRUB_PERIODS = 30  # every shard is read once in this many audit periods, or per half lease
_SCRUB_BYTES_PER_S = 32 << 20

log = logging.getLogger(__name__)


async def watch_disk(group: GroupView, shard_store: ShardStore, held_back: HeldBack) -> None:
    """Notice the disk come and go, and date what was noted while our time was unknown."""
    await shard_store.index()
    while True:
        await asyncio.sleep(min(group.rules.turn_timeout_ms, 2000) / 1000)
        await shard_store.check_disk()
        if group.is_in_step():
            await shard_store.settle_unknown_leases(group.now_ms + group.rules.lease_ms)
            await held_back.settle()


async def scrub(host: Host, group: GroupView, shard_store: ShardStore, held_back: HeldBack) -> None:
    """Read every shard now and then, so that rot is found while the others are whole."""
    await group.advanced.until(group.is_in_step)
    # A node that is restarted daily would otherwise only ever read its first shards.
    place = (host.random.choice(group.roster.members).name, host.random.randbytes(16))
    while True:
        rules = group.rules
        cycle_s = min(_SCRUB_PERIODS * rules.audit_period_ms, rules.lease_ms // 2) / 1000
        await shard_store.disk.indexed.wait()
        await shard_store.releases.forget_expired(min(held_back.leases_over_ms().values()))
        found = shard_store.next_after(*place) or shard_store.next_after("", b"")
        if found is None:
            await asyncio.sleep(rules.audit_period_ms / 1000)
            continue
        owner, shard = found
        place = (owner, shard.key)
        share = shard.size / max(shard.size, shard_store.used.total())
        pause_s = min(cycle_s * share, rules.audit_period_ms / 1000)
        await asyncio.sleep(max(pause_s, shard.size / _SCRUB_BYTES_PER_S, 0.02))
        try:
            if not shard_store.disk.trouble:
                await shard_store.get(owner, shard)
                await shard_store.patches.get(owner, shard.key)
        except OSError as error:
            log.warning("Cannot check a shard of %s just now: %s", owner, error)
