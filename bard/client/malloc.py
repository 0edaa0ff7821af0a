"""Keeps freed multi-MiB buffers in the process.

By default glibc hands each one back to the kernel, and the next object pays a page fault for every
4 KiB: about a quarter of the whole data path.
"""

import ctypes

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8


def keep_large_buffers() -> None:
    """Call before starting threads. Does nothing where the C library has no `mallopt`."""
    mallopt = getattr(ctypes.CDLL(None), "mallopt", None)
    if mallopt is not None:
        mallopt(_M_MMAP_THRESHOLD, 32 << 20)
        mallopt(_M_TRIM_THRESHOLD, 64 << 20)
        mallopt(_M_ARENA_MAX, 1)  # or every thread would keep a hoard of its own
