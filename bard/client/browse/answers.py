"""What the page may ask. Each method blocks, and takes the query of a request."""

import threading
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple
from urllib.parse import unquote_to_bytes

from bard.archive.pages import LoadPage
from bard.archive.records import Snapshot, Type
from bard.archive.tree import NoSuchPath, join
from bard.client.browse import content, history
from bard.client.browse.folders import ORDERS, Folders
from bard.client.browse.rows import Row, entry_row, picture_type, snapshot_row
from bard.client.view.place import Place
from bard.client.view.view import View
from bard.errors import BardError
from bard.text import printable

Query = Mapping[str, str]

_MOST_ROWS = 1000
_MOST_SEARCH_CHARACTERS = 1000
_ARCHIVES = {
    "zip": (content.as_zip, "application/zip"),
    "tar": (content.as_tar, "application/x-tar"),
}


class BadQuery(BardError):
    """A request that the page would not make."""


class Download(NamedTuple):
    name: bytes
    media_type: str
    size: int | None  # None for an archive, which has no ranges either
    pieces: Callable[[int, int | None], Iterator[bytes]]  # from one offset to another


def _count(query: Query, key: str, default: int) -> int:
    text = query.get(key, str(default))
    if not (text.isascii() and text.isdigit() and len(text) < 16):
        raise BadQuery(f"`{key}` must be a whole number.")
    return int(text)


def _path(query: Query, key: str = "path") -> bytes:
    return unquote_to_bytes(query.get(key, "").encode("utf-8", "replace")).strip(b"/")


class Answers:
    def __init__(self, view: View, as_of_ms: int | None) -> None:
        self._view = view
        self._as_of_ms = as_of_ms
        self._folders = Folders(view.pages)

    def snapshots(self, query: Query) -> Row:
        warning = self._view.catalogue.listing().warning
        rows = [snapshot_row(*item) for item in self._view.catalogue.records().items()]
        return {"snapshots": rows[::-1], "warning": printable(warning), "as_of_ms": self._as_of_ms}

    def folder(self, query: Query) -> Row:
        """A stretch of a folder's entries, and with `at` the position of that name."""
        _, path, place = self._find(query, Type.FOLDER)
        order, is_reversed = query.get("order", "name"), query.get("reverse") == "1"
        if order not in ORDERS:
            raise BadQuery(f"`order` must be one of {', '.join(ORDERS)}.")
        start, count = _count(query, "start", 0), min(_count(query, "count", 200), _MOST_ROWS)
        found = self._folders.stretch(place.entry, order, is_reversed, start, count)
        name = _path(query, "at")
        return {
            "path": printable(path),
            "rows": [entry and entry_row(join(path, entry.name), entry) for entry in found.entries],
            "total": found.total,
            "is_sorted": found.is_sorted,
            "loss": printable(found.loss),
            "at": self._folders.position(place.entry, order, is_reversed, name) if name else 0,
        }

    def entry(self, query: Query) -> Row:
        _, path, place = self._find(query)
        return entry_row(path, place.entry)

    def text(self, query: Query) -> Row:
        _, _, place = self._find(query, Type.FILE)
        is_cut = place.entry.size > content.TEXT_BYTES
        return {"text": content.text_start(self._view, place), "is_cut": is_cut}

    def versions(self, query: Query) -> Row:
        return {"versions": history.versions(self._view, self._snapshot(query).host, _path(query))}

    def search(self, query: Query, is_abandoned: threading.Event) -> Iterator[Row]:
        words = query.get("words", "").strip()
        if not words.strip("/") or len(words) > _MOST_SEARCH_CHARACTERS:
            raise BadQuery("Type part of a name, or a pattern such as `*.jpg`.")
        return history.search(self._view, self._loader(is_abandoned), words)

    def changes(self, query: Query, is_abandoned: threading.Event) -> Iterator[Row]:
        old, new = self._snapshot(query, "old"), self._snapshot(query)
        return history.changes(self._loader(is_abandoned), old, new)

    def download(self, query: Query) -> Download:
        """A file as it is, or a folder as an archive."""
        snapshot, path, place = self._find(query, Type.FILE, Type.FOLDER)
        if place.entry.type is Type.FILE:
            return self._file(place, "application/octet-stream")
        if (ending := query.get("format", "zip")) not in _ARCHIVES:
            raise BadQuery(f"`format` must be one of {', '.join(_ARCHIVES)}.")
        write, media_type = _ARCHIVES[ending]
        name = (place.entry.name or snapshot.id[:8].encode()) + f".{ending}".encode()
        return Download(name, media_type, None, lambda *_: write(self._view, snapshot, path))

    def picture(self, query: Query) -> Download:
        _, path, place = self._find(query, Type.FILE)
        if (media_type := picture_type(place.entry)) is None:
            raise NoSuchPath(f"{printable(path)} is no picture that the page shows.")
        return self._file(place, media_type)

    def _file(self, file: Place, media_type: str) -> Download:
        alone = Place(file.entry, None)  # so that nothing after it is read ahead

        def pieces(start: int, end: int | None) -> Iterator[bytes]:
            return self._view.pieces(alone, start, end)

        return Download(file.entry.name, media_type, file.entry.size, pieces)

    def _loader(self, is_abandoned: threading.Event) -> LoadPage:
        """Load pages for a walk, which ends once nobody waits for it."""

        def load(chunk_id: bytes) -> bytes | memoryview:
            if is_abandoned.is_set():
                raise BardError("The page has moved on.")
            return self._view.load(chunk_id)

        return load

    def _snapshot(self, query: Query, key: str = "snapshot") -> Snapshot:
        wanted = query.get(key, "")
        if (snapshot_id := self._view.catalogue.find(wanted)) is None:
            raise NoSuchPath(f'There is no snapshot "{printable(wanted[:32])}".')
        return self._view.catalogue.record(snapshot_id)

    def _find(self, query: Query, *types: Type) -> tuple[Snapshot, bytes, Place]:
        snapshot, path = self._snapshot(query), _path(query)
        if (place := self._view.find(snapshot, path)) is None:
            raise NoSuchPath(f"This snapshot has no {printable(path)}.")
        if types and place.entry.type not in types:
            raise NoSuchPath(f"In this snapshot, {printable(path)} is a {place.entry.type}.")
        return snapshot, path, place
