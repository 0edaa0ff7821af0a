"""Cheap challenges between holders. One that decodes an object notes what each other must show.

A mark is a hash, so it cannot be computed from other holders' marks. Its place stays secret until
it is asked for.
"""

from collections.abc import Sequence
from random import Random

from bard.storage.patch_records import MARK_BYTES
from bard.wire.codec import Buffer, Count, Record, digest

_SAMPLES = 4  # of each coding
_WINDOW_BYTES = 1024


class Sample(Record, frozen=True):
    lot: Count
    marks: tuple[bytes, ...]  # by index


def draw_lots(random: Random) -> list[int]:
    return [random.getrandbits(32) for _ in range(_SAMPLES)]


def marks_of(layers: Sequence[Buffer], lot: int) -> bytes:
    """One mark for the shard and one for each layer, of the bytes at the place that `lot` picks."""
    windows = (memoryview(one)[lot % len(one) :][:_WINDOW_BYTES] for one in layers)
    return b"".join(digest(one)[:MARK_BYTES] for one in windows)


def take_samples(pieces: Sequence[Sequence[Buffer]], lots: Sequence[int]) -> tuple[Sample, ...]:
    """Sample the layers of each index."""
    return tuple(Sample(lot, tuple(marks_of(layers, lot) for layers in pieces)) for lot in lots)
