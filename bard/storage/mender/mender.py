"""Patches this storer's shards of an owner that is away, when their codings lose holders.

Each holder counts, fetches and codes for itself. So nobody can make another store anything, no
leader can stall it, and it waits neither for the log nor for service time. While the owner is away
a patch only grows, so nobody's word makes us delete one, or fetch for it twice.
"""

import asyncio
import logging
from collections import Counter, defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial

from bard.storage import patch_records as p
from bard.storage.host import Host
from bard.storage.ledger.shares import lenders_of
from bard.storage.mender.absences import Absences
from bard.storage.mender.held_codings import first_shard, next_codings
from bard.storage.mender.holders import Holders
from bard.storage.mender.patcher import NoRoom, Patcher, Service
from bard.storage.mender.review import Duty, Review
from bard.storage.mender.tolls import Tolls
from bard.storage.owner import patch_code
from bard.storage.owner.patch_client import PatchClient
from bard.storage.records import StoreInfo
from bard.storage.storer.shard_store import ShardStore
from bard.storage.views import GroupView, LedgerView
from bard.storage.waiting import monotonic_ms

_MOST_FAILURES = 2  # reviews in a row, after which a holder's patches do not count

log = logging.getLogger(__name__)


@dataclass
class _Watch:
    """When to look again at one owner's codings, and what earlier looks have shown."""

    seen: object = None  # who was gone, at the last look
    due_ms: int = 0
    pause_ms: int = 0
    review_due_ms: int = 0
    silent_since_ms: dict[str, int] = field(default_factory=dict)  # linked, but gave no answer
    failures: Counter[str] = field(default_factory=Counter)
    unmade: int = 0  # patches that there was no room for


@dataclass
class Look:
    """One pass over an owner's codings."""

    watch: _Watch
    newcomers: list[str]
    reviews: dict[str, Review]
    awaited: int = 0  # lenders who gave no answer, and are not yet given up
    began_ms: int = field(default_factory=monotonic_ms)
    service: Service = field(default_factory=Service)
    is_entrusted: dict[str, bool] = field(default_factory=dict)  # by its first contested claim
    unmade: int = 0
    has_duties: bool = False
    is_settled: bool = True  # else it is worth looking again soon


