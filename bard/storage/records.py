"""What owners ask of storers, and what storers answer. Each is the body of a signed statement."""

from typing import Annotated, Literal

import msgspec

from bard.wire.codec import Count, Hash, Name, Record, Tagged, digest_of
from bard.wire.signed import Signed
from bard.witness.records import MAX_PAYLOAD, Reply

BATCH = 64  # shards in a renewal, codings in a release
PAGE = 128  # shards in a listing
LAST_KEY = b"\xff" * 48

CodingId = Annotated[bytes, msgspec.Meta(min_length=16, max_length=16)]
ShardSize = Annotated[int, msgspec.Meta(gt=0, le=MAX_PAYLOAD)]
Codings = Annotated[tuple[CodingId, ...], msgspec.Meta(max_length=BATCH)]
Start = Annotated[bytes, msgspec.Meta(max_length=49)]  # of a page: a shard's key, or just past one
Place = Annotated[int, msgspec.Meta(ge=0, lt=64)]


class Shard(Record, frozen=True):
    """Names a shard. `hash` is that of its `StoreInfo`, which holds the root of its bytes."""

    coding: CodingId
    hash: Hash
    size: ShardSize

    @property
    def key(self) -> bytes:
        """The bytes that listings are sorted by."""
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


class OwnList(Tagged, frozen=True, tag="OwnList"):
    """The bytes that the signer has on each member, in roster order, at a service time."""

    time_ms: Count
    sizes: tuple[Count, ...]


# Requests


class Store(Tagged, frozen=True, tag="Store"):
    """Asks the storer to keep the shard in the payload."""

    info: StoreInfo


class Retrieve(Tagged, frozen=True, tag="Retrieve"):
    """Asks for a shard, or with `leaf` for that leaf alone.

    With a receipt, the storer must serve it or say why it cannot.
    """

    shard: Shard
    receipt: Reply | None = None
    leaf: Count | None = None


class RetrieveUnchecked(Retrieve, frozen=True, tag="Retrieve"):
    """A `Retrieve` of a whole shard that neither end hashes, since its reader checks the object.

    It encodes as any other, and the `Ask` around it tells the storer. It proves nothing held.
    """


class Renew(Tagged, frozen=True, tag="Renew"):
    """Asks for a new lease on these shards."""

    shards: Shards


class Extend(Tagged, frozen=True, tag="Extend"):
    """Renews a shard that a renewal left out. From version 2 on.

    Against its receipt the storer must sign, or say why it cannot.
    """

    shard: Shard
    receipt: Reply


class Release(Tagged, frozen=True, tag="Release"):
    """Gives up these codings, on every storer and for good.

    Within the owner's undo window a storer takes it as a `Discard`.
    """

    codings: Codings


class Discard(Tagged, frozen=True, tag="Discard"):
    """Puts these codings in the trash, which starts their undo window. From version 2 on.

    It excuses nothing: they are renewed and challenged like any others, until they are released.
    """

    codings: Codings


class Revive(Tagged, frozen=True, tag="Revive"):
    """Takes these codings out of the trash. From version 2 on."""

    codings: Codings


class Purge(Tagged, frozen=True, tag="Purge"):
    """Gives up these shards at once. Only the kit's key may ask it. From version 2 on."""

    shards: Shards


class ListHistory(Tagged, frozen=True, tag="ListHistory"):
    """Asks for one page of the requester's shards, with their times. From version 2 on."""

    start: Start
    only_trash: bool


class ListShards(Tagged, frozen=True, tag="ListShards"):
    """Asks for one page of the requester's shards, from the key `start` on."""

    start: Start


class Confirm(Tagged, frozen=True, tag="Confirm"):
    """Asks for a list that has a receipted shard in it, or for the reason why it is gone."""

    shard: Shard
    receipt: Reply


class Ping(Tagged, frozen=True, tag="Ping"):
    """Asks for a tally."""


AboutTrash = Discard | Revive | Purge  # the writes that the kit's key may ask for
Question = (
    Store
    | Retrieve
    | Renew
    | Extend
    | Release
    | ListShards
    | Confirm
    | Ping
    | AboutTrash
    | ListHistory
)
AfterVersion1 = Extend | AboutTrash | ListHistory
Claim = Retrieve | Confirm | Extend  # what may show a receipt
WRITES = (Store, Renew, Extend, Release, Discard, Revive, Purge)

