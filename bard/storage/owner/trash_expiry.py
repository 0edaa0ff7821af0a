"""Releases what has been in the trash for its whole undo window."""

import asyncio

from bard.storage.owner import inspection
from bard.storage.owner.owner import Owner

_LONGEST_PAUSE = 64  # ticks, while the holders cannot be heard


async def expire_trash(owner: Owner) -> None:
    """Run for as long as the node does."""
    group, pause = owner.group, 1
    await owner.surveyed()
    while True:
        await asyncio.sleep(pause * group.rules.turn_timeout_ms / 1000)
        if owner.trash.has_due(group.now_ms) and not owner.is_retired():
            pause = 1 if await _release_due(owner) else min(2 * pause, _LONGEST_PAUSE)


async def _release_due(owner: Owner) -> bool:
    """Release what the storers show to be in the trash still. False if something must wait.

    They are asked first, since a kit may have taken it out again.
    """
    group, trash, now_ms = owner.group, owner.trash, owner.group.now_ms
    heard = set(owner.storers()).difference(await inspection.survey(owner))
    is_sure = not owner.unheard()
    async for coding in trash.due(now_ms):
        confirming, others = trash.unconfirmed(coding, heard)
        is_unopposed = is_sure and not any(map(group.roster.is_seated, others))
        if confirming > max(1, group.rules.f) or is_unopposed:
            owner.release_for_good(coding)
    return not trash.has_due(now_ms)
