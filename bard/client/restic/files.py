"""The files of restic repositories, kept as encrypted objects.

A file can be larger than an object, so it is stored in parts:

    restic/REPOSITORY/TYPE/NAME/UPLOAD-NUMBER         a full part
    restic/REPOSITORY/TYPE/NAME/UPLOAD-NUMBER-SIZE    the last one, with the size of the file

A file exists when all its parts do. The last is written last and deleted first.
"""

import fcntl
import hashlib
import os
import re
import threading
from collections import OrderedDict, defaultdict
from collections.abc import Iterator
from contextlib import closing, suppress
from pathlib import Path
from typing import BinaryIO, NamedTuple

from bard.archive.keys import Keys
from bard.archive.sealing import open_bytes, seal_bytes
from bard.archive.store import ObjectStore, doubt_of
from bard.doubt import Doubt
from bard.errors import BardError, Malformed

PREFIX = "restic/"
PART_BYTES = 4 << 20
_CACHED_PARTS = 12
_PART = re.compile(r"(.*/[0-9a-f]{16})-([0-9]+)(?:-([0-9]+))?")


class BadUpload(BardError):
    """The bytes that arrived are not the file that was announced."""


class File(NamedTuple):
    size: int
    parts: list[str]  # the names of its objects, in order


def _delete_parts(store: ObjectStore, parts: list[str]) -> None:
    for name in reversed(parts):
        store.delete(name)


class Upload:
    """A file that is being written. It exists once `finish` returns, and not before.

    Calls block, and only `discard` may overlap another. End with `close`, whatever happened.
    """

    def __init__(
        self, store: ObjectStore, keys: Keys, path: str, headroom: bool, markers: Path | None
    ) -> None:
        self._store = store
        self._keys = keys
        self._headroom = headroom
        self._file_name = path.rpartition("/")[2]
        self._prefix = f"{PREFIX}{path}/{os.urandom(8).hex()}"
        self._marker = markers and markers / self._prefix.replace("/", "+")
        self._marker_lock: BinaryIO | None = None
        self._digest = hashlib.sha256()
        self._buffer = bytearray()
        self._parts: list[str] = []
        self._last_part = ""
        self._storing = threading.Lock()
        self._is_discarded = False

    def write(self, data: bytes) -> None:
        """Add bytes. A full part is stored once more follows, since the last is named apart."""
        self._digest.update(data)
        self._buffer += data
        while len(self._buffer) > PART_BYTES:
            self._store_part(suffix="")

    def finish(self) -> None:
        """Store the last part. A name of 64 characters must be the content's SHA-256."""
        if len(self._file_name) == 64 and self._digest.hexdigest() != self._file_name:
            raise BadUpload("The file does not match its name. Send it again.")
        self._store_part(suffix=f"-{len(self._parts) * PART_BYTES + len(self._buffer)}")
        if self._marker and self._marker_lock:
            with suppress(OSError):
                self._marker.unlink()

    def discard(self) -> None:
        """Delete the parts so far. If that fails, the marker leads a later `sweep` to them.

        A file that became whole stays, since another request may have been told that it is there.
        """
        with self._storing, suppress(BardError), closing(self):
            self._is_discarded = True
            if not (self._last_part and self._store.list(self._last_part)):
                _delete_parts(self._store, self._parts)

    def close(self) -> None:
        """Unlock the marker. This never blocks."""
        if self._marker_lock:
            self._marker_lock.close()

    def _lock_marker(self) -> None:
        """Note the upload for `sweep`, if the cache takes it. A full disk must not stop it."""
        if self._marker:
            with suppress(OSError):
                self._marker.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
                self._marker_lock = self._marker.open("wb")
                fcntl.flock(self._marker_lock, fcntl.LOCK_EX)

    def _store_part(self, suffix: str) -> None:
        part, self._buffer = self._buffer, self._buffer[PART_BYTES:]
        del part[PART_BYTES:]
        with self._storing:
            if self._is_discarded:
                raise BadUpload("The upload was given up. Send it again.")
            name = f"{self._prefix}-{len(self._parts)}{suffix}"
            if suffix:
                self._last_part = name
            elif not self._parts:
                self._lock_marker()
            self._parts.append(name)
            self._store.put(name, seal_bytes(self._keys, name, memoryview(part)), self._headroom)