class Mender:
    """Counts the holders of an absent owner's codings, and patches the weak ones one at a time."""

    def __init__(
        self,
        host: Host,
        group: GroupView,
        ledger: LedgerView,
        shard_store: ShardStore,
        client: PatchClient,
        tolls: Tolls,
        repair_after_ms: int,
    ) -> None:
        self._host = host
        self._group = group
        self._ledger = ledger
        self._shard_store = shard_store
        self._client = client
        self._tolls = tolls
        self.absences = Absences(host, group, repair_after_ms)
        self._patcher = Patcher(host, group, shard_store, client, self.absences, tolls)
        self._watches: dict[str, _Watch] = {}
        self._challenging: defaultdict[str, asyncio.Lock] = defaultdict(asyncio.Lock)

    async def await_challenge_of(self, name: str) -> None:
        """Wait until a member has answered our challenge, or it could rebuild what we ask for."""
        async with self._challenging[name]:
            pass

    def unmade(self) -> dict[str, int]:
        """For each owner, how many of its objects we had no room to patch."""
        return {owner: watch.unmade for owner, watch in self._watches.items() if watch.unmade}

    async def run(self) -> None:
        """Look at an owner's codings when a member goes or returns, and once per audit period.

        Each owner has a task of its own, so that one's junk holds up no other's objects.
        """
        group, store = self._group, self._shard_store
        looks: dict[str, asyncio.Task[None]] = {}
        async with asyncio.TaskGroup() as tasks:
            while True:
                await asyncio.sleep(self.absences.tick_ms / 1000)
                if group.roster.version == 1 or not group.holds_seat() or store.disk.trouble:
                    continue
                for owner in group.others():
                    is_away = self.absences.may_be_gone(owner) and store.used[owner]
                    if not (is_away or store.patches.sizes[owner]):
                        self._watches.pop(owner, None)
                    elif owner not in looks or looks[owner].done():
                        watch = self._watches.setdefault(owner, _Watch())
                        if self._is_due(watch):
                            looks[owner] = tasks.create_task(self._look_and_plan(owner, watch))

    def _is_due(self, watch: _Watch) -> bool:
        seen = (self._group.roster.epoch, list(filter(self.absences.is_gone, self._group.others())))
        if seen != watch.seen:
            watch.seen, watch.due_ms, watch.pause_ms = seen, 0, 0
        return monotonic_ms() >= watch.due_ms

    async def _look_and_plan(self, owner: str, watch: _Watch) -> None:
        absences, look = self.absences, self._begin(owner, watch)
        try:
            await self._look(owner, look)
            watch.unmade = look.unmade
            await self._review(owner, look)
        except OSError as error:
            log.warning("Cannot patch the shards of %s just now: %s", owner, error)
            look.is_settled = False
        period_ms = self._group.rules.audit_period_ms
        longer_ms = min(2 * watch.pause_ms + absences.tick_ms, absences.repair_after_ms, period_ms)
        watch.pause_ms = 0 if look.is_settled else longer_ms
        watch.due_ms = monotonic_ms() + (watch.pause_ms or period_ms)

    def _begin(self, owner: str, watch: _Watch) -> Look:
        lenders = [one for one in lenders_of(self._group.roster, owner) if one != self._group.me]
        newcomers = [name for name in lenders if self._ledger.is_new_to(owner, name)]
        return Look(watch, newcomers, {name: Review(name, self._host.random) for name in lenders})

    async def _look(self, owner: str, look: Look) -> None:
        """Go through an owner's codings, the trash last."""
        database, is_linked = self._host.database, self._host.network.is_linked
        asked = [name for name in self._group.others() if name != owner and is_linked(name)]
        for in_trash in (False, True):
            after = b""
            while codings := await next_codings(database, owner, after, in_trash):
                await asyncio.sleep(0)  # nothing else may, if there is nobody to ask
                ask = partial(self._client.holdings, owner=owner, codings=codings)
                answers = await self._client.from_each(asked, ask)
                if self._group.roster.find(owner) is None:  # a rescue undid its admission
                    return
                for name in asked:
                    if name in answers:
                        look.watch.silent_since_ms.pop(name, None)
                    else:
                        look.watch.silent_since_ms.setdefault(name, monotonic_ms())
                asked, after = list(answers), codings[-1]  # nobody makes us wait twice
                look.awaited = len(set(self._hoped_for(owner, look.watch)) - set(answers))
                look.is_settled &= not (look.awaited and self.absences.is_gone(owner))
                pages = {name: {one.coding: one for one in answers[name].held} for name in asked}
                for coding in codings:
                    if info := first_shard(database, owner, coding):
                        held = {name: page.get(coding) for name, page in pages.items()}
                        await self._tend(info, await self._uncontested(info, held, look), look)
                    if monotonic_ms() > look.began_ms + self._group.rules.audit_period_ms:
                        await self._review(owner, look)  # or a slow holder could put that off

    async def _uncontested(
        self, info: StoreInfo, answers: Mapping[str, p.Holding | None], look: Look
    ) -> dict[str, p.Holding | None]:
        """The answers, but for claims to a shard that the owner gave to another holder."""
        claimants: dict[int, list[str]] = {info.index: [self._group.me]}
        claims = {name: one for name, one in answers.items() if one}
        for name, one in claims.items() if self.absences.may_be_gone(info.owner) else ():
            claimants.setdefault(one.index, []).append(name)
        kept, is_entrusted = dict(answers), look.is_entrusted
        is_entrusted[self._group.me] = True
        for names in (names for names in claimants.values() if len(names) > 1):
            for name in names:
                if name not in is_entrusted:
                    is_entrusted[name] = await self._patcher.is_entrusted(name, info, claims[name])
            if any(is_entrusted[name] for name in names):
                kept |= {name: None for name in names if not is_entrusted[name]}
        return kept

    def _hoped_for(self, owner: str, watch: _Watch) -> list[str]:
        """The other lenders who have not been away or silent for `repair_after`."""
        now_ms, absences = monotonic_ms(), self.absences
        return [
            name
            for name in lenders_of(self._group.roster, owner)
            if name != self._group.me
            and not absences.is_gone(name)
            and now_ms - watch.silent_since_ms.get(name, now_ms) < absences.repair_after_ms
        ]

    async def _tend(
        self, info: StoreInfo, answers: Mapping[str, p.Holding | None], look: Look
    ) -> None:
        """Deepen or drop our patch of one coding, as its holders require."""
        owner, key, roster = info.owner, info.shard.key, self._group.roster
        patches, f = self._shard_store.patches, roster.rules.f
        depth, size, roots = patches.summary(owner, key)
        holders = Holders(roster, info, roots, answers, look.newcomers)
        if not self.absences.may_be_gone(owner):
            if holders.shortfall <= 0 and self._host.network.is_linked(owner):
                patches.drop(owner, key)
            return
        followed = holders.depth_of(f + 1)  # so that one of them is honest
        wanted = min(holders.shortfall, followed)
        if self.absences.is_gone(owner):
            wanted = max(wanted, holders.shortfall - look.awaited)
        due = max(0, min(wanted, depth))
        # A holder that shirks, or has no room, is as good as lost for the layers that it lacks.
        lagging = sum(
            due > 0 and (one < due or look.watch.failures[name] >= _MOST_FAILURES)
            for name, one in holders.depths.items()
        )
        if due and patches.age_ms(owner, key) < self.absences.repair_after_ms:
            look.is_settled &= not lagging
            due = lagging = 0
        # Either all can see the loss, or a liar made it up by denying its shard. That one is not
        # among these, so more than f of them are honest, and every honest holder follows.
        due = min(due, holders.depth_of(max(1, 2 * f), depth))
        further = sum(patch_code.layer_sizes(info, depth)[due + 1 :]) if due else size
        duty = Duty(info, wanted > 0, due, size - further)
        wanted = max(followed, wanted + min(lagging, holders.parity))
        wanted = min(wanted, patch_code.deepest(info))
        is_blocked = wanted > depth and not await self._deepen(holders, wanted, look)
        look.has_duties |= duty.is_weak
        for name, review in look.reviews.items():
            is_withheld = is_blocked and name in look.service.unserving
            review.add(duty, holders.held.get(name), is_withheld)

    async def _deepen(self, holders: Holders, depth: int, look: Look) -> bool:
        """Patch one coding. False if others have kept us from it."""
        try:
            is_done = await self._patcher.patch(holders, depth, look.service)
        except NoRoom:
            look.unmade += 1
            return True
        look.is_settled &= is_done and all(one >= depth for one in holders.depths.values())
        return is_done

    async def _review(self, owner: str, look: Look) -> None:
        """Challenge the other lenders, and charge each one audit period's toll for what it lacks.

        That is done once per period. A lease that is over binds nobody.
        """
        rules, watch = self._group.rules, look.watch
        if not look.has_duties or monotonic_ms() < watch.review_due_ms:
            return
        watch.review_due_ms = monotonic_ms() + rules.audit_period_ms

        async def challenge(name: str) -> None:
            review, patches = look.reviews[name], self._shard_store.patches
            async with self._challenging[name]:
                lacking = await review.challenge(self._client, owner, patches)
            watch.failures[name] = (watch.failures[name] + 1) * review.has_failed
            if declared := self._ledger.leased_to(owner, name):
                lacking += review.admitted(declared, self._patcher.share(name, owner) - declared)
                if review.is_trickling(look.service.delay_ms[name], declared, rules):
                    lacking += declared
                part = min(1, rules.audit_period_ms / rules.max_response_time_ms)
                self._tolls.charge(name, owner, int(part * min(lacking, 2 * declared)))

        await asyncio.gather(*map(challenge, look.reviews))
