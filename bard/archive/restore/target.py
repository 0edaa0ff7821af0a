"""The folder that a restore writes to. Whatever is there already is not trusted.

No symlink is followed and no existing file is written to: a file is built under a draft name and
renamed when it is whole. The draft's name follows from its entry, so a second run finds it.

A folder gets its metadata last. Until then an empty file beside it marks it as unfinished, so that
a second run does not spare it as if it were the user's. One mark covers all inside a new folder.
"""

import os
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Literal, get_args

from blake3 import blake3

from bard.archive.folders import FOLDER_FLAGS, FolderCursor, open_to_read
from bard.archive.records import FILE_TYPE_BITS, Entry, Type, encode
from bard.archive.restore.metadata import MetadataSetter
from bard.archive.tree import Found
from bard.errors import BardError
from bard.system.files import make_node, set_folder_mode
from bard.text import printable

Overwrite = Literal["always", "if-changed", "if-newer", "never"]
Mark = Literal["new", "outdated"]

_SPARING = ("never", "if-newer")
_WRITE_FLAGS = os.O_RDWR | os.O_NOFOLLOW | os.O_NONBLOCK | os.O_NOCTTY


def _remove(folder_fd: int, name: bytes) -> None:
    with suppress(FileNotFoundError):
        os.unlink(name, dir_fd=folder_fd)


@contextmanager
def _keeping_time(folder_fd: int) -> Iterator[None]:
    """Put a folder's time back after a change that is only bard's bookkeeping."""
    status = os.fstat(folder_fd)
    yield
    with suppress(OSError):
        os.utime(folder_fd, ns=(status.st_atime_ns, status.st_mtime_ns))


def draft_name(entry: Entry) -> bytes:
    return b".bard-%s.part" % blake3(encode((entry.name, entry.content))).hexdigest(12).encode()


def _mark_name(name: bytes, mark: Mark) -> bytes:
    return b".bard-%s.part" % blake3(encode((name, mark))).hexdigest(12).encode()


