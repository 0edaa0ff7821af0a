"""Stores and deletes this member's objects.

`put` returns only with receipts from k + parity distinct members, on disk here.
"""

import asyncio
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Protocol

from bard.errors import BardError
from bard.storage import records as s
from bard.storage.host import Host
from bard.storage.ledger.shares import lenders_of, with_headroom
from bard.storage.owner import coding as codes
from bard.storage.owner.catalogue import Catalogue
from bard.storage.owner.reader import Reader
from bard.storage.owner.remote_trash import RemoteTrash
from bard.storage.owner.storer_client import Unanswered
from bard.storage.owner.stragglers import await_most
from bard.storage.owner.trash import Trash
from bard.storage.owner.witnessed_client import WitnessedClient
from bard.storage.views import DebtView, GroupView, LedgerView
from bard.storage.waiting import monotonic_ms
from bard.text import join_names
from bard.units import format_duration, format_size, plural

QUOTA_REMEDY = (
    "`bard prune` frees what no snapshot needs, `bard forget --keep-last N --prune` drops old "
    "snapshots too, and `bard group set contribution=SIZE` lends more."
)
_PASSING = ("debt", "busy")
_SEAT_POLL_S = 0.1
_LEAST_FAIR_MS = 500  # for a store, beyond five times what the others took
_LATEST_MS = 2**49


class OwnerEvents(Protocol):
    """What an owner has its monitors and its repairer follow up."""

    def on_release(self) -> None:
        """Send the storers the releases that are now due."""

    def on_loss(self, storer: str) -> None:
        """Look for more losses at this storer, and repair."""

    def on_late_shard(self, storer: str) -> None:
        """Challenge this storer once, which costs it more than it saved by dawdling."""


