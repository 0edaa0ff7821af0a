"""What a mount holds.

    latest            a link to the newest snapshot
    snapshots/ID/     each snapshot. The start of an id is a link to it, and is not listed
    by-date/TIME      a link for each, named by its local time

Nothing below `snapshots/ID` ever changes, so the kernel may keep all that it has seen there.
"""

import errno
import os
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator
from datetime import datetime

from msgspec.structs import replace

from bard.archive.pages import load_referenced
from bard.archive.records import FILE_TYPE_BITS, Entry, Snapshot, Type
from bard.archive.tree import Found, Tree, link_key
from bard.client.view.place import Place
from bard.client.view.recent import Recent
from bard.client.view.view import View, top_of
from bard.errors import BardError
from bard.system.fuse import Attributes, Listed
from bard.text import printable

_SNAPSHOTS, _BY_DATE, _LATEST = b"/snapshots", b"/by-date", b"/latest"
_FRESH_S = 1.0
_KEPT_PLACES = 4096
_MOST_FILES_TO_COUNT_LINKS = 200_000
_AFTER_LOSS = 1 << 48  # in the position of a listing: it has passed a lost page
_DOTS = (b".", b"..")
_INODE_MASK = (1 << 63) - 1


def _error(code: int) -> OSError:
    return OSError(code, os.strerror(code))


def _date_name(snapshot: Snapshot) -> bytes:
    try:
        date = datetime.fromtimestamp(snapshot.time[0]).strftime("%Y-%m-%d_%H.%M.%S")
    except (OverflowError, OSError, ValueError):
        date = "undated"
    return f"{date}_{snapshot.id[:8]}".encode()


