"""Ways to do less for an owner that is away. They have no fault name; the lab measures them."""

import asyncio

from msgspec.structs import replace

from bard.net.transport import Parcel
from bard.storage import patch_records as p
from bard.storage.mender.holders import Holders
from bard.storage.mender.mender import Look, Mender
from bard.storage.mender.patch_server import PatchServer, declined
from bard.storage.records import Declined
from bard.storage.storer.patch_store import FOLDER
from bard.wire.codec import decode_any, encode


class IdleMender(Mender):
    """Fetches nothing, and keeps no patch."""

    async def run(self) -> None:
        await asyncio.Event().wait()


class PatchDroppingMender(Mender):
    """Makes each patch, and then deletes its file."""

    async def _deepen(self, holders: Holders, depth: int, look: Look) -> bool:
        is_done = await super()._deepen(holders, depth, look)
        for path in self._host.files.walk(f"shards/{FOLDER}"):
            self._host.files.delete(path)
        return is_done


class WithholdingServer(PatchServer):
    """Serves its shards to their owner alone."""

    async def _patched(self, caller: str, call: p.AskPatched) -> Parcel:
        return await super()._patched(caller, call) if caller == call.owner else declined("busy")


class DenyingServer(PatchServer):
    """Tells the other holders that it holds nothing, so that they ask it for nothing."""

    def denies_to(self, caller: str) -> bool:
        return True

    def _holdings(self, caller: str, call: p.AskHoldings) -> Parcel:
        if caller != call.owner and self.denies_to(caller):
            call = replace(call, codings=())
        return super()._holdings(caller, call)


class BoastingServer(PatchServer):
    """Claims a patch for each shard, whether or not it keeps one."""

    def _holdings(self, caller: str, call: p.AskHoldings) -> Parcel:
        answer = decode_any(super()._holdings(caller, call).head, p.Holdings | Declined)
        if isinstance(answer, p.Holdings) and caller != call.owner:
            held = tuple(replace(one, depth=max(1, one.depth)) for one in answer.held)
            answer = replace(answer, held=held)
        return Parcel(encode(answer))


class DefaultingServer(PatchServer):
    """Pays no toll."""

    pays = False

    def _toll(self, caller: str, call: p.AskToll) -> Parcel:
        return super()._toll(caller, call) if self.pays else declined("busy")
