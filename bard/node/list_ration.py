"""Rations the calls that take a few bytes to make and a whole page to answer: rosters and lists."""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import suppress

from bard.errors import Malformed
from bard.net.transport import Parcel, Peer
from bard.rsm.ration import Ration
from bard.storage import records as s
from bard.storage.roster_sync import AskRosters, RosterHistory
from bard.storage.waiting import monotonic_ms
from bard.wire.codec import decode_any, encode
from bard.witness.records import Request

# A caller may have all of it so many times, and the spare bytes, at once and in each refill.
_TIMES, _SPARE_BYTES, _REFILL_MS = 4, 1 << 20, 30_000
_BYTES_PER_SHARD = 256  # in a list
_PARTS = 1 << 40  # use counts in these, so that it is no overdraft once the caller's shards go
_LONGEST_WAIT_MS = 10_000  # above what one answer can overdraw


def asks_for_list(call: object) -> bool:
    if isinstance(call, s.Ask):
        with suppress(Malformed):
            call = decode_any(call.request.peek(Request).body, s.Question)
    return isinstance(call, AskRosters | s.ListShards | s.ListHistory)


class ListRation:
    def __init__(self, history: RosterHistory, file_count: Callable[[str], int]) -> None:
        self._history = history
        self._file_count = file_count
        self._ration = Ration()

    async def serve(self, peer: Peer, answer: Callable[[], Awaitable[Parcel]]) -> Parcel:
        """Answer once the caller's ration allows: a kit that asks often must wait, not fail."""
        account = self._account_of(peer)
        whole = self._history.chain.encoded_bytes + _BYTES_PER_SHARD * self._file_count(peer.name)
        last_ms = monotonic_ms() + _LONGEST_WAIT_MS
        while not self._ration.allows(account, monotonic_ms(), _PARTS, _REFILL_MS):
            if monotonic_ms() >= last_ms:
                return Parcel(encode(s.Declined("busy")))
            await asyncio.sleep(1)
        parcel = await answer()
        size = len(parcel.head) + len(parcel.payload)
        self._ration.spend(account, _PARTS * size // (_TIMES * whole + _SPARE_BYTES))
        return parcel

    def _account_of(self, peer: Peer) -> str:
        """No old or stolen key may use up the ration of a later one, or of the kit."""
        identity = peer.identity
        if identity >= 0 and (member := self._history.chain.latest.find(peer.name)):
            identity = (identity >= member.identity) + (identity > member.identity)
        return f"{peer.name} {identity}"
