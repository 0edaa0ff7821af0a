"""Keeps freed multi-MiB buffers in the process.

By default glibc hands each one back to the kernel, and the next object pays a page fault for every
4 KiB: about a quarter of the whole data path.
"""

from bard.system import uses_linux

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8


def keep_large_buffers() -> None:
    """Tune the allocator, where the C library has `mallopt`. Call before starting threads."""
    if not uses_linux():
        return
    try:
        import ctypes
    except ImportError:  # not every build of Python has it
        return
    mallopt = getattr(ctypes.CDLL(None), "mallopt", None)
    if mallopt is not None:
        mallopt(_M_MMAP_THRESHOLD, 32 << 20)
        mallopt(_M_TRIM_THRESHOLD, 64 << 20)
        mallopt(_M_ARENA_MAX, 1)  # or every thread would keep freed buffers of its own
