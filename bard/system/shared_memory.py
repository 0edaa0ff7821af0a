"""Memory that a command lends to its own node, so that an object need not cross a socket.

The kernel lets only the same user, or root, open it. Its address ends in a random name, so no other
file can be taken for it. Where there is no such memory, both sides raise `OSError`.
"""

import errno
import mmap
import os
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from bard.system import offered, uses_linux

_CLOSE_ON_EXEC = 1
_ADDRESS = re.compile(r"([0-9]{1,10})\.([0-9]{1,10})\.([0-9a-f]{32})")


class SharedMemory:
    """The lender's side."""

    def __init__(self, size: int) -> None:
        if not uses_linux() or (create := offered(os, "memfd_create") or _libc_create()) is None:
            raise OSError(errno.ENOTSUP, "This system shares no memory")
        name = os.urandom(16).hex()
        self._fd = create(f"bard-{name}")
        try:
            os.ftruncate(self._fd, size)
            self.map = mmap.mmap(self._fd, size)
        except BaseException:
            os.close(self._fd)
            raise
        self.address = f"{os.getpid()}.{self._fd}.{name}"

    def close(self) -> None:
        self.map.close()
        os.close(self._fd)


def _libc_create() -> Callable[[str], int] | None:
    """`os.memfd_create`, for a Python that was built without it."""
    try:
        import ctypes

        function = ctypes.CDLL(None, use_errno=True).memfd_create
    except (ImportError, OSError, AttributeError):
        return None

    def create(name: str) -> int:
        if (fd := int(function(name.encode(), _CLOSE_ON_EXEC))) < 0:
            raise OSError(ctypes.get_errno(), "Cannot make memory to share")
        return fd

    return create


@contextmanager
def borrowed(address: str) -> Iterator[int]:
    """Yield a descriptor of the memory that another process lends at this address."""
    parts, pin_flag = _ADDRESS.fullmatch(address), offered(os, "O_PATH")
    if not (parts and pin_flag and uses_linux()):
        raise OSError(errno.ENOTSUP, "No memory can be borrowed there")
    # Pinned and looked at first: merely opening a device or a FIFO can act, or hang.
    pin = os.open(f"/proc/{parts[1]}/fd/{parts[2]}", pin_flag)
    try:
        path = f"/proc/self/fd/{pin}"
        if os.readlink(path) != f"/memfd:bard-{parts[3]} (deleted)":
            raise OSError(errno.ENOENT, "That is not the memory that was named")
        fd = os.open(path, os.O_RDWR)
    finally:
        os.close(pin)
    try:
        yield fd
    finally:
        os.close(fd)
