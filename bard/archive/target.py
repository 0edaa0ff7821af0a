"""The folder that a restore writes to. Whatever is there already is not trusted.

No symlink is followed and no existing file is written to: a file is built under a draft name and
renamed when it is whole. The draft's name follows from its entry, so a second run finds it.
"""

import os
import stat
from contextlib import suppress
from pathlib import Path
from typing import Literal

from blake3 import blake3

from bard.archive.folders import FOLDER_FLAGS, READ_FLAGS, Cursor, path_at
from bard.archive.metadata import MetadataSetter
from bard.archive.records import FILE_TYPE_BITS, Entry, Type, encode
from bard.archive.tree import Found
from bard.errors import BardError
from bard.text import printable

Overwrite = Literal["always", "if-changed", "if-newer", "never"]

_WRITE_FLAGS = os.O_RDWR | os.O_NOFOLLOW | os.O_NONBLOCK | os.O_NOCTTY


def _remove(folder_fd: int, name: bytes) -> None:
    with suppress(FileNotFoundError):
        os.unlink(name, dir_fd=folder_fd)


class Target:
    def __init__(self, root: Path, metadata: MetadataSetter, overwrite: Overwrite) -> None:
        try:
            with suppress(FileExistsError):
                root.mkdir(parents=True)
            self._cursor = Cursor(os.open(root, os.O_RDONLY | os.O_DIRECTORY))
        except OSError as error:
            raise BardError(
                f"Cannot restore to {printable(str(root))} ({error.strerror}); "
                "choose another --target."
            ) from None
        self._metadata = metadata
        self._overwrite = overwrite
        self._last_draft: tuple[Entry | None, bytes] = None, b""

    def close(self) -> None:
        self._cursor.close()

    def spares(self, found: Found) -> bool:
        """Whether something has this name that the overwrite policy leaves as it is."""
        if self._overwrite not in ("never", "if-newer"):
            return False
        try:
            status = os.lstat(found.entry.name, dir_fd=self._parent(found.path))
        except FileNotFoundError:
            return False
        return self._overwrite == "never" or status.st_mtime_ns >= found.entry.mtime_ns

    def has_folder(self, found: Found) -> bool:
        return stat.S_ISDIR(os.lstat(found.entry.name, dir_fd=self._parent(found.path)).st_mode)

    def looks_unchanged(self, fd: int, entry: Entry) -> bool:
        """Whether the policy takes a file of the right size to be right without reading it."""
        return self._overwrite == "if-changed" and os.fstat(fd).st_mtime_ns == entry.mtime_ns

    def make_folder(self, found: Found) -> bool:
        """Make a folder that we can write to. Returns whether it is new."""
        parent, name = self._parent(found.path), found.entry.name
        try:
            os.mkdir(name, 0o700, dir_fd=parent)
        except FileExistsError:
            status = os.lstat(name, dir_fd=parent)
            if stat.S_ISDIR(status.st_mode):
                if status.st_mode & 0o700 != 0o700:
                    self._unlock_folder(parent, name, status.st_mode)
                self._cursor.go_to(found.path)
                return False
            os.unlink(name, dir_fd=parent)
            os.mkdir(name, 0o700, dir_fd=parent)
        return True

    def finish_folder(self, found: Found) -> None:
        self._metadata.apply(self._cursor.go_to(found.path), found.entry)

    def open_existing(self, found: Found) -> int | None:
        """The file under this name, if it has the right size and is ours to keep."""
        parent, entry = self._parent(found.path), found.entry
        with suppress(OSError):
            status = os.lstat(entry.name, dir_fd=parent)
            if not stat.S_ISREG(status.st_mode) or status.st_size != entry.size:
                return None
            # Another name of it may lie outside the target, so it is kept only if it is right.
            looks_right = (status.st_mtime_ns, stat.S_IMODE(status.st_mode)) == (
                entry.mtime_ns,
                entry.mode,
            )
            if status.st_nlink == 1 or (entry.inode is not None and looks_right):
                return os.open(entry.name, READ_FLAGS, dir_fd=parent)
        return None

    def keep_existing(self, found: Found, fd: int) -> None:
        if os.fstat(fd).st_nlink == 1:
            self._metadata.apply(fd, found.entry)
        self.discard_draft(found)

    def open_earlier_draft(self, found: Found) -> int | None:
        """The draft that an interrupted restore left. Anything else in its place is removed."""
        try:
            return self.open_draft(found, create=False)
        except FileNotFoundError:
            return None
        except OSError:
            self.discard_draft(found)
            return None

    def open_draft(self, found: Found, *, create: bool = True) -> int:
        flags = _WRITE_FLAGS | (os.O_CREAT if create else 0)
        fd = os.open(self._draft_name(found.entry), flags, 0o600, dir_fd=self._parent(found.path))
        status = os.fstat(fd)
        if not stat.S_ISREG(status.st_mode) or status.st_nlink > 1:
            os.close(fd)
            raise OSError("Something else has taken the name of its draft")
        return fd

    def publish_draft(self, found: Found, fd: int) -> None:
        if os.lseek(fd, 0, os.SEEK_END) != found.entry.size:
            os.ftruncate(fd, found.entry.size)
        self._metadata.apply(fd, found.entry)
        self._rename_draft(self._parent(found.path), found.entry)

    def discard_draft(self, found: Found) -> None:
        with suppress(OSError):
            os.unlink(self._draft_name(found.entry), dir_fd=self._parent(found.path))

    def make_special(self, found: Found) -> None:
        """A symlink, FIFO, socket or device."""
        parent, entry = self._parent(found.path), found.entry
        draft = self._draft_name(entry)
        _remove(parent, draft)
        if entry.type is Type.SYMLINK:
            os.symlink(entry.target, draft, dir_fd=parent)
        else:
            mode = FILE_TYPE_BITS[entry.type] | 0o600
            os.mknod(draft, mode, os.makedev(*entry.device), dir_fd=parent)
        self._metadata.apply(path_at(parent, draft), entry)
        self._rename_draft(parent, entry)

    def make_link(self, found: Found, first: bytes) -> None:
        source = os.dup(self._parent(first))
        try:
            parent, draft = self._parent(found.path), self._draft_name(found.entry)
            _remove(parent, draft)
            name = first.rpartition(b"/")[2]
            os.link(name, draft, src_dir_fd=source, dst_dir_fd=parent, follow_symlinks=False)
        finally:
            os.close(source)
        self._rename_draft(parent, found.entry)
        _remove(parent, draft)  # Renaming onto another name of the same inode leaves both.

    def _draft_name(self, entry: Entry) -> bytes:
        if entry is not self._last_draft[0]:
            digest = blake3(encode((entry.name, entry.content))).hexdigest(12)
            self._last_draft = entry, b".bard-%s.part" % digest.encode()
        return self._last_draft[1]

    def _parent(self, path: bytes) -> int:
        return self._cursor.go_to(path.rpartition(b"/")[0])

    def _unlock_folder(self, parent: int, name: bytes, mode: int) -> None:
        fd = os.open(name, FOLDER_FLAGS | os.O_PATH, dir_fd=parent)
        try:
            with suppress(PermissionError):  # Not ours, but its group may still let us in.
                os.chmod(f"/proc/self/fd/{fd}", stat.S_IMODE(mode) | 0o700)
        finally:
            os.close(fd)

    def _rename_draft(self, parent: int, entry: Entry) -> None:
        draft = self._draft_name(entry)
        try:
            os.rename(draft, entry.name, src_dir_fd=parent, dst_dir_fd=parent)
        except IsADirectoryError:
            os.rmdir(entry.name, dir_fd=parent)  # Fails, rightly, if that would delete any file.
            os.rename(draft, entry.name, src_dir_fd=parent, dst_dir_fd=parent)