class Target:
    """Makes folders, drafts and links below the root, by the overwrite policy."""

    def __init__(self, root: Path, metadata: MetadataSetter, overwrite: Overwrite) -> None:
        try:
            with suppress(FileExistsError):
                root.mkdir(parents=True)
            self._cursor = FolderCursor(os.open(root, os.O_RDONLY | os.O_DIRECTORY))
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

    def status(self, found: Found) -> os.stat_result | None:
        """The status of what has this name now, if anything does."""
        try:
            return os.lstat(found.entry.name, dir_fd=self._parent(found.path))
        except FileNotFoundError:
            return None

    def must_leave(self, found: Found) -> bool:
        """Whether something has this name that the overwrite policy leaves as it is."""
        if self._overwrite not in _SPARING or (status := self.status(found)) is None:
            return False
        return self._overwrite == "never" or status.st_mtime_ns >= found.entry.mtime_ns

    def has_metadata(self, found: Found, status: os.stat_result) -> bool:
        """Whether a folder is ours to change, and has all the metadata of its entry already."""
        wanted = found.entry.mtime_ns, found.entry.mode
        if (status.st_mtime_ns, stat.S_IMODE(status.st_mode)) != wanted:
            return False
        is_ours = os.geteuid() in (0, status.st_uid)
        return is_ours and self._metadata.is_applied(self._cursor.go_to(found.path), found.entry)

    def mark(self, found: Found, mark: Mark) -> None:
        """Mark a folder as unfinished, before it is made or changed."""
        if mark == "new" or self._overwrite in _SPARING:  # No other policy looks for the mark.
            name, parent = _mark_name(found.entry.name, mark), self._parent(found.path)
            with suppress(FileExistsError, PermissionError), _keeping_time(parent):
                os.close(os.open(name, _WRITE_FLAGS | os.O_CREAT | os.O_EXCL, 0o600, dir_fd=parent))

    def is_marked(self, found: Found, mark: Mark) -> bool:
        with suppress(FileNotFoundError):
            os.lstat(_mark_name(found.entry.name, mark), dir_fd=self._parent(found.path))
            return True
        return False

    def unmark(self, found: Found) -> None:
        for mark in get_args(Mark):
            with suppress(OSError), _keeping_time(parent := self._parent(found.path)):
                os.unlink(_mark_name(found.entry.name, mark), dir_fd=parent)

    def folds(self, found: Found, other: bytes) -> bool:
        """Whether the folder of `found` takes its name and `other` for one, as a trial shows."""
        parent, trial = self._parent(found.path), b".bard-names.part"
        try:
            with suppress(FileExistsError):
                os.mkdir(trial, 0o700, dir_fd=parent)
            fd = os.open(trial, FOLDER_FLAGS, dir_fd=parent)
        except PermissionError:  # Then nothing can be overwritten here either.
            return False
        try:
            os.close(os.open(other, _WRITE_FLAGS | os.O_CREAT, 0o600, dir_fd=fd))
            os.lstat(found.entry.name, dir_fd=fd)
        except FileNotFoundError:
            return False
        finally:
            with suppress(OSError):
                for name in os.listdir(fd):
                    os.unlink(name, dir_fd=fd)
                os.rmdir(trial, dir_fd=parent)
            os.close(fd)
        return True

    def looks_unchanged(self, fd: int, entry: Entry) -> bool:
        """Whether the policy takes a file of the right size to be right without reading it."""
        return self._overwrite == "if-changed" and os.fstat(fd).st_mtime_ns == entry.mtime_ns

    def make_folder(self, found: Found, status: os.stat_result | None) -> None:
        """Make a folder that we can write to, given the `status` of what has its name."""
        parent, name = self._parent(found.path), found.entry.name
        if status is not None and stat.S_ISDIR(status.st_mode):
            if status.st_mode & 0o700 != 0o700:
                self._unlock_folder(parent, name, status.st_mode)
            self._cursor.go_to(found.path)
            return
        if status is not None:
            os.unlink(name, dir_fd=parent)
        os.mkdir(name, 0o700, dir_fd=parent)

    def link_text(self, found: Found) -> bytes:
        return os.readlink(found.entry.name, dir_fd=self._parent(found.path))

    def folder_fd(self, path: bytes) -> int:
        """A descriptor of a folder, which is valid until the next call of any method."""
        return self._cursor.go_to(path)

    def finish_folder(self, found: Found) -> None:
        self._metadata.apply(self._cursor.go_to(found.path), found.entry)

    def open_existing(self, found: Found) -> int | None:
        """Open the file under this name, if it has the right size and may be kept."""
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
                return open_to_read(parent, entry.name)
        return None

    def keep_existing(self, found: Found, fd: int) -> bool:
        """Give a file with the right content its metadata. Returns whether it can be kept.

        One with other names is not changed, so it is kept only if its metadata is right already.
        """
        if os.fstat(fd).st_nlink == 1:
            self._metadata.apply(fd, found.entry)
        elif not self._metadata.is_applied(fd, found.entry):
            return False
        self.discard_draft(found)
        return True

    def open_earlier_draft(self, found: Found) -> int | None:
        """Open the draft that an interrupted restore left. Anything else there is removed."""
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
        """Give a whole draft its size and metadata, and rename it into place."""
        if os.lseek(fd, 0, os.SEEK_END) != found.entry.size:
            os.ftruncate(fd, found.entry.size)
        self._metadata.apply(fd, found.entry)
        self._rename_draft(self._parent(found.path), found.entry)

    def discard_draft(self, found: Found) -> None:
        with suppress(OSError):
            os.unlink(self._draft_name(found.entry), dir_fd=self._parent(found.path))

    def make_special(self, found: Found) -> None:
        """Make a symlink, FIFO, socket or device."""
        parent, entry = self._parent(found.path), found.entry
        draft = self._draft_name(entry)
        _remove(parent, draft)
        if entry.type is Type.SYMLINK:
            os.symlink(entry.target, draft, dir_fd=parent)
        else:
            mode = FILE_TYPE_BITS[entry.type] | 0o600
            make_node(parent, draft, mode, os.makedev(*entry.device))
        self._metadata.apply(draft, entry, parent)
        self._rename_draft(parent, entry)

    def make_link(self, found: Found, first: bytes) -> None:
        """Make `found` a hard link to the restored path `first`."""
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
            self._last_draft = entry, draft_name(entry)
        return self._last_draft[1]

    def _parent(self, path: bytes) -> int:
        return self._cursor.go_to(path.rpartition(b"/")[0])

    def _unlock_folder(self, parent: int, name: bytes, mode: int) -> None:
        """Give the folder's owner full access, so that entries can be made in it."""
        with suppress(PermissionError):  # Not ours, but its group may still let us in.
            set_folder_mode(parent, name, stat.S_IMODE(mode) | 0o700)

    def _rename_draft(self, parent: int, entry: Entry) -> None:
        draft = self._draft_name(entry)
        try:
            os.rename(draft, entry.name, src_dir_fd=parent, dst_dir_fd=parent)
        except IsADirectoryError:
            os.rmdir(entry.name, dir_fd=parent)  # Fails, rightly, if that would delete any file.
            os.rename(draft, entry.name, src_dir_fd=parent, dst_dir_fd=parent)