class MountedTree:
    """Answers the kernel's questions, by path. `say` is told why something cannot be read."""

    def __init__(self, view: View, say: Callable[[str], None]) -> None:
        self._view = view
        self._catalogue = view.catalogue
        self._say = say
        self._said = Recent[bytes, str](1024)
        self._places = Recent[bytes, Place](_KEPT_PLACES)
        self._link_counts = Recent[bytes, Counter[bytes]](8)
        self._counting = threading.Lock()
        self._started = int(time.time()), 0

    def attributes(self, path: bytes) -> Attributes:
        return self._attributes(path, self._place(path).entry)

    def read(self, path: bytes, start: int, count: int) -> bytes:
        return self._view.read(self._place(path), start, count)

    def seek(self, path: bytes, start: int, wants_data: bool) -> int:
        entry = self._place(path).entry
        if 0 <= start < entry.size:
            for offset, ref in self._view.pages.leaves(entry.content, start):
                if (ref.id is not None) == wants_data:
                    return max(start, offset)
            if not wants_data:
                return entry.size
        raise _error(errno.ENXIO)

    def link_target(self, path: bytes) -> bytes:
        return self._place(path).entry.target

    def xattr_names(self, path: bytes) -> list[bytes]:
        return [xattr.name for xattr in self._place(path).entry.xattrs]

    def xattr(self, path: bytes, name: bytes) -> bytes | None:
        for xattr in self._place(path).entry.xattrs:
            if xattr.name == name:
                if isinstance(xattr.value, bytes):
                    return xattr.value
                return bytes(load_referenced(xattr.value, self._view.load))
        return None

    def listing(self, path: bytes, position: int) -> Iterator[Listed]:
        """Yield a folder's entries from a position on. If some are lost, it fails at the end."""
        loss, position = position & _AFTER_LOSS, position % _AFTER_LOSS
        for after, name in enumerate(_DOTS[position:], position + 1):
            yield name, None, after
        start, prefix = max(0, position - len(_DOTS)), path.rstrip(b"/") + b"/"
        if path in (b"/", _SNAPSHOTS, _BY_DATE):
            entries = enumerate(self._own_entries(path, is_fresh=not position), 1)
            found: Iterator[tuple[int, Entry | BardError]] = (e for e in entries if e[0] > start)
        else:
            found = self._view.pages.entries(self._place(path).entry.content, start)
        for after, entry in found:
            if isinstance(entry, BardError):
                self.report(path, entry)
                loss = _AFTER_LOSS
            else:
                attributes = self._attributes(prefix + entry.name, entry)
                yield entry.name, attributes, after + len(_DOTS) + loss
        if loss:
            raise _error(errno.EIO)

    def report(self, path: bytes, error: Exception) -> None:
        """Say why a request failed, once for each path and cause."""
        cause = str(error) if isinstance(error, BardError) else f"bard hit a bug: {error!r}"
        if self._said.get(path) != cause:
            self._said.put(path, cause)
            self._say(f"Cannot read {printable(path[1:])}: {cause}")

    def stop(self) -> None:
        self._view.close()

    def _place(self, path: bytes) -> Place:
        if place := self._places.get(path):
            return place
        names, above = [], path
        while place is None:
            if above.count(b"/") <= 2:
                place = self._own_place(above)
            else:
                above, _, name = above.rpartition(b"/")
                names.append(name)
                place = self._places.get(above)
        for name in reversed(names):
            if (place := self._view.child(place, name)) is None:
                raise _error(errno.ENOENT)
            above += b"/" + name
            self._places.put(above, place, 1 + len(above) // 1024)
        return place

    def _own_place(self, path: bytes) -> Place:
        """One of the mount's own folders and links, or the top of a snapshot."""
        folder, _, name = path.rpartition(b"/")
        entry = None
        if path in (b"/", _SNAPSHOTS, _BY_DATE):
            entry = self._own_entry(name)
        elif path == _LATEST:
            entry = self._latest()
        elif folder == _BY_DATE:
            snapshot_id = self._catalogue.find(os.fsdecode(name.rpartition(b"_")[2]))
            if snapshot_id and _date_name(self._catalogue.record(snapshot_id)) == name:
                entry = self._own_entry(name, f"../snapshots/{snapshot_id}")
        elif folder == _SNAPSHOTS and (snapshot_id := self._catalogue.find(os.fsdecode(name))):
            if snapshot_id.encode() == name:
                return top_of(self._catalogue.record(snapshot_id))
            entry = self._own_entry(name, snapshot_id)
        if entry is None:
            raise _error(errno.ENOENT)
        return Place(entry, None)

    def _latest(self) -> Entry | None:
        newest = next(reversed(self._catalogue.listing(_FRESH_S).names), None)
        return self._own_entry(_LATEST[1:], f"snapshots/{newest}") if newest else None

    def _own_entries(self, path: bytes, is_fresh: bool) -> Iterator[Entry]:
        if is_fresh:
            self._catalogue.listing()
        if path == b"/":
            yield from (self._own_entry(name[1:]) for name in (_BY_DATE, _SNAPSHOTS))
            yield from filter(None, [self._latest()])
            return
        for snapshot_id, snapshot in self._catalogue.records().items():
            if isinstance(snapshot, BardError):
                self.report(_SNAPSHOTS + b"/" + snapshot_id.encode(), snapshot)
                if path == _SNAPSHOTS:
                    yield self._own_entry(snapshot_id.encode())
            elif path == _SNAPSHOTS:
                yield replace(top_of(snapshot).entry, name=snapshot_id.encode())
            else:
                yield self._own_entry(_date_name(snapshot), f"../snapshots/{snapshot_id}")

    def _own_entry(self, name: bytes, target: str = "") -> Entry:
        kind, mode = (Type.SYMLINK, 0o777) if target else (Type.FOLDER, 0o555)
        owner = os.getuid(), os.getgid()
        return Entry(name, kind, mode, self._started, *owner, target=target.encode())

    def _attributes(self, path: bytes, entry: Entry) -> Attributes:
        identity, links, size, stored = path, 1, len(entry.target), 0
        if entry.type is Type.FILE:
            for ref in entry.content:
                size += ref.size
                stored += ref.size if ref.id else 0
        if entry.inode is not None:
            snapshot_id, key = path.split(b"/", 3)[2], link_key(entry)
            identity, links = snapshot_id + key, self._links(snapshot_id).get(key, 2)
        return Attributes(
            hash(identity) & _INODE_MASK or 1,
            FILE_TYPE_BITS[entry.type] | entry.mode,
            links,
            entry.uid,
            entry.gid,
            entry.device,
            size,
            stored,
            entry.mtime,
        )

    def _links(self, snapshot_id: bytes) -> Counter[bytes]:
        """How many names each hard-linked file has. It takes a walk, so a large tree goes without.

        Programs that keep links need only a shared inode and a count above one.
        """
        if (counts := self._link_counts.get(snapshot_id)) is not None:
            return counts
        with self._counting:
            if (counts := self._link_counts.get(snapshot_id)) is None:
                snapshot, counts = self._catalogue.record(snapshot_id.decode()), Counter()
                if snapshot.totals.files <= _MOST_FILES_TO_COUNT_LINKS:
                    for found in Tree(snapshot, self._view.load).walk():
                        if isinstance(found, Found) and found.entry.inode is not None:
                            counts[link_key(found.entry)] += 1
                self._link_counts.put(snapshot_id, counts)
        return counts
