"""Entries and snapshots as the page is told of them.

A path travels in two forms: `path` is for showing, and `key` names its exact bytes.
"""

import stat
from urllib.parse import quote

from bard.archive.records import FILE_TYPE_BITS, Entry, Snapshot, Time, Type
from bard.archive.tree import is_within
from bard.errors import BardError
from bard.text import printable

Row = dict[str, object]

# A browser runs nothing in an <img>, not even in an SVG.
_PICTURES = {
    b"avif": "image/avif",
    b"bmp": "image/bmp",
    b"gif": "image/gif",
    b"ico": "image/x-icon",
    b"jpeg": "image/jpeg",
    b"jpg": "image/jpeg",
    b"png": "image/png",
    b"svg": "image/svg+xml",
    b"webp": "image/webp",
}
_MOST_PICTURE_BYTES = 64 << 20


def picture_type(entry: Entry) -> str | None:
    """The media type of a file that the page may show as a picture."""
    _, dot, ending = entry.name.rpartition(b".")
    is_fit = entry.type is Type.FILE and dot and 0 < entry.size <= _MOST_PICTURE_BYTES
    return _PICTURES.get(ending.lower()) if is_fit else None


def _milliseconds(time: Time) -> float:
    return float(time[0] * 1000 + time[1] // 1_000_000)


def path_row(path: bytes) -> Row:
    return {"path": printable(path), "key": quote(path)}


def entry_row(path: bytes, entry: Entry) -> Row:
    return path_row(path) | {
        "type": entry.type.value,
        "size": entry.size,
        "time_ms": _milliseconds(entry.mtime),
        "mode": stat.filemode(FILE_TYPE_BITS[entry.type] | entry.mode),
        "owner": printable(entry.user) or str(entry.uid),
        "target": printable(entry.target),
        "is_picture": picture_type(entry) is not None,
        "is_unstable": entry.unstable,
    }


def snapshot_row(snapshot_id: str, snapshot: Snapshot | BardError) -> Row:
    if isinstance(snapshot, BardError):
        return {"id": snapshot_id, "error": printable(str(snapshot))}
    return {
        "id": snapshot_id,
        "time_ms": _milliseconds(snapshot.time),
        "host": printable(snapshot.host),
        "sources": [path_row(source.path) for source in snapshot.sources],
        "tags": list(map(printable, snapshot.tags)),
        "files": snapshot.totals.files,
        "size": snapshot.totals.size,
        "gaps": snapshot.gap_count,
    }


def covers(snapshot: Snapshot, host: bytes, path: bytes) -> bool:
    """Whether the backup was asked to save this path, so that its lack means something."""
    return snapshot.host == host and is_within(path, (one.path for one in snapshot.sources))
