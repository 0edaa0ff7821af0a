"""Rebuilds an object from other holders' answers, with no key of its owner's.

It trusts our own shard, our earlier patch, and each `StoreInfo` that the owner's signature comes
with. Shards of the first release have none until they are renewed, and are believed where
they agree.
"""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import chain
from typing import NamedTuple

from bard.errors import Malformed
from bard.storage.ledger.proofs import open_question
from bard.storage.mender.samples import Sample, take_samples
from bard.storage.owner import patch_code
from bard.storage.owner.patch_client import Fetched
from bard.storage.patch_records import Attested, Patch
from bard.storage.records import Renew, Store, StoreInfo
from bard.wire.codec import encode
from bard.wire.signed import Verifier
from bard.witness.records import Request

_MOST_SOURCE_BYTES = 96 << 10  # so that a patch's description fits in an answer's head


class Rebuilt(NamedTuple):
    patch: Patch
    layers: list[bytes]
    samples: tuple[Sample, ...]


def _code(info: StoreInfo) -> tuple[object, ...]:
    return info.owner, info.coding, info.k, info.width, info.size


def _is_signed(verifier: Verifier, source: Attested) -> bool:
    with suppress(Malformed):
        if source.request is not None and source.request.signer == source.info.owner:
            question = open_question(verifier, source.request)[1]
            if isinstance(question, Renew):
                return source.info.shard in question.shards
            return question == Store(source.info)
    return False


def is_of_code(one: Fetched, info: StoreInfo) -> bool:
    return _code(one.head.shard.info) == _code(info)


def is_entrusted(verifier: Verifier, name: str, one: Fetched) -> bool:
    """Whether the owner's signature says that it gave this shard to this member."""
    source = one.head.shard
    if source.request is None or not _is_signed(verifier, source):
        return False
    return source.request.peek(Request).target == name


def is_beyond_suspicion(verifier: Verifier, own: Fetched, one: Fetched) -> bool:
    """Whether a shard is the owner's, or ours has no better proof than it has."""
    if own.head.patch.roots:
        return _root(one.head.shard) in enumerate(own.head.patch.roots)
    return _is_signed(verifier, one.head.shard) or not _is_signed(verifier, own.head.shard)


def _root(source: Attested) -> tuple[int, bytes]:
    return source.info.index, source.info.root


def _fitted(sources: Iterable[Attested]) -> Iterator[Attested]:
    """The sources, without the requests that there is no room for. A renewal's is large."""
    room = _MOST_SOURCE_BYTES
    for one in sources:
        room -= len(encode(one.request))
        yield one if room >= 0 else Attested(one.info, None)


def make_patch(
    verifier: Verifier, own: Fetched, depth: int, lots: Sequence[int], others: Sequence[Fetched]
) -> Rebuilt | None:
    """Our patch of this depth, with its layers. None if the answers give no object for sure."""
    info = own.head.shard.info
    fetched = [own, *(one for one in others if is_of_code(one, info))]
    claims = dict.fromkeys(
        source for one in fetched for source in one.sources if _code(source.info) == _code(info)
    )
    signed = [one for one in claims if _is_signed(verifier, one)]
    ours = {_root(own.head.shard), *enumerate(own.head.patch.roots)}
    trusted = ours | set(map(_root, signed))
    shown = {_root(one.head.shard) for one in fetched}
    liars = max(1, verifier.roster.rules.f)
    pieces = [one.piece for one in fetched]
    vouched = [one.piece for one in fetched if _root(one.head.shard) in trusted]
    first = patch_code.candidates(info, vouched if len(vouched) < len(pieces) else [], 0)
    for data in chain(first, patch_code.candidates(info, pieces, liars)):
        roots = patch_code.roots_of(data, info)
        true = set(enumerate(roots))
        is_agreed = true.issuperset(map(_root, claims)) or len(true & shown) > info.k
        if ours <= true and (len(true & trusted) >= info.k or (is_agreed and trusted <= true)):
            unsigned = [Attested(one.info, None) for one in claims if one not in signed]
            # A holder's word for its own shard comes before its word for another's.
            for some in (signed, unsigned):
                some.sort(key=lambda one: all(one.info != f.head.shard.info for f in fetched))
            sources: dict[int, Attested] = {}
            for one in (*own.head.patch.sources, *signed, *unsigned):
                if _root(one) in true:
                    sources.setdefault(one.info.index, one)
            if len(sources) >= info.k:
                patch = Patch(depth, roots, tuple(_fitted(sources.values())))
                whole = patch_code.make_pieces(data, info, depth)
                return Rebuilt(patch, whole[info.index][1:], take_samples(whole, lots))
    return None
