"""Reads a member's objects with the read-only key of its kit: no node, no log, no catalogue."""

import asyncio
from collections import defaultdict
from collections.abc import Awaitable, Callable
from contextlib import suppress

from bard.errors import ObjectMissing, ObjectUnreadable
from bard.storage import records as s
from bard.storage.host import Host
from bard.storage.ledger.proofs import Facts
from bard.storage.owner.catalogue import Catalogue
from bard.storage.owner.coding import DescriptorCipher
from bard.storage.owner.reader import Reader
from bard.storage.owner.storer_client import StorerClient, Unanswered
from bard.storage.owner.stragglers import await_most
from bard.storage.waiting import monotonic_ms
from bard.wire.roster import Roster
from bard.wire.signed import Signer, Verifier

_FRESH_MS = 30_000  # for which a tally speaks for a list: it shows neither patches nor the trash


class _Outsider:
    """The `View` of one who knows the roster and nothing else."""

    now_ms = 0

    def __init__(self, signer: Signer, roster: Roster) -> None:
        self.signer = signer
        self.roster = roster

    def facts(self) -> Facts:
        return Facts(Verifier(self.signer.group, self.roster), self.now_ms, {})


def _ignore_loss(storer: str) -> None:
    """Do nothing: a kit neither audits nor repairs."""


class KitReader(Reader):
    """A `Reader` that builds its catalogue from the storers' lists."""

    def __init__(self, host: Host, signer: Signer, roster: Roster, data_secret: bytes) -> None:
        """Make a reader on a host whose database is empty. Its files are not used."""
        view = _Outsider(signer, roster)
        storer_client = StorerClient(host, view, view.facts)
        descriptor_cipher = DescriptorCipher(signer.name, data_secret, host.random)
        super().__init__(storer_client, Catalogue(host.database), descriptor_cipher, _ignore_loss)
        self._has_looked_twice = False
        self._second_look = asyncio.Lock()
        self._overdue: dict[asyncio.Task[None], str] = {}  # surveys that we no longer wait for
        self._relisting = defaultdict[str, asyncio.Lock](asyncio.Lock)
        self._relisted: dict[str, tuple[s.Body, int]] = {}  # the tally, and until when it serves

    async def surveyed(self) -> None:
        """Wait for the lists, and ask once more if they show remnants.

        An object that was recoded between two storers' lists looks like two of those.
        """
        await super().surveyed()
        async with self._second_look:
            if not self._has_looked_twice and self.catalogue.health("found"):
                await self.survey_all()
                await self.patches.complete_remnants(self.remote_shards.listed)
            self._has_looked_twice = True

    async def get(self, name: str) -> bytes:
        """Read an object, and on failure list again and retry.

        The member's node may still run, and have moved the object since we looked.
        """
        try:
            return await super().get(name)
        except (ObjectMissing, ObjectUnreadable):
            await self._ask_each(self._survey_if_changed)
        return await super().get(name)

    async def _survey_if_changed(self, storer: str) -> None:
        """Let the reads that fail share a list: storers ration those, and thousands may fail."""
        async with self._relisting[storer]:
            tally = (await self.storer_client.request_patiently(storer, s.Ping())).body
            known, until_ms = self._relisted.get(storer, (None, 0))
            if tally != known or monotonic_ms() >= until_ms:
                await self.survey(storer)
                self._relisted[storer] = tally, monotonic_ms() + _FRESH_MS

    async def survey_all(self) -> None:
        """Ask every storer for its list.

        Run it beside the first `list` or `get`, which wait for it.
        """
        await self._ask_each(self.survey)

    async def _ask_each(self, ask: Callable[[str], Awaitable[None]]) -> None:
        """Survey the storers that are in reach, and wait for most.

        A straggler's survey goes on, since its list may yet settle a doubt, but nobody waits for
        that storer again until it has ended.
        """

        async def survey(storer: str) -> None:
            with suppress(Unanswered):
                await ask(storer)

        self._overdue = {task: name for task, name in self._overdue.items() if not task.done()}
        surveys = {
            asyncio.create_task(survey(name)): name
            for name in self.storers()
            if self.storer_client.is_reachable(name) and name not in self._overdue.values()
        }
        stragglers = max(1, self.storer_client.view.roster.rules.f)
        try:
            await await_most(surveys, stragglers, self.storer_client.patience_s)
        except asyncio.CancelledError:
            for task in surveys:
                task.cancel()
            raise
        for task, name in surveys.items():
            if task.done():
                task.result()
            else:
                self._overdue[task] = name