class Owner(Reader):
    """A `Reader` that can also write, since it has a seat and a quota."""

    storer_client: WitnessedClient

    def __init__(
        self,
        host: Host,
        group: GroupView,
        ledger: LedgerView,
        debts: DebtView,
        storer_client: WitnessedClient,
        catalogue: Catalogue,
        events: OwnerEvents,
        data_secret: bytes,
        parity: int | None,
    ) -> None:
        self.descriptor_cipher = codes.DescriptorCipher(group.me, data_secret, host.random)
        super().__init__(storer_client, catalogue, self.descriptor_cipher, events.on_loss)
        self.host = host
        self.group = group
        self._ledger = ledger
        self._debts = debts
        self._events = events
        self._parity = parity
        self.trash = Trash(host.database, catalogue)
        self.remote_trash = RemoteTrash(host, group, storer_client, self.remote_shards, self.trash)

    @property
    def parity(self) -> int:
        """How many holders an object can lose. A growing group may lack the seats for them yet."""
        group, wanted = self.group, self._parity or max(1, self.group.rules.f)
        if group.started_alone and len(group.roster.seated()) < wanted + 2:
            return min(wanted, max(0, group.most_seats() - 2))  # shrinking lowers nothing
        return wanted

    def candidates(self) -> list[str]:
        """The members who are meant to hold our shards."""
        return lenders_of(self.group.roster, self.group.me)

    async def compare(self, storer: str) -> None:
        await super().compare(storer)
        await self.remote_trash.compare(storer)

    # Storing

    async def put(self, name: str, data: bytes, headroom: bool = False) -> None:
        """Store an object, and release its earlier generations.

        With `headroom` it may pass the quota a little, for a caller that is freeing space.
        """
        await self.surveyed()
        await self.await_seat()
        latest = max((one.generation for one in self.catalogue.named(name)), default=0)
        generation = max(latest + 1, min(self.host.wall_ms(), _LATEST_MS))
        await self.place(codes.Descriptor(name, len(data), generation), data, headroom)
        for old in self.catalogue.named(name):
            if old.generation < generation:
                self.release(old.id)
        self.catalogue.commit()

    async def await_seat(self) -> None:
        """Wait for the seat if this node is new or just recovered. Raises if it then holds none."""
        group = self.group

        def is_due() -> bool:
            member = group.roster.find(group.me)
            if member is not None and member.standing == "seated":
                return member.identity < group.signer.identity
            return member is not None and member.standing == "invited"

        with suppress(TimeoutError):
            async with asyncio.timeout(
                12 * self.storer_client.patience_s + group.rules.heartbeat_ms / 500
            ):
                while is_due():
                    await asyncio.sleep(_SEAT_POLL_S)
        self.check_seat()

    def check_seat(self) -> None:
        self._check_identity()
        if not self.group.holds_seat():
            member = self.group.roster.find(self.group.me)
            if member is not None and member.standing in ("seated", "invited"):
                raise BardError(
                    "This node has not taken its seat yet, which needs the group's log. "
                    "Watch `bard status`, then try again."
                )
            raise BardError(
                f"{self.group.me} holds no seat in the group, so it can restore but not back up. "
                "`bard status` says why. The group's authority can readmit it."
            )

    def is_retired(self) -> bool:
        """Whether a later identity has taken this member's seat."""
        member = self.group.roster.find(self.group.me)
        return member is not None and member.identity > self.group.signer.identity

    def _check_identity(self) -> None:
        if self.is_retired():
            raise BardError(
                f"This home's identity is retired: `bard recover` moved {self.group.me} to another "
                "home. Use that one. This one can only restore."
            )

    def used(self) -> int:
        return self._shard_bytes() + sum(self.patch_sizes().values())

    def _shard_bytes(self) -> int:
        return sum(self.catalogue.used[name] for name in self.group.roster.seated())

    def patch_sizes(self) -> dict[str, int]:
        """The bytes that holders have added in our absence. They never put us over quota."""
        return self.patches.sizes(lambda: self.quota() - self._shard_bytes() - 1)

    def quota(self) -> int:
        return self._ledger.quota(self.group.me)

    def renewal_due_ms(self) -> int:
        """The start of the latest lease to renew now: one half over, or from under version 1.

        A storer of version 1 kept no signature of ours, and holders need one to mend without us.
        """
        now_ms, lease_ms = self.group.now_ms, self.group.rules.lease_ms
        switched_ms = min(self._ledger.old_stamps_until_ms - lease_ms, now_ms)
        return max(now_ms - lease_ms // 2, switched_ms) - 1

    def has_room(self) -> bool:
        return self.used() < self.quota()

    def held_back(self) -> int:
        """The part of `used` that is in the trash."""
        return self.trash.size(self.group.roster.seated())

    def undo_window_ms(self) -> int:
        return self.remote_trash.window.in_force(self.group.now_ms)

    def quota_remedy(self) -> str:
        """Say how to make room."""
        if held := self.held_back():
            left = format_duration(max(0, self.trash.last_end_ms() - self.group.now_ms) + 1000)
            state = f"{format_size(held)} that was deleted counts for up to {left} more"
        elif window_ms := self.undo_window_ms():
            state = f"what is deleted counts for another {format_duration(window_ms)}"
        else:
            return QUOTA_REMEDY
        return (
            f"{QUOTA_REMEDY} Held back for undo: {state}; "
            "`bard trash empty --kit FILE` frees it at once."
        )

    def check_quota(self, size: int, headroom: bool) -> None:
        used, quota = self.used(), self.quota()
        if used + size > (with_headroom(quota) if headroom else quota):
            raise BardError(
                f"Over quota: {format_size(used)} of {format_size(quota)} is used, and this needs "
                f"{format_size(size)} more. {self.quota_remedy()} Earlier snapshots are untouched."
            )

    async def place(
        self,
        descriptor: codes.Descriptor,
        data: bytes,
        headroom: bool,
        storers: Sequence[str] | None = None,
        is_wanted: Callable[[], bool] = lambda: True,
        is_urgent: bool = True,
    ) -> None:
        """Code the object over the members that take it, more narrowly each time one does not.

        If it is urgent, one that is far slower than the others counts as not taking it.
        """
        failures: dict[str, Unanswered] = {}
        while is_wanted():
            left = [one for one in storers or self.candidates() if one not in failures]
            likely = (
                left if storers else [one for one in left if self.storer_client.takes_shards(one)]
            )
            targets = likely if len(likely) > self.parity else left
            if len(targets) <= self.parity:
                raise self._too_few(targets, failures)
            stragglers = min(max(1, self.group.rules.f), len(targets) - self.parity - 1) * is_urgent
            failed = await self._send_coding(
                descriptor, data, targets, headroom, bool(storers), stragglers
            )
            if not failed:
                return
            failures |= {error.name: error for error in failed}

    async def _send_coding(
        self,
        descriptor: codes.Descriptor,
        data: bytes,
        targets: Sequence[str],
        headroom: bool,
        escalate: bool,
        stragglers: int,
    ) -> Sequence[Unanswered]:
        # The code has a shard for each absent member too, which a repair can make later.
        k, width = len(targets) - self.parity, max(2, len(targets), len(self.candidates()))
        self.check_quota(codes.coded_size(len(data), k, len(targets)), headroom)
        coding, shards = self.host.random.randbytes(16), codes.split(data, k, width)
        turn = coding[0] % len(targets)  # so that each storer gets its share of the data shards
        sending = [
            (
                storer,
                self.descriptor_cipher.describe(descriptor, coding, index, k, width, shards[index]),
            )
            for index, storer in enumerate([*targets[turn:], *targets[:turn]])
        ]
        self.catalogue.add_coding(sending[0][1], descriptor, "sending")
        try:
            failed = await self.send_shards(sending, shards, escalate, stragglers)
        except BaseException:
            self.release(coding)
            raise
        if failed := failed or self._lost_meanwhile(coding, targets):
            self.release(coding)
        else:
            self.catalogue.finish(coding)
        return failed

    def _lost_meanwhile(self, coding: bytes, targets: Sequence[str]) -> list[Unanswered]:
        """The targets whose shard an audit found gone while we waited for the last receipt."""
        known = self.catalogue.coding(coding)
        if known is None or known.state != "sending":  # it was deleted
            return []
        holders = {one.storer for one in self.catalogue.shards(coding)}
        return [Unanswered(name, "lost") for name in targets if name not in holders]

    async def send_shards(
        self,
        sending: Sequence[tuple[str, s.StoreInfo]],
        shards: Sequence[bytes] | Mapping[int, bytes],
        escalate: bool,
        stragglers: int = 0,
    ) -> Sequence[Unanswered]:
        """Send each shard to its storer, and return the failures.

        Up to `stragglers` storers get only a bounded time.
        """
        keys = [info.shard.key for _, info in sending]
        for storer, info in sending:
            self.catalogue.expect(storer, info)
        self.remote_shards.in_flight.update(keys)
        began_ms = monotonic_ms()
        took_ms: dict[str, int] = {}

        async def store(name: str, info: s.StoreInfo) -> Unanswered | None:
            if (failure := await self._store(name, info, shards[info.index], escalate)) is None:
                took_ms[name] = monotonic_ms() - began_ms
            return failure

        stores = {asyncio.ensure_future(store(*sent)): sent for sent in sending}
        try:
            await await_most(stores, stragglers, self.storer_client.patience_s / 2)
            failures = [task.result() for task in stores if task.done()]
            for name, info in (sent for task, sent in stores.items() if not task.done()):
                self.storer_client.note_unanswered(name, s.Store(info), shards[info.index])
                self.storer_client.pass_over(name)
                failures.append(Unanswered(name, "slow"))
            late = self._note_lateness(took_ms, stragglers)
            for name in took_ms:
                if name in late or self.storer_client.is_late(name):
                    self._events.on_late_shard(name)
            return list(filter(None, failures))
        finally:
            for task in stores:
                task.cancel()
            self.remote_shards.in_flight.difference_update(keys)

    def _note_lateness(self, took_ms: dict[str, int], stragglers: int) -> list[str]:
        """Charge the storers that took far longer than the others, and return them."""
        if not 0 < stragglers < len(took_ms):
            return []
        fair_ms = _LEAST_FAIR_MS + 5 * sorted(took_ms.values())[-stragglers - 1]
        late = [name for name in took_ms if took_ms[name] > fair_ms]
        for name in late:
            self.storer_client.note_lateness(name, (took_ms[name] - fair_ms) / 1000)
        return late

    async def _store(
        self, storer: str, info: s.StoreInfo, shard: bytes, escalate: bool
    ) -> Unanswered | None:
        """Get and keep a receipt for one shard, retrying refusals that may pass.

        Returns the failure.
        """
        ask, pause_s = (
            self.storer_client.request_or_escalate if escalate else self.storer_client.request,
            0.02,
        )
        paid = self._debts.paid_to(storer)
        give_up_ms = monotonic_ms() + 12_000 * self.storer_client.patience_s
        while True:
            try:
                checked = await ask(storer, s.Store(info), shard)
                break
            except Unanswered as error:
                # A node that is just back may have a large debt, which it is busy paying.
                is_paying = error.reason == "debt" and self._debts.paid_to(storer) > paid
                if is_paying and monotonic_ms() < give_up_ms:
                    paid = self._debts.paid_to(storer)
                    pause_s = min(pause_s, self.storer_client.patience_s / 16)
                if error.reason not in _PASSING or pause_s > self.storer_client.patience_s / 4:
                    if error.reason in _PASSING:
                        self.storer_client.avoid(storer)
                    return error
            await asyncio.sleep(pause_s := 2 * pause_s)
        if not isinstance(checked.body, s.Receipt):
            self.catalogue.drop(storer, info.shard)
            return Unanswered(storer, "invalid" if isinstance(checked.body, s.Released) else "full")
        self.catalogue.confirm(storer, checked.body.shards, checked.body.time_ms, checked.reply)
        return None

    def lack_of_members(self) -> str:
        """Say so, with the remedy, if too few members lend for our parity."""
        lenders = len(self.candidates())
        if lenders > self.parity:
            return ""
        is_chosen = self._parity is not None and lenders > 1
        lower = f", or set parity = {lenders - 1} in bard.toml and restart the node" * is_chosen
        needs = plural(self.parity + 1, "other member")
        return f"it needs {needs}, and the group has {lenders}. Add one with `bard invite`{lower}."

    def _too_few(self, willing: Sequence[str], failures: dict[str, Unanswered]) -> BardError:
        took = f"only {join_names(willing)} took it" if willing else "none took it"
        reasons = "; ".join(str(failures[name]) for name in sorted(failures))
        needs = plural(self.parity + 1, "other member")
        if not failures:
            lack = f"it needs {needs}, and the group has {len(willing)}."
            return BardError(f"Not saved: {self.lack_of_members() or lack}")
        return BardError(
            f"Not saved: it needs {needs}, and {took}.\n"
            f"{reasons}. What was sent is kept; run the same command again when that is mended."
        )

    # Deleting

    def release(self, coding: bytes) -> None:
        """Give up a coding, by way of the trash if we have one. The monitors tell its storers."""
        self._give_up(coding)
        self._events.on_release()

    def release_for_good(self, coding: bytes) -> None:
        self.trash.release(coding, self.group.now_ms)
        self._events.on_release()

    def _give_up(self, coding: bytes) -> None:
        if window_ms := self.undo_window_ms():
            self.trash.add(coding, self.host.wall_ms(), self.group.now_ms + window_ms)
        else:
            self.trash.release(coding, self.group.now_ms)

    async def delete(self, name: str) -> None:
        """Release an object, and wait for the storers that answer.

        A kit then sees deletions in their order.
        """
        await self.surveyed()
        self._check_identity()
        codings = self.catalogue.named(name)
        for coding in codings:
            self._give_up(coding.id)
        self.catalogue.commit()
        if codings:
            await self._deliver_releases()

    async def _deliver_releases(self) -> None:
        """Send the due releases to the prompt storers. The monitors deliver the rest later."""

        began_ms, f = monotonic_ms(), max(1, self.group.rules.f)
        took_ms: dict[str, int] = {}

        async def deliver(storer: str) -> None:
            with suppress(Unanswered):
                await self.remote_trash.deliver(storer)
                took_ms[storer] = monotonic_ms() - began_ms

        storer_client = self.storer_client
        prompt = [one for one in self.storers() if storer_client.takes_releases(one)]
        tasks = {asyncio.ensure_future(deliver(name)): name for name in prompt}
        try:
            await await_most(tasks, f, storer_client.patience_s / 2)
            self._note_lateness(took_ms, f)
        finally:
            for task, name in tasks.items():
                if task.cancel():
                    storer_client.note_lateness(name, 2 * storer_client.patience_s)
