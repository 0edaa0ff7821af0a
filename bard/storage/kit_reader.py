"""Reads a member's objects with the read-only key of its kit: no node, no log, no catalogue."""

import asyncio
from contextlib import suppress

from bard.errors import ObjectMissing, ObjectUnreadable
from bard.storage.caller import Caller, Unanswered
from bard.storage.catalogue import Catalogue
from bard.storage.coding import Describer
from bard.storage.host import Host
from bard.storage.proofs import Facts
from bard.storage.reader import Reader
from bard.wire.roster import Roster
from bard.wire.signed import Signer, Verifier


class _Outsider:
    """The `View` of one who knows the roster and nothing else."""

    now_ms = 0

    def __init__(self, signer: Signer, roster: Roster) -> None:
        self.signer = signer
        self.roster = roster

    def facts(self) -> Facts:
        return Facts(Verifier(self.signer.group, self.roster), self.now_ms, {})


class KitReader(Reader):
    _has_looked_twice = False

    def __init__(self, host: Host, signer: Signer, roster: Roster, data_secret: bytes) -> None:
        """The host's database must be empty, and its files are not used."""
        caller = Caller(host, _Outsider(signer, roster))
        describer = Describer(signer.name, data_secret, host.random)
        super().__init__(caller, Catalogue(host.database), describer)

    async def surveyed(self) -> None:
        """An object that was recoded between two storers' lists looks like two remnants."""
        await super().surveyed()
        if not self._has_looked_twice:
            self._has_looked_twice = True
            if self.catalogue.remnants():
                await self.survey_all()

    async def get(self, name: str) -> bytes:
        """The member's node may still run, and have moved the object since we looked."""
        try:
            return await super().get(name)
        except (ObjectMissing, ObjectUnreadable):
            await self.survey_all()
        return await super().get(name)

    async def survey_all(self) -> None:
        """Run this beside the first `list` or `get`, which wait for enough of it."""

        async def survey(storer: str) -> None:
            with suppress(Unanswered):
                await self.survey(storer)

        await asyncio.gather(*map(survey, filter(self.caller.is_reachable, self.storers())))
