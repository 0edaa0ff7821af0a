"""The bytes that the page hands out: a text's start, and a folder as an archive."""

import codecs
import io
import time
import zipfile
from collections.abc import Iterable, Iterator
from typing import Any

from bard.archive.records import FILE_TYPE_BITS, Entry, Snapshot, Type
from bard.archive.report import Observer
from bard.archive.restore.dump import tar_pieces
from bard.archive.tree import Found, Problem, Tree, is_within
from bard.client.view.place import Place
from bard.client.view.view import View
from bard.errors import BardError
from bard.text import guess_encoding, printable

TEXT_BYTES = 128 << 10
_BATCH_BYTES = 256 << 10
_ZIP_TIMES_S = 315_705_600, 4_354_560_000  # just within 1980 to 2107, which the format can hold
_MS_DOS_FOLDER = 0x10


def text_start(view: View, file: Place) -> str | None:
    """The start of a file as text, or None if it does not look like text."""
    data = view.read(file, 0, TEXT_BYTES)
    text = codecs.getincrementaldecoder(guess_encoding(data))("replace").decode(data)
    return None if "\0" in text or text.count("\ufffd") > 1 + len(text) // 8 else text


def _pieces(view: View, snapshot: Snapshot, found: Found) -> Iterator[bytes]:
    """Yield a file's bytes. It is given its folder, so that the files after it are read ahead."""
    try:
        folder = view.find(snapshot, found.path.rpartition(b"/")[0])
        yield from view.pieces(Place(found.entry, folder))
    except BardError as error:
        raise BardError(f"Cannot read {printable(found.path)}: {error}") from None


def _batches(pieces: Iterable[bytes | memoryview]) -> Iterator[bytes]:
    batch = bytearray()
    for piece in pieces:
        batch += piece
        if len(batch) >= _BATCH_BYTES:
            yield bytes(batch)
            batch.clear()
    yield bytes(batch)


def as_tar(view: View, snapshot: Snapshot, path: bytes) -> Iterator[bytes]:
    """Yield what `bard dump` would write of a folder."""

    def content(found: Found) -> Iterator[bytes]:
        return _pieces(view, snapshot, found)

    return _batches(tar_pieces(Tree(snapshot, view.load), path, view.load, Observer(), content))


def as_zip(view: View, snapshot: Snapshot, path: bytes) -> Iterator[bytes]:
    """Yield a folder's files, folders and symlinks as a zip archive, which any machine opens."""
    return _batches(_zip_pieces(view, snapshot, path))


class _Outbox(io.RawIOBase):
    """Takes what `zipfile` writes. It cannot seek, so sizes and checksums follow each file."""

    def __init__(self) -> None:
        self._pieces: list[bytes] = []

    def write(self, data: Any, /) -> int:
        self._pieces.append(bytes(data))
        return len(data)

    def take(self) -> list[bytes]:
        pieces, self._pieces = self._pieces, []
        return pieces


def _zip_pieces(view: View, snapshot: Snapshot, path: bytes) -> Iterator[bytes]:
    outbox, above = _Outbox(), len(path) - len(path.rpartition(b"/")[2])
    with zipfile.ZipFile(outbox, "w") as archive:
        for found in Tree(snapshot, view.load).walk([path]):
            if isinstance(found, Problem):
                raise BardError(f"Cannot read {printable(found.path)}: {found.reason}")
            entry = found.entry
            if entry.type in (Type.FILE, Type.FOLDER, Type.SYMLINK) and is_within(
                found.path, [path]
            ):
                with archive.open(_zip_header(found.path[above:], entry), "w") as member:
                    is_file = entry.type is Type.FILE
                    for piece in _pieces(view, snapshot, found) if is_file else [entry.target]:
                        member.write(piece)
                        yield from outbox.take()
    yield from outbox.take()


def _zip_header(path: bytes, entry: Entry) -> zipfile.ZipInfo:
    """Describe an entry. A byte that is not UTF-8 is written as %FF, so that names stay apart."""
    is_folder = entry.type is Type.FOLDER
    name = "".join(
        f"%{ord(char) - 0xDC00:02X}" if "\udc80" <= char <= "\udcff" else char
        for char in path.decode("utf-8", "surrogateescape")
    )
    moment = time.localtime(max(_ZIP_TIMES_S[0], min(entry.mtime[0], _ZIP_TIMES_S[1])))
    header = zipfile.ZipInfo(name + "/" * is_folder, moment[:6])
    header.external_attr = (FILE_TYPE_BITS[entry.type] | entry.mode) << 16
    header.external_attr |= _MS_DOS_FOLDER * is_folder
    header.file_size = 0 if is_folder else entry.size
    return header
