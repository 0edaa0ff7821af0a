"""Extended attributes through the C library of macOS or Linux.

Both name the calls alike. macOS adds a position and options at the end, and takes "do not follow"
as an option, where Linux has calls that begin with `l`.
"""

import ctypes
import errno
import os
from collections.abc import Callable
from contextlib import suppress
from typing import Any

_NO_FOLLOW = 1  # XATTR_NOFOLLOW
_RESOURCE_FORK = b"com.apple.ResourceFork"
_ATTEMPTS = 5


def load_libc() -> ctypes.CDLL:
    return ctypes.CDLL(None, use_errno=True)


class LibcXattrs:
    """The four calls of `bard.system.xattrs`."""

    def __init__(self, libc: Any, is_macos: bool) -> None:
        self._libc = libc
        self._is_macos = is_macos

    def names(self, where: int | bytes) -> list[bytes]:
        try:
            listing = _fetch(lambda *buffer: self._call("list", where, *buffer))
        except PermissionError as error:
            if self._is_macos and error.errno == errno.EPERM:  # a kind of file that has none
                return []
            raise
        return listing.split(b"\0")[:-1]

    def read(self, where: int | bytes, name: bytes) -> bytes:
        return _fetch(lambda *buffer: self._call("get", where, _checked(name), *buffer))

    def write(self, where: int | bytes, name: bytes, value: bytes) -> None:
        if self._is_macos and name == _RESOURCE_FORK:
            with suppress(OSError):  # A shorter fork would keep the end of the old one.
                self.remove(where, name)
        self._call("set", where, _checked(name), value, ctypes.c_size_t(len(value)))

    def remove(self, where: int | bytes, name: bytes) -> None:
        self._call("remove", where, _checked(name))

    def _call(self, verb: str, where: int | bytes, *arguments: object) -> int:
        is_fd = isinstance(where, int)
        last: list[object] = []
        if self._is_macos:
            prefix = "f" if is_fd else ""
            if verb in ("get", "set"):
                last.append(ctypes.c_uint32(0))
            last.append(0 if is_fd else _NO_FOLLOW)
        else:
            prefix = "f" if is_fd else "l"
            if verb == "set":
                last.append(0)
        function = getattr(self._libc, f"{prefix}{verb}xattr")
        function.restype = ctypes.c_ssize_t if verb in ("list", "get") else ctypes.c_int
        while (result := int(function(where, *arguments, *last))) < 0:
            if (code := ctypes.get_errno()) != errno.EINTR:
                raise OSError(code, os.strerror(code))
        return result


def _checked(name: bytes) -> bytes:
    if b"\0" in name:  # C would take its beginning for the whole
        raise ValueError("embedded null byte")
    return name


def _fetch(call: Callable[[Any, ctypes.c_size_t], int]) -> bytes:
    """Ask for a value's size and then for the value, and again if it has grown in between."""
    for _ in range(_ATTEMPTS):
        if not (size := call(None, ctypes.c_size_t(0))):
            return b""
        # A byte to spare shows the growth of a resource fork, which is cut short with no error.
        buffer = ctypes.create_string_buffer(size + 1)
        try:
            if (filled := call(buffer, ctypes.c_size_t(size + 1))) <= size:
                return buffer.raw[:filled]
        except OSError as error:
            if error.errno != errno.ERANGE:
                raise
    raise OSError(errno.EAGAIN, "Its extended attributes keep changing")
