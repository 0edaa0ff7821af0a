"""The snapshots, read on demand."""

import os
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager

from bard.archive.keys import Keys
from bard.archive.records import Entry, Snapshot, Type
from bard.archive.snapshots import Snapshots
from bard.archive.tree import split
from bard.archive.workers import Workers
from bard.client.repository import Repository
from bard.client.view.catalogue import Catalogue
from bard.client.view.chunks import Chunk, Chunks
from bard.client.view.index import SharedIndex, open_index
from bard.client.view.jobs import Jobs
from bard.client.view.pages import Pages
from bard.client.view.place import Place
from bard.client.view.read_ahead import ReadAhead
from bard.errors import Malformed

_PIECE_BYTES = 512 << 10


def top_of(snapshot: Snapshot) -> Place:
    """The folder that holds all of a snapshot, dated as the snapshot is."""
    owner = os.getuid(), os.getgid()
    return Place(Entry(b"", Type.FOLDER, 0o555, snapshot.time, *owner, content=snapshot.root), None)


class View:
    """Finds and reads files, from any thread. No call waits for the store without a limit."""

    def __init__(self, catalogue: Catalogue, index: SharedIndex, jobs: Jobs) -> None:
        chunks = Chunks(index, jobs)
        self.catalogue = catalogue
        self.load = chunks.read
        self.pages = Pages(chunks.read)
        self._jobs = jobs
        self._read_ahead = ReadAhead(chunks, self.pages, jobs)

    def child(self, folder: Place, name: bytes) -> Place | None:
        if folder.entry.type is not Type.FOLDER:
            return None
        entry = self.pages.find(folder.entry.content, name)
        return None if entry is None else Place(entry, folder)

    def find(self, snapshot: Snapshot, path: bytes) -> Place | None:
        place: Place | None = top_of(snapshot)
        for name in split(path):
            place = place and self.child(place, name)
        return place

    def read(self, file: Place, start: int, count: int) -> bytes:
        """Return `count` bytes of a file, or fewer only where it ends."""
        size = file.entry.size
        if (end := min(start + count, size)) <= start:
            return b""
        self._read_ahead.note(file, start, end, size)
        parts: list[Chunk] = []
        for offset, ref in self.pages.leaves(file.entry.content, start):
            first, last = max(0, start - offset), min(ref.size, end - offset)
            if ref.id is None:
                parts.append(bytes(last - first))
            elif len(chunk := self.load(ref.id)) == ref.size:
                parts.append(chunk if last - first == ref.size else memoryview(chunk)[first:last])
            else:
                raise Malformed("One of its chunks does not have the size that is stated.")
            if offset + ref.size >= end:
                break
        return b"".join(parts)

    def pieces(self, file: Place, start: int = 0, end: int | None = None) -> Iterator[bytes]:
        """Yield a file's bytes from `start` to `end`."""
        end = file.entry.size if end is None else end
        for offset in range(start, end, _PIECE_BYTES):
            yield self.read(file, offset, min(_PIECE_BYTES, end - offset))

    def close(self) -> None:
        """End every wait for the store."""
        self._jobs.close()


@contextmanager
def open_view(
    repository: Repository, patience_s: float, say: Callable[[str], None]
) -> Iterator[View]:
    """Open the view. It fails here if the store does not answer."""
    store, keys = repository.store, Keys(repository.secret)
    with (
        open_index(store, keys, repository.cache_dir) as index,
        closing(Jobs(patience_s)) as jobs,
    ):
        yield View(Catalogue(Snapshots(store, keys, Workers(0)), index, jobs, say), index, jobs)
