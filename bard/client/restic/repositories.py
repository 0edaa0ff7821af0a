"""What restic may read, write and delete, given a read-only kit or members that are out of reach.

restic cannot be told that a listing is incomplete. It would take an unseen snapshot's data for
garbage, so in doubt no snapshot, index or data file is deleted, and only a lock is called missing.
"""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

from bard.archive.store import ObjectStore
from bard.archive.stores.memory import MemoryStore
from bard.client.restic.files import File, ResticFiles, Upload
from bard.errors import BardError

# restic needs these to prune, which is what frees a full quota. So it does the packs of a prune.
_WITH_HEADROOM = ("locks", "index")
# For each type of file, the listings that restic decides its deletion from.
_DELETED_BY = {
    "snapshots": ("snapshots",),
    "index": ("index", "data"),
    "data": ("snapshots", "index", "data"),
}


class Forbidden(BardError):
    """A change is refused, and repeating the request would not help."""


class Location(NamedTuple):
    """A repository, one of its folders, or a file in that."""

    repository: str
    type: str  # empty for the repository itself
    name: str  # empty for a folder

    @property
    def path(self) -> str:
        return "/".join(filter(None, self))


class Repositories:
    """One member's restic repositories. Calls block, and are safe from several threads."""

    def __init__(
        self, store: ObjectStore, secret: bytes, cache_dir: Path | None, say: Callable[[str], None]
    ) -> None:
        """Sweep unfinished uploads away. Without a cache folder, as with a kit, only read."""
        self._is_read_only = cache_dir is None
        self._files = ResticFiles(store, secret, cache_dir and cache_dir / "uploads")
        self._files.sweep()
        # restic takes a lock even to read, so a gateway that cannot write keeps those in memory.
        self._locks = ResticFiles(MemoryStore(), secret) if self._is_read_only else self._files
        self._say = say
        self._listed_in_doubt: set[str] = set()  # folders whose last listing may have lacked files
        self._pruning: set[str] = set()  # repositories

    def check_writable(self, location: Location) -> None:
        """Raise `Forbidden` if only reading is allowed there. This never blocks."""
        if self._is_read_only and location.type != "locks":
            raise Forbidden("A recovery kit only reads. Serve from a home to write.")

    def find(self, location: Location) -> File | None:
        """The file, or None if there is none. Raises `BardError` if it may be out of reach."""
        files, path = self._files_at(location), location.path
        if (file := files.find(path)) is not None or location.type == "locks":
            return file
        if doubt := files.doubt(path):
            raise BardError(f"{path} is out of reach: {doubt.cause}. {doubt.remedy}")
        return files.find(path)  # a doubt may just have cleared

    def read(self, location: Location, file: File, start: int, end: int) -> Iterator[memoryview]:
        """The bytes from `start` up to `end`. Each step of the iterator blocks; this does not."""
        return self._files_at(location).read(file, start, end)

    def list_folder(self, location: Location) -> dict[str, File]:
        """A folder's files by name. Remembers whether some may be unseen, for `delete`."""
        files, path = self._files_at(location), location.path
        # A prune lists the index and then the packs. A backup lists the index, and never the packs.
        if location.type == "data":
            self._pruning.add(location.repository)
        elif location.type == "index":
            self._pruning.discard(location.repository)
        if location.type not in _DELETED_BY:
            return files.list_folder(path)
        doubt, found = files.doubt(path), files.list_folder(path)
        if doubt := doubt or files.doubt(path):
            self._listed_in_doubt.add(path)
            self._say(f"restic may not see all of its {location.type} files: {doubt.cause}.")
        else:
            self._listed_in_doubt.discard(path)
        return found

    def begin_upload(self, location: Location) -> Upload | None:
        """Start to write a file. None if it is there already: its name is its content's hash."""
        files = self._files_at(location)
        if location.type == "config":
            # Not `files.find`: a second config would shadow one that is out of reach.
            if self.find(location) is not None:
                raise Forbidden("This repository exists. Add a name to the URL for another.")
        elif files.find(location.path) is not None:
            return None
        is_repacked = location.type == "data" and location.repository in self._pruning
        return files.begin_upload(location.path, is_repacked or location.type in _WITH_HEADROOM)

    def delete(self, location: Location) -> None:
        """Delete a file, unless restic may have chosen it from an incomplete listing."""
        if reason := self._reason_to_keep(location):
            self._say(message := f"Not deleted: {reason}")
            raise Forbidden(message)  # restic would retry another error for a quarter of an hour
        self._files_at(location).delete(location.path)

    def _reason_to_keep(self, location: Location) -> str | None:
        if location.type not in _DELETED_BY:
            return None
        repository = location.repository
        if doubt := self._files.doubt(*(f"{repository}/{kind}" for kind in _DELETED_BY)):
            return f"{doubt.cause}, so restic may not see all of its files. {doubt.remedy}"
        listings = [f"{repository}/{kind}" for kind in _DELETED_BY[location.type]]
        if not self._listed_in_doubt.isdisjoint(listings):
            return "restic listed its files while some were out of reach. Run it again."
        return None

    def _files_at(self, location: Location) -> ResticFiles:
        return self._locks if location.type == "locks" else self._files
