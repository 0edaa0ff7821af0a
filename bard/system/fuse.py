"""A read-only file system in user space, over mfusepy and libfuse 2, libfuse 3 or macFUSE.

Each request costs a trip through the kernel and into Python, so most are avoided. Where libfuse 3
and Linux allow it, a listing carries every entry's attributes, and opening a file asks nothing.
Reading a small file is then one request.
"""

import errno
import os
import shlex
import threading
from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import count
from pathlib import Path
from typing import Any, NamedTuple, Protocol

from bard.errors import BardError
from bard.system import IS_LINUX, IS_MACOS, uses_linux
from bard.system.xattrs import NO_SUCH_ATTRIBUTE

_KEPT_S = 3600  # by the kernel, of names and attributes
_THREADS = 32
_STOP_PATIENCE_S = 10.0
_BLOCK_BYTES = 128 << 10
_TIME_LIMIT_S = (1 << 63) - 1
# From libfuse's fuse_common.h and fuse.h.
_CAP_READDIRPLUS_AUTO = 1 << 14
_CAP_NO_OPEN_SUPPORT = 1 << 17
_FILL_DIR_PLUS = 1 << 1
_SEEK_DATA = 3  # on Linux, the only system whose libfuse passes it on
_INSTALL = (
    "Install macFUSE: brew install --cask macfuse."
    if IS_MACOS
    else "Install it: apt install fuse3, or dnf install fuse3."
)
_INSTEAD = "`bard browse` works without it."


class Attributes(NamedTuple):
    inode: int
    mode: int
    links: int
    uid: int
    gid: int
    device: tuple[int, int]
    size: int
    stored_bytes: int
    mtime: tuple[int, int]


# A name, its attributes if they are at hand, and the position after it.
Listed = tuple[bytes, Attributes | None, int]


class FileSystem(Protocol):
    """Is called from many threads. An `OSError` gives its code, and any other failure EIO."""

    def attributes(self, path: bytes) -> Attributes: ...
    def listing(self, path: bytes, position: int) -> Iterator[Listed]: ...
    def read(self, path: bytes, start: int, count: int) -> bytes: ...
    def link_target(self, path: bytes) -> bytes: ...
    def xattr_names(self, path: bytes) -> list[bytes]: ...
    def xattr(self, path: bytes, name: bytes) -> bytes | None: ...
    def report(self, path: bytes, error: Exception) -> None: ...

    def seek(self, path: bytes, start: int, wants_data: bool) -> int:
        """The offset of the next data, or of the next hole, from `start` on."""

    def stop(self) -> None:
        """Make the calls that are waiting return."""


def unmount_command(folder: Path) -> str:
    return shlex.join([*(["fusermount", "-u"] if IS_LINUX else ["umount"]), str(folder)])


def load_library() -> Any:
    """Import mfusepy. Raises a `BardError` that says what to install."""
    try:
        from ctypes.util import find_library

        # Left alone, it would take libfuse 2 where there are both.
        if uses_linux() and "FUSE_LIBRARY_NAME" not in os.environ and find_library("fuse3"):
            os.environ["FUSE_LIBRARY_NAME"] = "fuse3"
        import mfusepy
    except ImportError:
        raise BardError(
            f"A mount takes mfusepy. Install it: pip install 'bard[mount]'. {_INSTEAD}"
        ) from None
    except (OSError, AttributeError):
        raise BardError(f"A mount takes FUSE, which is missing. {_INSTALL} {_INSTEAD}") from None
    if IS_LINUX and not os.path.exists("/dev/fuse"):
        raise BardError(
            "A mount takes /dev/fuse, which is missing. Run `modprobe fuse`, or start a container "
            f"with --device /dev/fuse --cap-add SYS_ADMIN. {_INSTEAD}"
        )
    return mfusepy


class Mount:
    """One file system at one folder. `announce` is called once it is mounted."""

    def __init__(self, files: FileSystem, folder: Path, announce: Callable[[], None]) -> None:
        self._library = load_library()
        self._files = files
        self._folder = folder
        self._operations = _Operations(self._library, announce)
        self._failure: BaseException | None = None
        self._is_wanted = True

    def run(self) -> None:
        """Serve until `stop`, or until the folder is unmounted.

        libfuse gets a thread of its own, so that this one can still handle signals.
        """
        thread = threading.Thread(target=self._serve, name="fuse", daemon=True)
        thread.start()
        while thread.is_alive() and self._is_wanted:
            thread.join(0.1)
        self._operations.is_stopping = True
        self._files.stop()
        for _ in range(int(_STOP_PATIENCE_S * 10)):
            if thread.is_alive():
                # libfuse can be told to end only from within a request.
                threading.Thread(target=self._knock, daemon=True).start()
                thread.join(0.1)
        if isinstance(self._failure, RuntimeError):
            raise BardError(
                f"FUSE refused to mount {self._folder}. Check that you may write to that folder "
                f"and to /dev/fuse, and that FUSE is whole. {_INSTALL} {_INSTEAD}"
            )
        if self._failure:
            raise self._failure

    def stop(self) -> None:
        """Have `run` unmount and return. Safe in a signal handler."""
        self._is_wanted = False

    def _knock(self) -> None:
        with suppress(OSError):
            os.statvfs(self._folder)

    def _serve(self) -> None:
        library = self._library
        options: dict[str, object] = {"entry_timeout": _KEPT_S, "attr_timeout": _KEPT_S}
        if (library.fuse_version_major, library.fuse_version_minor) >= (3, 12):
            options["max_threads"] = options["max_idle_threads"] = _THREADS
        try:
            _binding(library, self._files)(
                self._operations,
                os.fsencode(self._folder).decode("latin-1"),
                encoding="latin-1",
                foreground=True,
                fsname="bard",
                subtype="bard",
                ro=True,
                nosuid=True,
                nodev=True,
                use_ino=True,
                kernel_cache=True,
                **options,
            )
        except BaseException as error:
            self._failure = error


