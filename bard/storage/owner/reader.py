"""Finds and reads a member's objects. It needs no log, no seat and no key that can write."""

import asyncio
import builtins
from collections.abc import Awaitable, Callable, Iterator, Sequence, Set
from contextlib import suppress
from functools import cache

from bard.doubt import Doubt
from bard.errors import BardError, ObjectMissing, ObjectUnreadable
from bard.storage.owner import coding as codes
from bard.storage.owner.catalogue import Catalogue, Coding, Health, PlacedShard, margin
from bard.storage.owner.compared_storers import ComparedStorers
from bard.storage.owner.ranges import RangeReader
from bard.storage.owner.remote_patches import RemotePatches
from bard.storage.owner.remote_shards import RemoteShards
from bard.storage.owner.storer_client import StorerClient, Unanswered
from bard.storage.waiting import Notifier, monotonic_ms
from bard.text import join_names
from bard.wire.codec import Buffer

_LEAST_HEDGE_S = 0.5
_WARY_MS = 3_600_000  # for which every read is checked, after an unchecked one gave junk

_Read = Callable[[PlacedShard], Awaitable[Buffer]]


def _best_margin(coding: Coding | Health, unheard: Set[str]) -> int:
    """Its margin if each unheard storer that is not yet among its holders had another shard."""
    holders = coding.holders.replace("|", ",").split(",")
    return margin(coding.k, coding.holders, bool) + len(unheard - set(holders))


