"""Makes a k-of-n coding a (k - depth)-of-n one, by adding layers to the shards that are left.

Layer j codes all that a spare place would hold so far, (k - j)-of-n. So k - j holders can stand in
for that place, and are then enough for layer j - 1, and so on down to the shards.

- A layer follows from the object and the holder's index alone, so holders agree on nothing first.
- A deeper patch only appends, so holders at different depths still read together.
- A shard with its patch is as small as a shard of the narrower code, but for headers.

It relies on a shard being the same in a wider code, as it is in a Cauchy code.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from itertools import accumulate, chain, combinations, islice, pairwise
from typing import NamedTuple

from bard.errors import ObjectUnreadable
from bard.net.transport import MAX_PAYLOAD_BYTES
from bard.storage.owner import coding as codes
from bard.storage.patch_records import WIDEST
from bard.storage.records import StoreInfo
from bard.wire import merkle
from bard.wire.codec import Buffer

_HEADER_BYTES = 80  # of a shard, and the same whatever the object holds
_OBJECT_SIZE = slice(12, 20)  # in that header
_MOST_TRIES = 512  # sets of holders, for one object


class Piece(NamedTuple):
    """What one holder has of a coding: its shard, then the layers of its patch."""

    place: int
    layers: Sequence[Buffer]


def layer_sizes(info: StoreInfo, depth: int) -> list[int]:
    """The size of the shard, and of each layer up to this depth."""
    sizes = [info.size]
    for layer in range(1, depth + 1):
        sizes.append(codes.coded_size(sum(sizes), info.k - layer, 1))
    return sizes


def deepest(info: StoreInfo) -> int:
    """The deepest patch that the code has spare places for, and that fits in one answer."""
    if not 0 < info.k < info.width <= WIDEST or info.index >= info.width:
        return 0
    if info.k * (info.size - _HEADER_BYTES) > MAX_PAYLOAD_BYTES:  # no object is so large
        return 0
    totals = accumulate(layer_sizes(info, min(info.k - 1, WIDEST - info.width)))
    return max(0, sum(total <= MAX_PAYLOAD_BYTES for total in totals) - 1)


def cut(data: Buffer, sizes: Sequence[int]) -> list[Buffer]:
    ends = accumulate(sizes, initial=0)
    return [memoryview(data)[start:end] for start, end in pairwise(ends)]


def make_pieces(data: bytes, info: StoreInfo, depth: int) -> list[list[bytes]]:
    """For each index, the shard of this object and then its layers."""
    width = info.width + depth
    layers = [codes.split(data, info.k, width)]
    for layer in range(1, depth + 1):
        spare = b"".join(one[info.width + layer - 1] for one in layers)
        layers.append(codes.split(spare, info.k - layer, width))
    return [[one[index] for one in layers] for index in range(info.width)]


def roots_of(data: bytes, info: StoreInfo) -> tuple[bytes, ...]:
    """The root of each shard, if this is the object."""
    return tuple(map(merkle.root, codes.split(data, info.k, info.width)))


def is_enough(k: int, depths: Sequence[int]) -> bool:
    """Whether holders of different shards, with patches so deep, can give the object back."""
    spares = 0
    for layer in range(min(max(depths, default=0), k - 1), 0, -1):
        spares += spares + sum(depth >= layer for depth in depths) >= k - layer
    return len(depths) + spares >= k


def candidates(info: StoreInfo, pieces: Sequence[Piece], liars: int) -> Iterator[bytes]:
    """Yield what the pieces decode to, then what they do without each set of up to `liars`.

    Nothing here is checked. The caller compares `roots_of` each with roots that it trusts.
    """
    numbers = range(len(pieces))
    suspects = chain.from_iterable(combinations(numbers, count) for count in range(liars + 1))
    for left_out in islice(suspects, _MOST_TRIES):
        chosen = {pieces[at].place: pieces[at].layers for at in numbers if at not in left_out}
        if is_enough(info.k, [len(layers) - 1 for layers in chosen.values()]):
            with suppress(ObjectUnreadable):
                yield _decode(info, chosen)


def _decode(info: StoreInfo, chosen: Mapping[int, Sequence[Buffer]]) -> bytes:
    held, depth = dict(chosen), max(map(len, chosen.values())) - 1
    sizes, width = layer_sizes(info, depth), info.width + depth

    def join(layer: int, size: int) -> bytes | None:
        k = info.k - layer
        places = sorted(place for place in held if len(held[place]) > layer)[:k]
        if len(places) < k or codes.coded_size(size, k, 1) != sizes[layer]:
            return None
        # Any member can write these headers, and the library would trust them. So it gets ours.
        blanks = codes.split(bytes(size), k, width)
        shards = {at: blanks[at][:_HEADER_BYTES] + held[at][layer][_HEADER_BYTES:] for at in places}
        return codes.join(shards, k, width, size)

    for layer in range(depth if len(held) < info.k else 0, 0, -1):
        if spare := join(layer, sum(sizes[:layer])):
            held[info.width + layer - 1] = cut(spare, sizes[:layer])
    if data := join(0, int.from_bytes(held[min(held)][0][_OBJECT_SIZE], "little")):
        return data
    raise ObjectUnreadable("The pieces are of no object.")