# Answers


class Receipt(Tagged, frozen=True, tag="Receipt"):
    """Promises that these shards are on the signer's disk until `time_ms` plus the lease."""

    owner: Name
    time_ms: Count
    shards: Shards


class Full(Tagged, frozen=True, tag="Full"):
    """The report's StoreReject: signed `OwnList`s that add up to the storer's contribution."""

    own_lists: tuple[Signed, ...]


class NoRoom(Tagged, frozen=True, tag="NoRoom"):
    """A refusal without a proof. In the log, it can cut the storer's quota to what it lends."""


class Served(Tagged, frozen=True, tag="Served"):
    """Comes with the shard as its payload."""

    info: StoreInfo


class Proven(Tagged, frozen=True, tag="Proven"):
    """Comes with the leaf that was asked for as its payload, and ties it to the shard's root."""

    info: StoreInfo
    leaf_hash: Hash
    path: tuple[Hash, ...]


class Missing(Tagged, frozen=True, tag="Missing"):
    """There is no such shard or leaf. Said against a receipt, this is a lie."""


class Released(Tagged, frozen=True, tag="Released"):
    """Says that the owner gave the shard up, and shows the proof."""

    release: Signed  # the owner's `Release`, or its kit's `Purge`


class Expired(Tagged, frozen=True, tag="Expired"):
    """The receipt's lease is over."""


class Lost(Tagged, frozen=True, tag="Lost"):
    """The storer admits the loss. `held` is what it says that it stores in all."""

    held: Count


class Recovering(Tagged, frozen=True, tag="Recovering"):
    """The receipt is from an earlier identity, whose disk is gone."""


class Listing(Tagged, frozen=True, tag="Listing"):
    """One page of shards, with their encoded `StoreInfo`s as the payload.

    A page shorter than `PAGE` is the last.
    """

    shards: Annotated[tuple[Shard, ...], msgspec.Meta(max_length=PAGE)]


class Tally(Tagged, frozen=True, tag="Tally"):
    """A summary of the requester's shards. An owner whose own tally differs asks for the list."""

    count: Count
    size: Count
    marks: Count


class Done(Tagged, frozen=True, tag="Done"):
    """The answer to a `Release`, a `Revive` or a `Purge`."""


class Kept(Tagged, frozen=True, tag="Kept"):
    """The codings are in the trash, and can be released at this service time."""

    until_ms: Count


class Dated(Record, frozen=True):
    """One shard in a `History`, with the storer's own times: a stamp may be an intruder's."""

    info: StoreInfo
    arrived_ms: Count  # by its wall clock; 0 if it does not know
    discarded_ms: Count  # likewise; 0 if it is not in the trash
    until_ms: Count  # as in `Kept`


class History(Tagged, frozen=True, tag="History"):
    """Comes with a page of encoded `Dated` as its payload. One shorter than `PAGE` is the last."""

    wall_ms: Count  # the storer's clocks, now
    service_ms: Count
    trash: Tally


Excuse = Released | Expired | Lost | Recovering
Body = (
    Receipt
    | Full
    | NoRoom
    | Served
    | Proven
    | Missing
    | Excuse
    | Listing
    | Tally
    | Done
    | Kept
    | History
)


def key_after(coding: bytes) -> bytes:
    """The start of a page that follows every shard of this coding."""
    return coding + b"\xff" * 32 + b"\0"


def mark_of(shard: Shard) -> int:
    """A shard's small contribution to a `Tally`'s checksum."""
    return int.from_bytes(shard.hash[:3], "big")


# Calls


class Ask(Tagged, frozen=True, omit_defaults=True, tag="Ask"):
    """The head of a direct call from an owner to a storer."""

    request: Signed
    is_unchecked: bool = False  # see `RetrieveUnchecked`; an older storer checks all the same


class Answered(Tagged, frozen=True, tag="Answered"):
    """The head of the storer's signed answer to an `Ask`."""

    reply: Reply


Reason = Literal["debt", "no-seat", "retired", "over-quota", "full", "busy", "no-disk", "invalid"]


class Declined(Tagged, frozen=True, tag="Declined"):
    """An unsigned refusal of an `Ask`.

    It settles nothing: the owner may ask through the witness.
    """

    reason: Reason
