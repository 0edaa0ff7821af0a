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
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

from bard.archive.keys import Keys
from bard.archive.sealing import open_bytes, seal_bytes
from bard.archive.store import ObjectStore
from bard.errors import BardError, Malformed

PREFIX = "restic/"
PART_BYTES = 4 << 20
_KEPT_PARTS = 12
_PART = re.compile(r"(.*/[0-9a-f]{16})-([0-9]+)(?:-([0-9]+))?")


class BadUpload(BardError):
    """The bytes that arrived are not the file that was announced."""


class File(NamedTuple):
    size: int
    parts: list[str]


class ResticFiles:
    """A *path* is `REPOSITORY/TYPE/NAME`. Safe to call from several threads."""

    def __init__(self, store: ObjectStore, secret: bytes, notes: Path | None = None) -> None:
        """`notes` is a local folder with a locked file for each upload of several parts."""
        self._notes = notes
        self._store = store
        self._keys = Keys(secret)
        self._lock = threading.Lock()
        self._kept: OrderedDict[str, bytes] = OrderedDict()

    def below(self, folder: str) -> dict[str, File]:
        """The files of `REPOSITORY/TYPE`, by name."""
        uploads = self._uploads(f"{PREFIX}{folder}/").items()
        return {upload.split("/")[-2]: file for upload, file in uploads if file.size >= 0}

    def find(self, path: str) -> File | None:
        return next(iter(self.below(path).values()), None)

    def read(self, file: File, start: int, end: int) -> Iterator[memoryview]:
        for number in range(start // PART_BYTES, -(-end // PART_BYTES)):
            offset = number * PART_BYTES
            part = self._part(file.parts[number])
            if len(part) != min(PART_BYTES, file.size - offset):
                raise Malformed(f"The object {file.parts[number]} has the wrong size.")
            yield memoryview(part)[max(0, start - offset) : end - offset]

    def write(self, path: str, read: Callable[[int], bytes], headroom: bool) -> None:
        """`read` gives fewer bytes than it is asked for only at the end. A name of 64 characters
        must be the SHA-256 of the content, as restic makes it.
        """
        upload, digest = f"{PREFIX}{path}/{os.urandom(8).hex()}", hashlib.sha256()
        name, size, stored = path.rpartition("/")[2], 0, list[str]()
        with ExitStack() as stack:
            try:
                part = read(PART_BYTES)
                if len(part) == PART_BYTES:
                    stack.enter_context(self._noting(upload))
                while True:
                    digest.update(part)
                    size += len(part)
                    following = read(PART_BYTES) if len(part) == PART_BYTES else b""
                    if not following and len(name) == 64 and digest.hexdigest() != name:
                        raise BadUpload("The file does not match its name. Send it again.")
                    stored.append(f"{upload}-{len(stored)}" + ("" if following else f"-{size}"))
                    self._store.put(stored[-1], seal_bytes(self._keys, stored[-1], part), headroom)
                    if not (part := following):
                        return
            except Exception:
                with suppress(BardError):
                    self._delete(stored)
                raise

    def delete(self, path: str) -> None:
        for file in self._uploads(f"{PREFIX}{path}/").values():
            self._delete(file.parts)

    def sweep(self) -> None:
        """Delete the parts that a killed gateway left. Only a note shows that they are such: a
        missing part may just be out of reach.
        """
        for note in self._notes.glob("restic+*") if self._notes else ():
            with suppress(BlockingIOError, FileNotFoundError), note.open("rb") as held:
                fcntl.flock(held, fcntl.LOCK_EX | fcntl.LOCK_NB)
                for file in self._uploads(note.name.replace("+", "/")).values():
                    self._delete(file.parts if file.size < 0 else [])
                note.unlink()

    @contextmanager
    def _noting(self, upload: str) -> Iterator[None]:
        if self._notes is None:
            yield
            return
        self._notes.mkdir(mode=0o700, parents=True, exist_ok=True)
        note = self._notes / upload.replace("/", "+")
        with note.open("wb") as held:
            fcntl.flock(held, fcntl.LOCK_EX)
            yield
            note.unlink(missing_ok=True)

    def _delete(self, parts: list[str]) -> None:
        for name in reversed(parts):
            self._store.delete(name)

    def _uploads(self, prefix: str) -> dict[str, File]:
        """Those that lack a part have a size of -1."""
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
        # restic reads a pack in many small ranges, and a part's name is never used again.
        with self._lock:
            if name in self._kept:
                self._kept.move_to_end(name)
                return self._kept[name]
        part = open_bytes(self._keys, name, self._store.get(name))
        with self._lock:
            self._kept[name] = part
            if len(self._kept) > _KEPT_PARTS:
                self._kept.popitem(last=False)
        return part
