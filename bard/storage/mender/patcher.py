"""Makes one patch: fetches the other holders' pieces, decodes the object, and keeps our layers."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial

from msgspec.structs import replace

from bard.storage import patch_records as p
from bard.storage.host import Host
from bard.storage.ledger.shares import headroom_for, lenders_of, most_for
from bard.storage.mender.absences import Absences
from bard.storage.mender.holders import Holders
from bard.storage.mender.rebuilding import (
    Rebuilt,
    is_beyond_suspicion,
    is_entrusted,
    is_of_code,
    make_patch,
)
from bard.storage.mender.samples import draw_lots
from bard.storage.mender.tolls import Tolls
from bard.storage.owner import patch_code
from bard.storage.owner.patch_client import Fetched, PatchClient
from bard.storage.records import StoreInfo
from bard.storage.storer.patch_store import file_of
from bard.storage.storer.shard_store import ShardStore
from bard.storage.views import GroupView
from bard.storage.waiting import monotonic_ms
from bard.wire.codec import digest_of, encode


class NoRoom(Exception):
    """The patch does not fit in its owner's share, or on this storer."""


@dataclass
class Service:
    """How the other holders have served us during one look."""

    unserving: set[str] = field(default_factory=set)  # for lack of whom a patch failed
    delay_ms: Counter[str] = field(default_factory=Counter)  # while we waited for it alone


def _is_as_claimed(one: Fetched, info: StoreInfo, holding: p.Holding) -> bool:
    shown = one.head.shard.info
    return is_of_code(one, info) and (shown.index, shown.root) == (holding.index, holding.root)


class Patcher:
    def __init__(
        self,
        host: Host,
        group: GroupView,
        shard_store: ShardStore,
        client: PatchClient,
        absences: Absences,
        tolls: Tolls,
    ) -> None:
        self._host = host
        self._group = group
        self._shard_store = shard_store
        self._client = client
        self._absences = absences
        self._tolls = tolls
        self._header_bytes: Counter[str] = Counter()  # of each owner's latest patch

    def share(self, storer: str, owner: str) -> int:
        """The most that shards and patches may take, which leaves the owner's repairs headroom.

        A dead owner is evicted in time, and keeps the share that it would have with a seat.
        """
        roster = self._group.roster
        if roster.find(owner) is None:  # a rescue undid its admission
            return 0
        roster = roster.with_member(replace(roster[owner], standing="seated"))
        absent = sum(map(self._absences.is_gone, lenders_of(roster, owner)))
        return most_for(roster, storer, owner, absent) - headroom_for(roster, storer, owner)

    def _require_room(self, owner: str, size: int) -> None:
        me, used = self._group.me, self._shard_store.used
        free = self._group.roster[me].contribution - used.total()
        if size > min(self.share(me, owner) - used[owner], free):
            raise NoRoom

    async def is_entrusted(self, name: str, info: StoreInfo, holding: p.Holding) -> bool:
        """Whether a member can show that the owner gave it the shard that it claims."""
        one = await self._client.fetch(name, info.owner, info.coding)
        if one is None or not _is_as_claimed(one, info, holding):
            return False
        return is_entrusted(self._group.verifier(), name, one)

    async def patch(self, holders: Holders, depth: int, service: Service) -> bool:
        """Deepen our patch. False if it is worth trying again. Raises `NoRoom` and `OSError`.

        A fetch that needs one of `service.unserving` is not made.
        """
        store, info = self._shard_store, holders.info
        owner, key = info.owner, info.shard.key
        before, size, _ = store.patches.summary(owner, key)
        # Pieces that gave no object will give none tomorrow, and their owner could store many.
        period = self._host.wall_ms() // self._group.rules.max_response_time_ms
        circumstances = digest_of((period, sorted(holders.held.items())))
        if not holders.are_enough(before, ()) or store.patches.has_failed(
            owner, key, circumstances
        ):
            return True
        layer_bytes = sum(patch_code.layer_sizes(info, depth)[1:])
        self._require_room(owner, layer_bytes + self._header_bytes[owner] - size)
        if not holders.are_enough(before, service.unserving):
            return False
        if (own := await self._own_piece(info)) is None:
            return True
        made, answers = await self._fetch_and_make(holders, own, depth, service)
        if made is None:
            verifier = self._group.verifier()
            sound = [name for name in answers if is_beyond_suspicion(verifier, own, answers[name])]
            lacking = holders.held.keys() - sound
            places = {info.index, *(holders.held[name].index for name in sound)}
            if lacking and len(places) < info.k:
                service.unserving |= lacking
                return False
            store.patches.note_failure(owner, key, circumstances)
            return True
        file = file_of(made.patch, made.layers)
        self._header_bytes[owner] = len(file) - layer_bytes
        self._require_room(owner, len(file) - store.patches.summary(owner, key)[1])
        store.disk.require()
        await store.patches.put(owner, key, made.patch, file, encode(made.samples))
        self._charge_for_unserved(holders, answers)
        return True

    async def _own_piece(self, info: StoreInfo) -> Fetched | None:
        store, owner, key = self._shard_store, info.owner, info.shard.key
        if (found := await store.get(owner, info.shard)) is None:
            return None
        earlier, layers = await store.patches.get(owner, key)
        sizes = patch_code.layer_sizes(info, earlier.depth)[1:]
        return Fetched(
            p.Patched(p.Attested(info, store.patches.request(owner, key)), earlier),
            patch_code.Piece(info.index, [found[1], *patch_code.cut(layers, sizes)]),
        )

    async def _fetch_and_make(
        self, holders: Holders, own: Fetched, depth: int, service: Service
    ) -> tuple[Rebuilt | None, dict[str, Fetched]]:
        """Our patch if the others' pieces give one, and the answers that are as they claimed."""
        info, held = holders.info, holders.held
        make = partial(make_patch, self._group.verifier(), own, depth, draw_lots(self._host.random))
        fitting: dict[str, Fetched] = {}
        failed_ms: int | None = None  # from then on, we wait for holders that we need

        async def attempt(answers: Mapping[str, Fetched]) -> Rebuilt | None:
            nonlocal failed_ms
            for name, one in answers.items():
                if name not in fitting and _is_as_claimed(one, info, held[name]):
                    fitting[name] = one
                    service.delay_ms[name] += monotonic_ms() - failed_ms if failed_ms else 0
            made = await self._host.offload(partial(make, list(fitting.values())))
            failed_ms = failed_ms or monotonic_ms()
            return made

        made, _ = await self._client.use_pieces(held, info.owner, info.coding, attempt)
        return made, fitting

    def _charge_for_unserved(self, holders: Holders, answers: Mapping[str, Fetched]) -> None:
        info = holders.info
        for name, depth in holders.depths.items():
            claimed = sum(patch_code.layer_sizes(info, min(depth, patch_code.deepest(info))))
            served = sum(map(len, answers[name].piece.layers)) if name in answers else 0
            self._tolls.charge(name, info.owner, claimed - served)
