"""What owners ask of storers, and what storers answer. Each is the body of a signed statement."""

from typing import Annotated, Literal

import msgspec

from bard.wire.codec import Count, Hash, Name, Record, Tagged, digest_of
from bard.wire.signed import Signed
from bard.witness.records import MAX_PAYLOAD, Reply

BATCH = 64  # shards in a renewal, codings in a release
PAGE = 128  # shards in a listing

CodingId = Annotated[bytes, msgspec.Meta(min_length=16, max_length=16)]
ShardSize = Annotated[int, msgspec.Meta(gt=0, le=MAX_PAYLOAD)]
Place = Annotated[int, msgspec.Meta(ge=0, lt=64)]


class Shard(Record, frozen=True):
    """Names a shard. `hash` is that of its `StoreInfo`, which holds the root of its bytes."""

    coding: CodingId
    hash: Hash
    size: ShardSize

    @property
    def key(self) -> bytes:
        """What listings are sorted by."""
        return self.coding + self.hash


Shards = Annotated[tuple[Shard, ...], msgspec.Meta(max_length=BATCH)]


class StoreInfo(Record, frozen=True):
    """One of the `width` shards of a coding, any `k` of which give the object back."""

    owner: Name
    coding: CodingId
    index: Place
    k: Place
    width: Place
    size: ShardSize
    root: Hash
    descriptor: Annotated[bytes, msgspec.Meta(max_length=512)]  # encrypted; see `coding`

    @property
    def shard(self) -> Shard:
        return Shard(self.coding, digest_of(self), self.size)


class OwnList(Tagged, frozen=True):
    """The bytes that the signer has on each member, in roster order, at a service time."""

    time_ms: Count
    sizes: tuple[Count, ...]


# Requests


class Store(Tagged, frozen=True):
    """The payload is the shard."""

    info: StoreInfo


class Retrieve(Tagged, frozen=True):
    """With a receipt the storer has to account for the shard. With a leaf it sends only that."""

    shard: Shard
    receipt: Reply | None = None
    leaf: Count | None = None


class Renew(Tagged, frozen=True):
    shards: Shards


class Release(Tagged, frozen=True):
    """These codings are finished, on every storer and for good."""

    codings: Annotated[tuple[CodingId, ...], msgspec.Meta(max_length=BATCH)]


class ListShards(Tagged, frozen=True):
    """One page of the requester's shards, from the key `start` on."""

    start: Annotated[bytes, msgspec.Meta(max_length=49)]


class Confirm(Tagged, frozen=True):
    """Asks for the page that starts at a receipted shard, or for the reason why it is gone."""

    shard: Shard
    receipt: Reply


class Ping(Tagged, frozen=True):
    """Asks for a tally."""


Question = Store | Retrieve | Renew | Release | ListShards | Confirm | Ping
WRITES = (Store, Renew, Release)

# Answers


class Receipt(Tagged, frozen=True):
    """These shards are on the signer's disk, and stay until `time_ms` plus the lease."""

    owner: Name
    time_ms: Count
    shards: Shards


class Full(Tagged, frozen=True):
    """The report's StoreReject: signed `OwnList`s that add up to the storer's contribution."""

    own_lists: tuple[Signed, ...]


class NoRoom(Tagged, frozen=True):
    """A refusal without a proof. In the log, it cuts the storer's quota to what it lends."""


class Served(Tagged, frozen=True):
    """The payload is the shard."""

    info: StoreInfo


class Proven(Tagged, frozen=True):
    """The payload is the leaf that was asked for."""

    info: StoreInfo
    leaf_hash: Hash
    path: tuple[Hash, ...]


class Missing(Tagged, frozen=True):
    """There is no such shard or leaf. Said against a receipt, this is a lie."""


class Released(Tagged, frozen=True):
    release: Signed  # the owner's request


class Expired(Tagged, frozen=True):
    """The receipt's lease is over."""


class Lost(Tagged, frozen=True):
    """The storer admits the loss. `held` is what it stores in all, which sets its allowance."""

    held: Count


class Recovering(Tagged, frozen=True):
    """The receipt is from an earlier identity, whose disk is gone."""


class Listing(Tagged, frozen=True):
    """The payload is the encoded `StoreInfo`s. A page shorter than `PAGE` is the last."""

    shards: Annotated[tuple[Shard, ...], msgspec.Meta(max_length=PAGE)]


class Tally(Tagged, frozen=True):
    """Of the requester's shards. An owner whose own tally differs asks for the list."""

    count: Count
    size: Count
    marks: Count


class Done(Tagged, frozen=True):
    """To a release."""


Excuse = Released | Expired | Lost | Recovering
Body = Receipt | Full | NoRoom | Served | Proven | Missing | Excuse | Listing | Tally | Done


def mark_of(shard: Shard) -> int:
    return int.from_bytes(shard.hash[:3], "big")


# Calls


class Ask(Tagged, frozen=True):
    request: Signed


class Answered(Tagged, frozen=True):
    reply: Reply


Reason = Literal["debt", "no-seat", "retired", "over-quota", "full", "busy", "invalid"]


class Declined(Tagged, frozen=True):
    """Unsigned, so it settles nothing: the requester may ask again through the witness."""

    reason: Reason
