"""Guides: the first bytes of each chunk id in a large index, at a fourteenth of its size.

A guide only suggests packs to look in. One that is missing, damaged or false costs time.
"""

from collections.abc import Iterable, Iterator

from bard.archive.pack_parts import find_aligned
from bard.archive.records import IndexedPack

PREFIX = "guide/"
_ID_BYTES = 3

Guide = list[tuple[str, bytes]]  # each pack's name, and the starts of its chunks' ids


def guide_name(index_name: str) -> str:
    return PREFIX + index_name.partition("/")[2]


def make_guide(packs: Iterable[IndexedPack]) -> Guide:
    return [(pack.name, b"".join([one.id[:_ID_BYTES] for one in pack.table])) for pack in packs]


def likely_packs(guide: Guide, chunk_id: bytes) -> Iterator[str]:
    start = chunk_id[:_ID_BYTES]
    return (name for name, starts in guide if find_aligned(starts, start, _ID_BYTES) >= 0)
