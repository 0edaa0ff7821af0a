"""Compression of chunks."""

import threading

import zstandard

from bard.errors import Malformed

# Smaller chunks cost more to pass between threads than to work on.
HANDOFF_BYTES = 4096
_LEAST_SAMPLED_BYTES = 128 << 10
_SAMPLE_BYTES = 1024
_SAMPLE_PLACES = [(number + number * number * 0.618034 % 0.7) / 32 for number in range(32)]


class _Zstd(threading.local):
    """Each thread's own zstd contexts, since a context serves one thread at a time."""

    def __init__(self) -> None:
        # On source code, level 3 takes a quarter longer to save a fortieth.
        self.compressor = zstandard.ZstdCompressor(level=2)
        self.decompressor = zstandard.ZstdDecompressor()


_zstd = _Zstd()


def compress(chunk: bytes) -> bytes:
    """A zstd frame if that is shorter, else the chunk itself."""
    frame = _zstd.compressor.compress(chunk)
    return frame if len(frame) < len(chunk) else chunk


def looks_random(chunk: bytes | memoryview) -> bool:
    """Whether a large chunk is not worth compressing, going by samples from all over it.

    Their places are irregular, so that a period in the data makes some of them overlap.
    """
    if len(chunk) < _LEAST_SAMPLED_BYTES:
        return False
    last = len(chunk) - _SAMPLE_BYTES
    starts = [int(last * place) for place in _SAMPLE_PLACES]
    sample = b"".join([chunk[start : start + _SAMPLE_BYTES] for start in starts])
    return compress(sample) is sample


def decompress(stored: bytes | memoryview, size: int) -> bytes | memoryview:
    """Undo `compress`, given the chunk's original size."""
    if len(stored) == size:
        return stored
    try:
        if zstandard.frame_content_size(stored) == size:
            return _zstd.decompressor.decompress(stored)
    except zstandard.ZstdError:
        pass
    raise Malformed("A stored chunk does not decompress.")