class Reader:
    """Lists and reads objects, and says when it cannot be sure of a list."""

    def __init__(
        self,
        storer_client: StorerClient,
        catalogue: Catalogue,
        descriptor_cipher: codes.DescriptorCipher,
        on_loss: Callable[[str], None],
    ) -> None:
        """Make a reader. `on_loss` is told of each storer that has lost a shard."""
        self.storer_client = storer_client
        self.catalogue = catalogue
        self.remote_shards = RemoteShards(storer_client, catalogue, descriptor_cipher, on_loss)
        self.patches = RemotePatches(storer_client, catalogue, descriptor_cipher)
        self._ranges = RangeReader(self.remote_shards, storer_client.is_reachable)
        self._compared = ComparedStorers(storer_client.host.database)
        self._tried: set[str] = set()
        self._progress = Notifier()
        self._is_surveyed = False
        self._wary_until_ms = 0
        self._seconds_per_read: dict[str, float] = {}

    def storers(self) -> list[str]:
        """The members who may hold our shards.

        An evicted one owes us nothing, but may well answer.
        """
        members = self.storer_client.view.roster.members
        return [
            one.name
            for one in members
            if one.standing in ("seated", "evicted") and one.name != self.storer_client.me
        ]

    # Finding

    async def survey(self, storer: str) -> None:
        """Compare one storer's holdings with the catalogue. Raises `Unanswered`."""
        try:
            await self.compare(storer)
            self.remote_shards.listed.add(storer)
        finally:
            self.mark_tried(storer)
        self._compared.remember(self.storers(), self.remote_shards.listed)

    async def compare(self, storer: str) -> None:
        """Ask the questions of a survey."""
        await self.remote_shards.reconcile(storer)
        if self.catalogue.used[storer]:
            await self.patches.compare(storer, lambda: self.catalogue.codings_on(storer))
            await self.patches.complete_remnants()

    def mark_tried(self, storer: str) -> None:
        """Note that a storer has been tried, so that `surveyed` waits for it no longer."""
        self._tried.add(storer)
        self._progress.fire()

    async def surveyed(self) -> None:
        """Wait until each storer has been tried once.

        Until then the catalogue may be an old copy, or empty.
        """
        if self._is_surveyed:
            return
        stragglers = max(1, self.storer_client.view.roster.rules.f)
        await self._progress.until(lambda: len(set(self.storers()) - self._tried) <= stragglers)
        # A member that stalls its listing must not be able to stall us.
        await self._progress.until(
            lambda: self._tried.issuperset(self.storers()), self.storer_client.patience_s
        )
        self._is_surveyed = True

    def unheard(self) -> set[str]:
        """The storers that may hold shards which the catalogue does not know of."""
        return self._compared.unheard(self.storers(), self.remote_shards.listed)

    def doubt(self, prefix: str = "") -> Doubt:
        """What a listing of `prefix` may lack just now. It asks nobody; see `surveyed`.

        It never pauses, so a node asks it only of one name.
        """
        pages = self._doubtful_names(prefix, unheard := self.unheard())
        return self._doubt_of(unheard, [name for names, _ in pages for name in names])

    async def find_doubt(self, prefix: str) -> Doubt:
        """Like `doubt`, after the survey and in pages."""
        await self.surveyed()
        unheard, found = self.unheard(), []
        for names, has_more in self._doubtful_names(prefix, unheard):
            found += names
            if has_more:
                await self.catalogue.pause()
        return self._doubt_of(unheard, found)

    def doubt_at_a_glance(self) -> Doubt:
        """Like `doubt` of everything, from one page. If there are more, it is unbounded."""
        names, has_more = next(self._doubtful_names("", unheard := self.unheard()), ([], False))
        return self._doubt_of(unheard, names, has_more)

    def _doubtful_names(
        self, prefix: str, unheard: Set[str]
    ) -> Iterator[tuple[builtins.list[str], bool]]:
        """Yield them in order and by pages, each with whether more may follow."""
        if unheard and any(
            _best_margin(one, unheard) >= 0 for one in self.catalogue.health("found")
        ):
            for page, has_more in self.catalogue.remnants(prefix):
                names = (one.name for one in page if _best_margin(one, unheard) >= 0)
                yield [name for name in names if self._is_doubtful(name, unheard)], has_more

    def _doubt_of(self, unheard: Set[str], names: Sequence[str], has_more: bool = False) -> Doubt:
        if not unheard:
            return Doubt()
        is_unbounded = has_more or self._could_hide_an_object(unheard)
        return Doubt(tuple(sorted(unheard)), tuple(dict.fromkeys(names)), is_unbounded) or Doubt()

    def _is_doubtful(self, name: str, unheard: Set[str]) -> bool:
        """Whether the unheard could complete a remnant that is newer than any whole coding."""
        codings = self.catalogue.named(name) if unheard else []
        whole = max((one.generation for one in codings if one.state == "stored"), default=-1)
        return any(
            one.state == "found" and one.generation > whole and _best_margin(one, unheard) >= 0
            for one in codings
        )

    def _may_have_the_only_copy(self, unheard: Set[str]) -> bool:
        """Whether an unheard member may have been the other in a group of two.

        A wider coding shows that we stored or repaired after the group had grown.
        """
        roster, me = self.storer_client.view.roster, self.storer_client.me
        first = [one.name for one in roster.members if one.name == me or one.standing == "seated"]
        is_pair = me in first[:2] and not unheard.isdisjoint(first[:2])
        if not is_pair or not (roster.raises_f or roster.invites):
            return False
        return not any(one.k > 1 for one in self.catalogue.health())

    def _could_hide_an_object(self, unheard: Set[str]) -> bool:
        """Whether every shard of some object could lie on the unheard.

        Each is stored on more seated members than its parity, which may have been set below f.
        """
        roster = self.storer_client.view.roster
        seated = sum(map(roster.is_seated, unheard))
        if seated <= 1:
            return bool(seated) and self._may_have_the_only_copy(unheard)
        return seated > roster.rules.f or self.catalogue.has_parity_below(seated)

    def _visibility(self) -> Callable[[Coding], bool]:
        """Make a test of what to list. A remnant passes only if many unheard may hold the rest."""
        find_unheard, spare = cache(self.unheard), max(1, self.storer_client.view.roster.rules.f)

        def is_visible(coding: Coding) -> bool:
            if coding.state != "found":
                return coding.state == "stored"
            unheard = find_unheard()
            return len(unheard) > spare and _best_margin(coding, unheard) >= spare

        return is_visible

    def current(self, name: str) -> list[Coding]:
        """The codings of an object's latest generation."""
        visible = [*filter(self._visibility(), self.catalogue.named(name))]
        return [one for one in visible if one.generation == visible[0].generation]

    async def list(
        self, prefix: str, after: str = "", limit: int | None = None
    ) -> builtins.list[tuple[str, int]]:
        """The names and sizes of the objects that sort after a name, in order."""
        await self.surveyed()
        if not self.storers():
            raise BardError("You are the only member so far. `bard invite` brings a friend.")
        if not self.remote_shards.listed and not self.catalogue.used.total():
            raise BardError(
                f"No other member answers ({join_names(self.storers())}), so there is no telling "
                "what is stored. Try again when some are back."
            )
        return await self.catalogue.sizes(prefix, after, limit, self._visibility())

    # Reading

    async def get(self, name: str) -> bytes:
        await self.surveyed()
        tried: set[bytes] = set()
        failure: BardError = ObjectMissing(f"There is no object {name}.")
        if self._is_doubtful(name, self.unheard()):  # an earlier generation must not pass for it
            raise self._absence(name)
        # Looked up each time: a repair may replace the coding under our hands.
        while coding := next((one for one in self.current(name) if one.id not in tried), None):
            tried.add(coding.id)
            try:
                return await self.read(coding)
            except ObjectUnreadable as error:
                failure = error
        raise failure if self.current(name) else self._absence(name)

    async def get_unchecked(self, name: str) -> Sequence[Buffer]:
        """An object in pieces, which may be false: no shard is hashed, here or by its storer.

        It is for a reader that checks all it uses, and that calls `get` if any of it fails.
        """
        await self.surveyed()
        for coding in self._sure_coding(name) if monotonic_ms() >= self._wary_until_ms else ():
            if margin(coding.k, coding.holders, self.storer_client.is_reachable) >= 0:
                shards: dict[int, Buffer] = {}
                read = self.remote_shards.read_unchecked
                await self._fetch(coding.k, self._ranked(coding), shards, read)
                with suppress(ObjectUnreadable):
                    return codes.pieces(shards, coding.k, coding.width, coding.size)
                # Its reader will not see this, so a holder could have every object fetched twice.
                self._wary_until_ms = monotonic_ms() + _WARY_MS
        return [await self.get(name)]

    def _sure_coding(self, name: str) -> builtins.list[Coding]:
        """One coding of an object's latest generation, or none if that is in doubt."""
        return [] if self._is_doubtful(name, self.unheard()) else self.current(name)[:1]

    async def get_range(self, name: str, start: int, stop: int) -> tuple[int, bytes]:
        """A stretch of an object that covers what it has from `start` to `stop`, and its offset.

        That is whole leaves, or the whole object where leaves will not do.
        """
        await self.surveyed()
        for coding in self._sure_coding(name):
            if start >= (stop := min(stop, coding.size)):
                return stop, b""
            if found := await self._ranges.read(coding, self._ranked(coding), start, stop):
                return found
        return 0, await self.get(name)

    def _absence(self, name: str) -> BardError:
        """The error for an object that cannot be found: missing, or only out of reach."""
        unheard = self.unheard()
        if not (self._is_doubtful(name, unheard) or self._could_hide_an_object(unheard)):
            return ObjectMissing(f"There is no object {name}.")
        return ObjectUnreadable(f"{name} is out of reach: {Doubt(tuple(sorted(unheard))).cause}.")

    async def read(self, coding: Coding) -> bytes:
        """Decode an object from k shards, or from fewer with their patches.

        Raises `ObjectUnreadable`.
        """
        is_patched = self.patches.has_any(coding)
        is_short = margin(coding.k, coding.holders, self.storer_client.is_reachable) < 0
        if is_patched and is_short and (data := await self.patches.read(coding)) is not None:
            return data
        try:
            return await self._read_shards(coding)
        except ObjectUnreadable:
            if is_patched and (data := await self.patches.read(coding)) is not None:
                return data
            raise

    async def _read_shards(self, coding: Coding) -> bytes:
        known = self._ranked(coding)
        shards: dict[int, Buffer] = {}
        await self._fetch(coding.k, known, shards, self.remote_shards.read)
        for placed in known:
            if len(shards) < coding.k and placed.place not in shards:
                with suppress(Unanswered):
                    if self.storer_client.may_escalate_at_once(placed.storer) and (
                        data := await self.remote_shards.read(placed, escalate=True)
                    ):
                        shards[placed.place] = data
        if len(shards) < coding.k:
            lacking = sorted({one.storer for one in known if one.place not in shards})
            who = f" Nothing came from {join_names(lacking)}." if lacking else ""
            raise ObjectUnreadable(
                f"{coding.name} needs {coding.k} shards, and only {len(shards)} can be read.{who}"
            )
        return codes.join(shards, coding.k, coding.width, coding.size)

    def _ranked(self, coding: Coding) -> builtins.list[PlacedShard]:
        return sorted(self.catalogue.shards(coding.id), key=lambda one: self._rank(coding, one))

    def _rank(self, coding: Coding, placed: PlacedShard) -> tuple[object, ...]:
        """A sort key for holders, best first.

        Among those that are about as fast, holders of data shards save us the decoding.
        """
        name = placed.storer
        is_good = self.storer_client.is_reachable(
            name
        ) and self.storer_client.view.roster.is_seated(name)
        lag = int(self._seconds_per_read.get(name, 0) / _LEAST_HEDGE_S).bit_length()
        return not is_good, not placed.confirmed, lag, placed.place >= coding.k

    async def _fetch(
        self, k: int, known: Sequence[PlacedShard], shards: dict[int, Buffer], read: _Read
    ) -> None:
        """Ask the best k, and one more whenever one fails or all of them stall.

        A stall is judged by the first to answer. If more than f are slow alike, it is our own line
        that is full, and another request would only take from it.
        """
        clock, client = asyncio.get_running_loop().time, self.storer_client
        began_s, has_pace = clock(), k <= client.view.roster.rules.f
        waiting, spare = [*known], 0
        running: dict[asyncio.Future[Buffer], PlacedShard] = {}
        typical_s = sorted(self._seconds_per_read.values())[len(self._seconds_per_read) // 2 :][:1]
        hedge_s = max([_LEAST_HEDGE_S, *(3 * seconds for seconds in typical_s)])
        try:
            while len(shards) < k and (waiting or running):
                while waiting and len(shards) + len(running) < k + spare:
                    if (placed := waiting.pop(0)).place not in shards:
                        running[asyncio.ensure_future(self._timed_read(placed, read))] = placed
                if not running:
                    return
                wait_s = hedge_s if has_pace else max(hedge_s, client.patience_s)
                timeout_s = wait_s if waiting else None
                await asyncio.wait(running, timeout=timeout_s, return_when=asyncio.FIRST_COMPLETED)
                done = [task for task in running if task.done()]
                spare += not done
                for task in done:
                    place = running.pop(task).place
                    if data := task.result():
                        shards[place] = data
                        if not has_pace:
                            hedge_s, has_pace = max(hedge_s, clock() - began_s), True
        finally:
            for task in running:
                task.cancel()

    async def _timed_read(self, placed: PlacedShard, read: _Read) -> Buffer:
        loop = asyncio.get_running_loop()
        started_s = loop.time()
        try:
            return await read(placed)
        except Unanswered:
            return b""
        finally:
            before = self._seconds_per_read.get(placed.storer, 0)
            self._seconds_per_read[placed.storer] = (before + loop.time() - started_s) / 2