class ResticFiles:
    """restic's files in one store, by *path*: `REPOSITORY/TYPE/NAME`.

    Calls block, and are safe from several threads.
    """

    def __init__(self, store: ObjectStore, secret: bytes, markers: Path | None = None) -> None:
        """`markers` is a local folder with a locked file for each upload of several parts."""
        self._markers = markers
        self._store = store
        self._keys = Keys(secret)
        self._lock = threading.Lock()
        self._cache: OrderedDict[str, bytes] = OrderedDict()
        self._unreadable: set[str] = set()  # the parts whose last fetch failed

    def list_folder(self, folder: str) -> dict[str, File]:
        """The files of `REPOSITORY/TYPE`, by name."""
        uploads = self._uploads(f"{PREFIX}{folder}/").items()
        return {upload.split("/")[-2]: file for upload, file in uploads if file.size >= 0}

    def doubt(self, *paths: str) -> Doubt:
        """What listings of these folders or files may lack."""
        return doubt_of(self._store, *(f"{PREFIX}{path}/" for path in paths))

    def find(self, path: str) -> File | None:
        return next(iter(self.list_folder(path).values()), None)

    def read(self, file: File, start: int, end: int) -> Iterator[memoryview]:
        """Yield the bytes from `start` up to `end`, fetching one part for each step.

        The first step also tries a part that failed last time, while a cause can still be given.
        """
        numbers = range(start // PART_BYTES, -(-end // PART_BYTES))
        for number in numbers:
            if file.parts[number] in self._unreadable:
                self._part(file.parts[number])
        for number in numbers:
            offset = number * PART_BYTES
            part = self._part(file.parts[number])
            if len(part) != min(PART_BYTES, file.size - offset):
                raise Malformed(f"The object {file.parts[number]} has the wrong size.")
            yield memoryview(part)[max(0, start - offset) : end - offset]

    def begin_upload(self, path: str, headroom: bool) -> Upload:
        """Start to write a file. With `headroom` it may pass the quota a little."""
        return Upload(self._store, self._keys, path, headroom, self._markers)

    def delete(self, path: str) -> None:
        for file in self._uploads(f"{PREFIX}{path}/").values():
            _delete_parts(self._store, file.parts)

    def sweep(self) -> None:
        """Delete the parts of uploads that a stopped gateway left unfinished.

        Only an unlocked marker shows that an upload is one: a missing part may be out of reach.
        """
        for marker in self._markers.glob("restic+*") if self._markers else ():
            with suppress(BlockingIOError, FileNotFoundError), marker.open("rb") as held:
                fcntl.flock(held, fcntl.LOCK_EX | fcntl.LOCK_NB)
                upload = marker.name.replace("+", "/")
                if doubt_of(self._store, upload):
                    continue
                for file in self._uploads(upload).values():
                    _delete_parts(self._store, file.parts if file.size < 0 else [])
                marker.unlink()

    def _uploads(self, prefix: str) -> dict[str, File]:
        """Every upload under `prefix`, by its own prefix. One that lacks a part has size -1."""
        parts: dict[str, dict[int, str]] = defaultdict(dict)
        sizes = {}
        for name, _ in self._store.list(prefix):
            if match := _PART.fullmatch(name):
                parts[match[1]][int(match[2])] = name
                if match[3]:
                    sizes[match[1]] = int(match[3])
        return {
            upload: File(
                sizes.get(upload, -1) if len(names) == max(names) + 1 else -1,
                [names[number] for number in sorted(names)],
            )
            for upload, names in parts.items()
        }

    def _part(self, name: str) -> bytes:
        """A part's content, cached: restic reads a pack in many ranges, and no name is reused."""
        with self._lock:
            if name in self._cache:
                self._cache.move_to_end(name)
                return self._cache[name]
        try:
            part = open_bytes(self._keys, name, self._store.get(name))
        except BardError:
            self._unreadable.add(name)
            raise
        self._unreadable.discard(name)
        with self._lock:
            self._cache[name] = part
            if len(self._cache) > _CACHED_PARTS:
                self._cache.popitem(last=False)
        return part
