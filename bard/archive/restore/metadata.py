"""Giving a restored file its owner, extended attributes, mode and time."""

import os
import stat
from collections import Counter
from contextlib import suppress

from bard.archive.pages import LoadPage, load_referenced
from bard.archive.records import NS_PER_SECOND, Entry, Type, Xattr
from bard.archive.workers import is_damage
from bard.errors import BardError
from bard.system import xattrs
from bard.system.files import path_at
from bard.text import printable

_ACLS = (b"system.posix_acl_access", b"system.posix_acl_default")
# Labels that the system gives to every file, and that a restore does not take away.
_LABELS = (
    *(b"security.selinux", b"security.SMACK64", b"security.ima", b"security.evm", b"system."),
    *(b"com.apple.provenance", b"com.apple.macl", b"com.apple.rootless"),
)
_SECONDS_THAT_FIT_EVERYWHERE = range(315_619_200, 2**31)  # FAT starts in 1980
_MAX_SECONDS = 2**62


def _is_label(name: bytes) -> bool:
    return name.startswith(_LABELS) and name not in _ACLS


def _kind_of(name: bytes) -> str:
    return "ACL" if name in _ACLS else f"{printable(name.partition(b'.')[0])}.* attributes"


class MetadataSetter:
    """Sets what metadata it can, and counts the rest in `not_set`."""

    def __init__(self, load: LoadPage, not_set: Counter[str]) -> None:
        self._load = load
        self._names_of = xattrs.lister()
        self._not_set = not_set

    def apply(self, where: int | bytes, entry: Entry, folder_fd: int | None = None) -> None:
        """Set an entry's owner, extended attributes, mode and time.

        `where` is a descriptor, or the name in `folder_fd` of a special file that was just made.
        """
        follow = isinstance(where, int)  # Python refuses "do not follow" with a descriptor.
        status = os.stat(where, dir_fd=folder_fd, follow_symlinks=follow)
        mode = entry.mode
        # The owner goes first, since changing it clears set-id bits and capabilities.
        if (status.st_uid, status.st_gid) != (entry.uid, entry.gid):
            try:
                os.chown(where, entry.uid, entry.gid, dir_fd=folder_fd, follow_symlinks=follow)
            except OSError:
                self._not_set["owner"] += 1
                if entry.type is not Type.FOLDER:
                    mode &= ~(stat.S_ISUID | stat.S_ISGID)  # It would run as the wrong user.
        if isinstance(where, int) or folder_fd is None:
            self._set_xattrs(where, entry)
        else:
            self._set_xattrs_by_name(folder_fd, where, entry)
        if entry.type is not Type.SYMLINK:
            try:
                os.chmod(where, mode, dir_fd=folder_fd)
            except OSError:
                self._not_set["mode"] += 1
        self._set_time(where, entry, status, folder_fd)

    def is_applied(self, fd: int, entry: Entry) -> bool:
        """Whether a file has the entry's extended attributes and no others, and its owner.

        Only root could put the owner right, so for other users that does not count.
        """
        status = os.fstat(fd)
        if os.geteuid() == 0 and (status.st_uid, status.st_gid) != (entry.uid, entry.gid):
            return False
        wanted = {one.name: self._value(one) for one in entry.xattrs if not _is_label(one.name)}
        try:
            names = [name for name in xattrs.names(fd) if not _is_label(name)]
            return wanted == {name: xattrs.read(fd, name) for name in names}
        except OSError:
            return not wanted

    def _set_xattrs_by_name(self, folder_fd: int, name: bytes, entry: Entry) -> None:
        try:
            path = path_at(folder_fd, name)
        except OSError:  # too deep for this system
            self._not_set.update(_kind_of(xattr.name) for xattr in entry.xattrs)
        else:
            self._set_xattrs(path, entry)

    def _set_xattrs(self, where: int | bytes, entry: Entry) -> None:
        """Set the entry's extended attributes, and remove all others."""
        try:
            names = self._names_of(where) if isinstance(where, int) else xattrs.names(where)
        except OSError:
            names = []
        if not names and not entry.xattrs:
            return
        present = set(names)
        if isinstance(where, int) and not (mode := os.fstat(where).st_mode) & stat.S_IWUSR:
            with suppress(OSError):  # Even its owner may change them only if it may write.
                os.chmod(where, stat.S_IMODE(mode) | stat.S_IWUSR)
        for name in present - {xattr.name for xattr in entry.xattrs}:
            try:
                if not _is_label(name):
                    xattrs.remove(where, name)
            except OSError:
                self._not_set[f"{_kind_of(name)} (not removed)"] += 1
        # ACLs go last, as they can take away the write permission that the others need.
        for xattr in sorted(entry.xattrs, key=lambda xattr: xattr.name in _ACLS):
            try:
                name, value = xattr.name, self._value(xattr)
                if name not in present or xattrs.read(where, name) != value:
                    xattrs.write(where, name, value)
            except (OSError, ValueError, BardError) as error:
                if isinstance(error, BardError) and not is_damage(error):
                    raise
                self._not_set[_kind_of(xattr.name)] += 1

    def _value(self, xattr: Xattr) -> bytes:
        if isinstance(xattr.value, bytes):
            return xattr.value
        return bytes(load_referenced(xattr.value, self._load))

    def _set_time(
        self, where: int | bytes, entry: Entry, status: os.stat_result, folder_fd: int | None
    ) -> None:
        follow = isinstance(where, int)
        seconds = max(-_MAX_SECONDS, min(entry.mtime[0], _MAX_SECONDS))
        mtime_ns = seconds * NS_PER_SECOND + entry.mtime[1]
        try:
            os.utime(
                where, ns=(status.st_atime_ns, mtime_ns), dir_fd=folder_fd, follow_symlinks=follow
            )
        except (OSError, OverflowError):
            self._not_set["time"] += 1
            return
        if seconds not in _SECONDS_THAT_FIT_EVERYWHERE:
            kept_ns = os.stat(where, dir_fd=folder_fd, follow_symlinks=follow).st_mtime_ns
            if abs(kept_ns - entry.mtime_ns) > 2 * NS_PER_SECOND:
                self._not_set["time (clamped to this file system's range)"] += 1
