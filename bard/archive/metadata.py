"""Giving a restored file its owner, extended attributes, mode and time."""

import os
import stat
from collections import Counter

from bard.archive.pages import LoadPage, load_referenced
from bard.archive.records import NS_PER_SECOND, Entry, Type, Xattr
from bard.archive.workers import is_damage
from bard.errors import BardError
from bard.text import printable

_ACLS = (b"system.posix_acl_access", b"system.posix_acl_default")
_SECONDS_THAT_FIT_EVERYWHERE = range(315_619_200, 2**31)  # FAT starts in 1980
_MAX_SECONDS = 2**62


class MetadataSetter:
    """Sets what it can, and counts the rest in `not_set`."""

    def __init__(self, load: LoadPage, not_set: Counter[str]) -> None:
        self._load = load
        self._not_set = not_set

    def apply(self, where: int | bytes, entry: Entry) -> None:
        """`where` is a descriptor, or the path of a special file that was just made."""
        follow = isinstance(where, int)  # Python refuses "do not follow" with a descriptor.
        status = os.stat(where, follow_symlinks=follow)
        mode = entry.mode
        # The owner goes first, since changing it clears set-id bits and capabilities.
        if (status.st_uid, status.st_gid) != (entry.uid, entry.gid):
            try:
                os.chown(where, entry.uid, entry.gid, follow_symlinks=follow)
            except OSError:
                self._not_set["owner"] += 1
                if entry.type is not Type.FOLDER:
                    mode &= ~(stat.S_ISUID | stat.S_ISGID)  # It would run as the wrong user.
        self._set_xattrs(where, entry, follow)
        if entry.type is not Type.SYMLINK:
            try:
                os.chmod(where, mode)
            except OSError:
                self._not_set["mode"] += 1
        self._set_time(where, entry, status, follow)

    def _set_xattrs(self, where: int | bytes, entry: Entry, follow: bool) -> None:
        present: set[bytes] = set()
        try:
            names = os.listxattr(where, follow_symlinks=follow)
            if not names and not entry.xattrs:
                return
            present.update(map(os.fsencode, names))
            # An ACL inherited from the target folder could let in more people than before.
            for name in present.intersection(_ACLS):
                os.removexattr(where, name, follow_symlinks=follow)
                present.remove(name)
        except OSError:
            pass
        # ACLs go last, as they can take away the write permission that the others need.
        for xattr in sorted(entry.xattrs, key=lambda xattr: xattr.name in _ACLS):
            try:
                name, value = xattr.name, self._value(xattr)
                if name not in present or os.getxattr(where, name, follow_symlinks=follow) != value:
                    os.setxattr(where, name, value, follow_symlinks=follow)
            except (OSError, ValueError, BardError) as error:
                if isinstance(error, BardError) and not is_damage(error):
                    raise
                namespace = printable(xattr.name.partition(b".")[0])
                self._not_set["ACL" if xattr.name in _ACLS else f"{namespace}.* attributes"] += 1

    def _value(self, xattr: Xattr) -> bytes:
        if isinstance(xattr.value, bytes):
            return xattr.value
        return bytes(load_referenced(xattr.value, self._load))

    def _set_time(
        self, where: int | bytes, entry: Entry, status: os.stat_result, follow: bool
    ) -> None:
        seconds = max(-_MAX_SECONDS, min(entry.mtime[0], _MAX_SECONDS))
        mtime_ns = seconds * NS_PER_SECOND + entry.mtime[1]
        try:
            os.utime(where, ns=(status.st_atime_ns, mtime_ns), follow_symlinks=follow)
        except (OSError, OverflowError):
            self._not_set["time"] += 1
            return
        if seconds not in _SECONDS_THAT_FIT_EVERYWHERE:
            kept_ns = os.stat(where, follow_symlinks=follow).st_mtime_ns
            if abs(kept_ns - entry.mtime_ns) > 2 * NS_PER_SECOND:
                self._not_set["time (clamped to this file system's range)"] += 1
