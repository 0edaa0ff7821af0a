"""The calls by which holders patch an absent owner's objects, and readers fetch the patches.

They are from version 2 on, and unsigned. Each only reads, and no answer binds its sender.
"""

from typing import Annotated

import msgspec

from bard.storage.records import BATCH, CodingId, Codings, Place, StoreInfo
from bard.wire.codec import Count, Hash, Name, Record, Tagged
from bard.wire.signed import Signed

WIDEST = 32  # of a code, with the spare places that its patches use
PROBES = 4  # in a challenge
MARK_BYTES = 4
TOLL_BYTES = 1 << 20  # in one answer


class Attested(Record, frozen=True):
    """A `StoreInfo`, with the owner's signed `Store` or `Renew` of it if its holder kept one."""

    info: StoreInfo
    request: Signed | None


class Patch(Record, frozen=True):
    """Describes the `depth` layers that a holder keeps beside its shard."""

    depth: Place
    roots: Annotated[tuple[Hash, ...], msgspec.Meta(max_length=WIDEST)]  # of all shards, by index
    sources: Annotated[tuple[Attested, ...], msgspec.Meta(max_length=WIDEST)]  # k that outlive us


NO_PATCH = Patch(0, (), ())


class AskHoldings(Tagged, frozen=True, tag="AskHoldings"):
    """Asks which of an owner's codings the callee holds."""

    owner: Name
    codings: Codings


class Holding(Record, frozen=True):
    """One shard, and the depth of its patch."""

    coding: CodingId
    index: Place
    root: Hash
    depth: Place


class Holdings(Tagged, frozen=True, tag="Holdings"):
    """The answer to `AskHoldings`. `patch_bytes` is for all of that owner's codings."""

    held: Annotated[tuple[Holding, ...], msgspec.Meta(max_length=BATCH)]
    patch_bytes: Count


class AskPatched(Tagged, frozen=True, tag="AskPatched"):
    """Asks for the callee's shard of a coding, with its patch."""

    owner: Name
    coding: CodingId


class Patched(Tagged, frozen=True, tag="Patched"):
    """The answer to `AskPatched`. Its payload is the shard, then each layer of the patch."""

    shard: Attested
    patch: Patch


class Probe(Record, frozen=True):
    """Picks a place in a shard, and one in each layer of its patch."""

    coding: CodingId
    lot: Count


class AskMarks(Tagged, frozen=True, tag="AskMarks"):
    """Challenges another holder to show that it keeps these shards and patches."""

    owner: Name
    probes: Annotated[tuple[Probe, ...], msgspec.Meta(max_length=PROBES)]


class Marks(Tagged, frozen=True, tag="Marks"):
    """The answer to `AskMarks`: for each probe, short hashes of the bytes at its places."""

    marks: Annotated[
        tuple[Annotated[bytes, msgspec.Meta(max_length=WIDEST * MARK_BYTES)], ...],
        msgspec.Meta(max_length=PROBES),
    ]


class AskToll(Tagged, frozen=True, tag="AskToll"):
    """Asks for padding in place of mending. The answer is `Done`, with so large a payload."""

    owner: Name
    size: Annotated[int, msgspec.Meta(gt=0, le=TOLL_BYTES)]


PatchCall = AskHoldings | AskPatched | AskMarks | AskToll
