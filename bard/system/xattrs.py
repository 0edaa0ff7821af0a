"""Extended attributes of a descriptor or a path. A symlink is never followed.

Python has these calls only for Linux with glibc. Elsewhere they come from the C library.
"""

import errno
import os
from collections.abc import Callable
from functools import cache
from typing import TYPE_CHECKING

from bard.system import IS_LINUX, IS_MACOS, offered

if TYPE_CHECKING:
    from bard.system.libc_xattrs import LibcXattrs

NO_SUCH_ATTRIBUTE: int = getattr(errno, "ENOATTR", None) or errno.ENODATA


@cache
def _libc() -> "LibcXattrs":
    if IS_LINUX or IS_MACOS:
        try:
            from bard.system.libc_xattrs import LibcXattrs, load_libc
        except ImportError:  # a Python built without ctypes
            pass
        else:
            return LibcXattrs(load_libc(), IS_MACOS)
    raise OSError(errno.ENOTSUP, "This Python cannot reach extended attributes")


def are_reachable() -> bool:
    """Whether this system and this Python have extended attributes at all."""
    try:
        return bool(offered(os, "listxattr") or _libc())
    except OSError:
        return False


# Python refuses "do not follow" with a descriptor, hence each `isinstance`.


def names(where: int | bytes) -> list[bytes]:
    if call := offered(os, "listxattr"):
        return list(map(os.fsencode, call(where, follow_symlinks=isinstance(where, int))))
    return _libc().names(where)


def lister() -> Callable[[int], list[bytes]]:
    """`names` for many descriptors: sorted, and none on a file system that has none."""
    call = offered(os, "listxattr") or names

    def list_names(fd: int) -> list[bytes]:
        try:
            found = call(fd)
        except OSError as error:
            if error.errno not in (errno.ENOTSUP, errno.ENOSYS):
                raise
            return []
        return sorted(map(os.fsencode, found)) if found else []

    return list_names


def read(where: int | bytes, name: bytes) -> bytes:
    if call := offered(os, "getxattr"):
        return bytes(call(where, name, follow_symlinks=isinstance(where, int)))
    return _libc().read(where, name)


def write(where: int | bytes, name: bytes, value: bytes) -> None:
    if call := offered(os, "setxattr"):
        call(where, name, value, follow_symlinks=isinstance(where, int))
    else:
        _libc().write(where, name, value)


def remove(where: int | bytes, name: bytes) -> None:
    if call := offered(os, "removexattr"):
        call(where, name, follow_symlinks=isinstance(where, int))
    else:
        _libc().remove(where, name)
