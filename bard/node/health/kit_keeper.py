"""Writes the members' addresses into the founder's kit, which was made before there were any."""

import asyncio
import logging
import os
from pathlib import Path

from bard.errors import BardError
from bard.home.folder import Home, replace_private
from bard.storage.views import GroupView
from bard.wire.keys import MasterSeed
from bard.wire.kit import Kit, format_kit, read_kit
from bard.wire.roster import Roster

log = logging.getLogger(__name__)


class KitKeeper:
    """Keeps the file current while it lies where `group start` wrote it, with no passphrase."""

    def __init__(self, group: GroupView, home: Home) -> None:
        self._group = group
        self._home = home
        self._tried: Roster | None = None

    def _has_contacts(self, roster: Roster) -> bool:
        others = (name for name in roster.seated() if name != self._group.me)
        return any(roster[name].address for name in others)

    def trouble(self) -> str:
        """What the user must do, if the kit could know a member and does not."""
        marker = self._home.bare_kit_file
        if self._tried is None or not self._has_contacts(self._tried) or not marker.exists():
            return ""
        return (
            "Your recovery kit was written before anybody joined, so by itself it can reach no "
            "member. Run `bard kit refresh FILE` here, and replace its copies. If you have done "
            f"that elsewhere, delete {marker}."
        )

    async def run(self) -> None:
        while True:
            if (roster := self._group.roster) != self._tried:
                await asyncio.to_thread(self._refresh, roster)
                self._tried = roster
            else:
                await self._group.advanced.wait()

    def _refresh(self, roster: Roster) -> None:
        group = self._group.signer.group
        try:
            path = Path(os.fsdecode(self._home.kit_path_file.read_bytes()))
            kit = read_kit(path)
            fresh = Kit.for_member(group, roster, self._group.me, MasterSeed(kit.seed))
            if (kit.group, kit.name) != (fresh.group, fresh.name) or not fresh.contacts:
                return
            if fresh != kit:
                replace_private(path, format_kit(fresh).encode())
                log.warning("%s now has the members' addresses. Replace its copies.", path)
            if self._has_contacts(roster):
                self._home.bare_kit_file.unlink(missing_ok=True)
        except (OSError, BardError) as error:
            log.debug("The kit is not refreshed: %s", error)