class _Operations:
    """The requests that concern the whole mount. `_binding` answers those about a path."""

    use_ns = True
    # mfusepy registers only the callbacks that are named here.
    getattr = readdir = read = readlink = getxattr = listxattr = lseek = True

    def __init__(self, library: Any, announce: Callable[[], None]) -> None:
        self._library = library
        self._announce = announce
        self._skips_open = False
        self._working_folder = None
        with suppress(OSError):
            self._working_folder = os.open(".", os.O_RDONLY)
        self.is_stopping = False

    def init_with_config(self, connection: Any, config: Any) -> None:
        if self._working_folder is not None:  # libfuse has moved the whole process to /
            with suppress(OSError):
                os.fchdir(self._working_folder)
            os.close(self._working_folder)
        if self._library.fuse_version_major == 3:
            connection.want &= ~_CAP_READDIRPLUS_AUTO
            self._skips_open = bool(connection.capable & _CAP_NO_OPEN_SUPPORT)
        self._announce()

    def open(self, path: str, flags: int) -> int:
        if self._skips_open:
            raise OSError(errno.ENOSYS, "The kernel takes this for success, and asks no more.")
        return 0

    def statfs(self, path: str) -> dict[str, int]:
        if self.is_stopping:
            self._library.fuse_exit()
        return {"f_bsize": _BLOCK_BYTES, "f_frsize": _BLOCK_BYTES, "f_namemax": 255}


def _fill(status: Any, attributes: Attributes) -> None:
    inode, mode, links, uid, gid, device, size, stored_bytes, (seconds, nanoseconds) = attributes
    status.st_ino, status.st_mode, status.st_nlink = inode, mode, links
    status.st_uid, status.st_gid, status.st_rdev = uid, gid, os.makedev(*device)
    status.st_size, status.st_blocks = size, -(-stored_bytes // 512)
    status.st_blksize = _BLOCK_BYTES
    moment = status.st_mtimespec
    moment.tv_sec, moment.tv_nsec = max(-_TIME_LIMIT_S, min(seconds, _TIME_LIMIT_S)), nanoseconds
    status.st_atimespec = status.st_ctimespec = moment


def _binding(library: Any, files: FileSystem) -> Any:
    """Return mfusepy's class with callbacks that take bytes, and that fill a listing in full."""
    import ctypes

    thread, threads = threading.local(), count()

    def give(data: bytes, buffer: Any, size: int) -> int:
        """Answer a request for xattrs, which asks for the size if it has no buffer."""
        if buffer and size:
            if len(data) > size:
                return -errno.ERANGE
            ctypes.memmove(buffer, data, len(data))
        return len(data)

    class Binding(library.FUSE):  # type: ignore[misc]
        def _wrapper(self, callback: Any, *arguments: Any) -> int:
            if not hasattr(thread, "is_known"):
                # Python would otherwise make and drop a state for libfuse's thread at each request.
                thread.is_known = True
                if next(threads) < 2 * _THREADS and hasattr(ctypes, "pythonapi"):
                    ctypes.pythonapi.PyGILState_Ensure()
            if isinstance(callback, str):  # From 3.2 on, mfusepy passes its name first.
                callback, arguments = arguments[0], arguments[1:]
            try:
                return callback(*arguments) or 0
            except OSError as error:
                return -(error.errno or errno.EIO)
            except Exception as error:
                files.report(arguments[0] if isinstance(arguments[0], bytes) else b"/", error)
                return -errno.EIO

        def fgetattr(self, path: bytes, status: Any, _: Any) -> None:
            ctypes.memset(status, 0, ctypes.sizeof(library.c_stat))
            _fill(status.contents, files.attributes(path))

        def _readdir(self, path: bytes, buffer: Any, add: Any, position: int, _: Any) -> None:
            status, has_added = library.c_stat(), False
            plain, plus = ((0,), (_FILL_DIR_PLUS,)) if library.fuse_version_major == 3 else ((), ())
            try:
                for name, attributes, after in files.listing(path, position):
                    if attributes is None:
                        is_full = add(buffer, name, None, after, *plain)
                    else:
                        _fill(status, attributes)
                        is_full = add(buffer, name, status, after, *plus)
                    if is_full:
                        return
                    has_added = True
            except Exception:
                if not has_added:  # Otherwise the next request meets it, and these are not lost.
                    raise

        def read(self, path: bytes, buffer: Any, size: int, start: int, _: Any) -> int:
            data = files.read(path, start, size)
            ctypes.memmove(buffer, data, len(data))
            return len(data)

        def lseek(self, path: bytes, start: int, whence: int, _: Any) -> int:
            return files.seek(path, start, wants_data=whence == _SEEK_DATA)

        def readlink(self, path: bytes, buffer: Any, size: int) -> None:
            target = files.link_target(path)[: size - 1] + b"\0"
            ctypes.memmove(buffer, target, len(target))

        def listxattr(self, path: bytes, buffer: Any, size: int) -> int:
            return give(b"".join(name + b"\0" for name in files.xattr_names(path)), buffer, size)

        def getxattr(self, path: bytes, name: bytes, buffer: Any, size: int, start: int = 0) -> int:
            value = files.xattr(path, name)
            return -NO_SUCH_ATTRIBUTE if value is None else give(value[start:], buffer, size)

    return Binding
