"""Stores and deletes this member's objects.

`put` returns only with receipts from k + parity distinct members, on disk here.
"""

import asyncio
from collections.abc import Callable, Sequence
from contextlib import suppress

from bard.errors import BardError
from bard.storage import coding as codes
from bard.storage import records as s
from bard.storage.caller import Unanswered
from bard.storage.catalogue import Catalogue
from bard.storage.group import Group
from bard.storage.host import Host
from bard.storage.ledger import with_headroom
from bard.storage.peers import Peers
from bard.storage.reader import Reader
from bard.text import join_names
from bard.units import format_size, plural

QUOTA_REMEDY = (
    "`bard prune` frees what no snapshot needs, `bard forget --keep-last N --prune` drops old "
    "snapshots too, and `bard group set contribution=SIZE` lends more."
)
_PASSING = ("debt", "busy")
_LATEST_MS = 2**49


class Owner(Reader):
    def __init__(
        self, host: Host, group: Group, peers: Peers, data_secret: bytes, parity: int | None
    ) -> None:
        self.describer = codes.Describer(group.me, data_secret, host.random)
        super().__init__(peers, Catalogue(host.database), self.describer)
        self.host = host
        self.group = group
        self.peers = peers
        self.on_release: Callable[[], None] = lambda: None
        self._parity = parity

    @property
    def parity(self) -> int:
        return self._parity or max(1, self.group.rules.f)

    def candidates(self) -> list[str]:
        """The members who are meant to hold our shards."""
        roster = self.group.roster
        return [one for one in roster.seated() if one != self.group.me and roster[one].contribution]

    # Storing

    async def put(self, name: str, data: bytes, headroom: bool = False) -> None:
        """With `headroom` it may pass the quota a little, for a caller that is freeing space."""
        await self.surveyed()
        self.check_seat()
        latest = max((one.generation for one in self.catalogue.named(name)), default=0)
        generation = max(latest + 1, min(self.host.wall_ms(), _LATEST_MS))
        await self.place(codes.Descriptor(name, len(data), generation), data, headroom)
        for old in self.catalogue.named(name):
            if old.generation < generation:
                self.release(old.id)
        self.catalogue.commit()

    def check_seat(self) -> None:
        self._check_identity()
        if not self.group.holds_seat():
            member = self.group.roster.find(self.group.me)
            if member is not None and member.standing == "seated":
                raise BardError(
                    "This node has not taken its seat yet, which needs the group's log. "
                    "Watch `bard status`, then try again."
                )
            raise BardError(
                f"{self.group.me} holds no seat in the group, so it can restore but not back up. "
                "`bard status` says why. The group's authority can readmit it."
            )

    def is_retired(self) -> bool:
        member = self.group.roster.find(self.group.me)
        return member is not None and member.identity > self.group.signer.identity

    def _check_identity(self) -> None:
        if self.is_retired():
            raise BardError(
                f"This home's identity is retired: `bard recover` moved {self.group.me} to another "
                "home. Use that one. This one can only restore."
            )

    def used(self) -> int:
        return sum(self.catalogue.used[name] for name in self.group.roster.seated())

    def has_room(self) -> bool:
        return self.used() < self.group.quota()

    def check_quota(self, size: int, headroom: bool) -> None:
        used, quota = self.used(), self.group.quota()
        if used + size > (with_headroom(quota) if headroom else quota):
            raise BardError(
                f"Over quota: {format_size(used)} of {format_size(quota)} is used, and this needs "
                f"{format_size(size)} more. {QUOTA_REMEDY} Earlier snapshots are untouched."
            )

    async def place(
        self,
        descriptor: codes.Descriptor,
        data: bytes,
        headroom: bool,
        storers: Sequence[str] | None = None,
        is_wanted: Callable[[], bool] = lambda: True,
    ) -> None:
        """Code the object over the members that take it, more narrowly each time one does not."""
        failures: dict[str, Unanswered] = {}
        while is_wanted():
            left = [one for one in storers or self.candidates() if one not in failures]
            likely = left if storers else [one for one in left if self.peers.takes_shards(one)]
            targets = likely if len(likely) > self.parity else left
            if len(targets) <= self.parity:
                raise self._too_few(targets, failures)
            failed = await self._send_coding(descriptor, data, targets, headroom, bool(storers))
            if not failed:
                return
            failures |= {error.name: error for error in failed}

    async def _send_coding(
        self,
        descriptor: codes.Descriptor,
        data: bytes,
        targets: Sequence[str],
        headroom: bool,
        insist: bool,
    ) -> Sequence[Unanswered]:
        # The code has a shard for each absent member too, which a repair can make later.
        k, width = len(targets) - self.parity, max(len(targets), len(self.candidates()))
        self.check_quota(codes.coded_size(len(data), k, len(targets)), headroom)
        coding, shards = self.host.random.randbytes(16), codes.split(data, k, width)
        turn = coding[0] % len(targets)  # so that each storer gets its share of the data shards
        sending = [
            (storer, self.describer.describe(descriptor, coding, index, k, width, shards[index]))
            for index, storer in enumerate([*targets[turn:], *targets[:turn]])
        ]
        self.catalogue.add_coding(sending[0][1], descriptor, "sending")
        try:
            failed = await self.send_shards(sending, shards, insist)
        except BaseException:
            self.release(coding)
            raise
        if failed := failed or self._lost_meanwhile(coding, targets):
            self.release(coding)
        else:
            self.catalogue.finish(coding)
        return failed

    def _lost_meanwhile(self, coding: bytes, targets: Sequence[str]) -> list[Unanswered]:
        """An audit may have found a receipted shard gone while we waited for the last receipt."""
        known = self.catalogue.coding(coding)
        if known is None or known.state != "sending":  # it was deleted
            return []
        holders = {one.storer for one in self.catalogue.shards(coding)}
        return [Unanswered(name, "lost") for name in targets if name not in holders]

    async def send_shards(
        self, sending: Sequence[tuple[str, s.StoreInfo]], shards: Sequence[bytes], insist: bool
    ) -> Sequence[Unanswered]:
        keys = [info.shard.key for _, info in sending]
        for storer, info in sending:
            self.catalogue.expect(storer, info)
        self.holdings.in_flight.update(keys)
        try:
            stores = (self._store(name, info, shards[info.index], insist) for name, info in sending)
            return [error for error in await asyncio.gather(*stores) if error]
        finally:
            self.holdings.in_flight.difference_update(keys)

    async def _store(
        self, storer: str, info: s.StoreInfo, shard: bytes, insist: bool
    ) -> Unanswered | None:
        ask, pause_s = self.peers.insist if insist else self.peers.ask, 0.02
        while True:
            try:
                heard = await ask(storer, s.Store(info), shard)
                break
            except Unanswered as error:
                if error.reason not in _PASSING or pause_s > self.peers.patience_s / 4:
                    if error.reason in _PASSING:
                        self.peers.avoid(storer)
                    return error
            await asyncio.sleep(pause_s := 2 * pause_s)
        if not isinstance(heard.body, s.Receipt):
            self.catalogue.drop(storer, info.shard)
            return Unanswered(storer, "invalid" if isinstance(heard.body, s.Released) else "full")
        self.catalogue.confirm(storer, heard.body.shards, heard.body.time_ms, heard.reply)
        return None

    def _too_few(self, willing: Sequence[str], failures: dict[str, Unanswered]) -> BardError:
        took = f"only {join_names(willing)} took it" if willing else "none took it"
        reasons = "; ".join(str(failures[name]) for name in sorted(failures))
        needs = plural(self.parity + 1, "other member")
        if not failures:
            return BardError(f"Not saved: it needs {needs}, and the group has {len(willing)}.")
        return BardError(
            f"Not saved: it needs {needs}, and {took}.\n"
            f"{reasons}. What was sent is kept; run the same command again when that is mended."
        )

    # Deleting

    def release(self, coding: bytes) -> None:
        self.catalogue.release(coding, self.group.now_ms)
        self.on_release()

    async def delete(self, name: str) -> None:
        """Waits for the storers that answer, so that a kit sees deletions in their order."""
        await self.surveyed()
        self._check_identity()
        codings = self.catalogue.named(name)
        for coding in codings:
            self.catalogue.release(coding.id, self.group.now_ms)
        self.catalogue.commit()
        if codings:
            reachable = filter(self.peers.is_reachable, self.storers())
            await asyncio.gather(*map(self._deliver_releases, reachable))

    async def _deliver_releases(self, storer: str) -> None:
        with suppress(Unanswered):
            await self.holdings.release(storer)
