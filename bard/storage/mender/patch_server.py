"""Shows shards and patches to their owner, and within a ration to the other holders.

It also answers their challenges, and pays their tolls.
"""

from contextlib import suppress

from bard.net.transport import Parcel, Peer
from bard.rsm.ration import Ration
from bard.storage import patch_records as p
from bard.storage.host import Host
from bard.storage.ledger.shares import most_files
from bard.storage.mender.held_codings import first_shard
from bard.storage.mender.mender import Mender
from bard.storage.mender.samples import marks_of
from bard.storage.owner import patch_code
from bard.storage.records import Declined, Done, Reason
from bard.storage.storer.shard_store import ShardStore
from bard.storage.views import GroupView, LedgerView
from bard.storage.waiting import monotonic_ms
from bard.wire.codec import encode

_COUNTS = 64  # how often in a period a member may ask about each coding
_READS = 3  # and how often read it
_CHALLENGES = 4  # and how often challenge us
_LEAST_TOLL_BYTES = 64 << 10  # so that arrears can be paid when the shards are gone


def declined(reason: Reason) -> Parcel:
    return Parcel(encode(Declined(reason)))


class PatchServer:
    def __init__(
        self,
        host: Host,
        group: GroupView,
        ledger: LedgerView,
        shard_store: ShardStore,
        mender: Mender,
        repair_after_ms: int,
    ) -> None:
        self._host = host
        self._group = group
        self._ledger = ledger
        self._shard_store = shard_store
        self._mender = mender
        self._repair_after_ms = repair_after_ms
        self._counts = Ration()
        self._reads = Ration()
        self._challenges = Ration()
        self._tolls = Ration()
        self._billed_ms: dict[str, dict[str, int]] = {}  # by owner and caller: when it last asked
        self._paid_ms: dict[str, int] = {}  # by owner: when we last paid one of more than f

    def paying_for(self) -> list[str]:
        """The absent owners for whom we have lately paid a toll that an honest member asked."""
        since_ms = monotonic_ms() - 2 * self._group.rules.audit_period_ms
        recent = (owner for owner, ms in self._paid_ms.items() if ms > since_ms)
        return sorted(owner for owner in recent if not self._host.network.is_linked(owner))

    async def on_call(self, peer: Peer, call: p.PatchCall) -> Parcel:
        roster = self._group.roster
        is_entitled = peer.name == call.owner or roster.may_speak(peer.name, peer.identity)
        are_members = roster.find(call.owner) and roster.find(self._group.me)
        if not (is_entitled and are_members) or roster.version == 1:
            return declined("invalid")
        if isinstance(call, p.AskToll):  # which takes no disk
            return self._toll(peer.name, call)
        with suppress(OSError):
            self._shard_store.disk.require()
            if isinstance(call, p.AskHoldings):
                return self._holdings(peer.name, call)
            if isinstance(call, p.AskMarks):
                return await self._marks(peer.name, call)
            if peer.name != call.owner:  # nobody is challenged on its own objects
                await self._mender.await_challenge_of(peer.name)
            return await self._patched(peer.name, call)
        return declined("no-disk")

    def _take(self, ration: Ration, caller: str, owner: str, amount: int, capacity: int) -> bool:
        """Use up some of the caller's ration for this owner. False if there is none left."""
        account = f"{caller} {owner}"
        rules = self._group.rules
        shortest_ms = min(rules.audit_period_ms, rules.max_response_time_ms // 2)
        period_ms = max(1, min(self._repair_after_ms, shortest_ms))
        if is_allowed := ration.allows(account, monotonic_ms(), capacity, period_ms):
            ration.spend(account, amount)
        return is_allowed

    def _holdings(self, caller: str, call: p.AskHoldings) -> Parcel:
        store, owner = self._shard_store, call.owner
        # One that holds nothing has to say so of all that the others hold.
        roster = self._group.roster
        share = roster[owner].contribution // len(roster.members)
        count = max(store.tally(owner).count, most_files(share))
        ration = (self._counts, caller, owner, len(call.codings), _COUNTS * count)
        if caller != owner and not self._take(*ration):
            return declined("busy")
        codings = dict.fromkeys(call.codings)
        infos = (first_shard(self._host.database, owner, coding) for coding in codings)
        held = tuple(
            p.Holding(
                one.coding, one.index, one.root, store.patches.summary(owner, one.shard.key)[0]
            )
            for one in filter(None, infos)
        )
        return Parcel(encode(p.Holdings(held, store.patches.sizes[owner] * (caller == owner))))

    async def _patched(self, caller: str, call: p.AskPatched) -> Parcel:
        store, owner = self._shard_store, call.owner
        info = first_shard(self._host.database, owner, call.coding)
        if info is None or (caller != owner and self._host.network.is_linked(owner)):
            return declined("invalid")
        key = info.shard.key
        size = info.size + store.patches.summary(owner, key)[1]
        ration = (self._reads, caller, owner, size, _READS * store.used[owner])
        if caller != owner and not self._take(*ration):
            return declined("busy")
        if (found := await store.get(owner, info.shard)) is None:
            return declined("invalid")
        patch, layers = await store.patches.get(owner, key)
        head = p.Patched(p.Attested(info, store.patches.request(owner, key)), patch)
        return Parcel(encode(head), b"".join([found[1], layers]))

    async def _marks(self, caller: str, call: p.AskMarks) -> Parcel:
        if not self._take(self._challenges, caller, call.owner, 1, _CHALLENGES):
            return declined("busy")
        marks = [await self._marks_at(call.owner, probe) for probe in call.probes]
        return Parcel(encode(p.Marks(tuple(marks))))

    async def _marks_at(self, owner: str, probe: p.Probe) -> bytes:
        store, info = self._shard_store, first_shard(self._host.database, owner, probe.coding)
        if info is None or (found := await store.get(owner, info.shard)) is None:
            return b""
        patch, layers = await store.patches.get(owner, info.shard.key)
        sizes = patch_code.layer_sizes(info, patch.depth)[1:]
        return marks_of([found[1], *patch_code.cut(layers, sizes)], probe.lot)

    def _toll(self, caller: str, call: p.AskToll) -> Parcel:
        """Pay without asking why, up to what the caller could have read instead.

        For an owner that is here it takes more than f callers, one of whom is honest. A link alone
        does not show that: the owner may keep one to us and none to the caller.
        """
        owner, rules, now_ms = call.owner, self._group.rules, monotonic_ms()
        billed_ms = self._billed_ms.setdefault(owner, {})
        billed_ms[caller] = now_ms
        callers = sum(now_ms < ms + rules.max_response_time_ms for ms in billed_ms.values())
        is_here = self._host.network.is_linked(owner) and self._mender.absences.is_in_log(owner)
        if (is_here or owner == self._group.me) and callers <= rules.f:
            return declined("invalid")
        declared = self._ledger.leased_to(owner, self._group.me)
        lent = min(declared, self._group.roster[self._group.me].contribution)
        held = max(self._shard_store.used[owner], lent, _LEAST_TOLL_BYTES)
        if not self._take(self._tolls, caller, owner, call.size, _READS * held):
            return declined("busy")
        if callers > rules.f:
            self._paid_ms[owner] = now_ms
        return Parcel(encode(Done()), bytes(call.size))
