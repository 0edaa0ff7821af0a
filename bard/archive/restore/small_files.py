"""Writes a batch of new files into one folder, perhaps in a worker process.

It takes only the plain case: one chunk at most, a single name, and a folder that this run has made.
A file that fails is left to the restore's general way, which also says why.
"""

import os
from collections import Counter
from contextlib import suppress

from msgspec import Struct

from bard.archive.records import Entry, Type, decode, encode
from bard.archive.restore.metadata import MetadataSetter
from bard.archive.restore.target import draft_name
from bard.errors import ObjectMissing
from bard.system.files import NamelessFiles

MOST_FILES = 256
MOST_BYTES = 1 << 20
_FILE_BYTES = 128 << 10
_DRAFT_FLAGS = os.O_WRONLY | os.O_CREAT | os.O_EXCL


class Batch(Struct, array_like=True):
    entries: list[Entry]
    contents: list[bytes | None]  # None where the chunk could not be read


class Written(Struct, array_like=True):
    left: list[int]  # the positions of the files that were not written
    not_set: dict[str, int]


def is_plain(entry: Entry) -> bool:
    if entry.type is not Type.FILE or entry.inode or entry.unstable or len(entry.content) != 1:
        return False
    (ref,) = entry.content
    if entry.xattrs and not all(isinstance(one.value, bytes) for one in entry.xattrs):
        return False
    return ref.id is not None and not ref.depth and 0 < ref.size <= _FILE_BYTES


def write_batch(folder_fd: int, encoded: bytes) -> bytes:
    """Turn a `Batch` into files, and return what was `Written`. A file is named once whole."""
    batch, left, not_set = decode(encoded, Batch), [], Counter[str]()
    metadata, nameless = MetadataSetter(_load_nothing, not_set), NamelessFiles(folder_fd)
    for position, (entry, content) in enumerate(zip(batch.entries, batch.contents, strict=True)):
        with suppress(OSError, ValueError, OverflowError):
            if content is not None and _write(folder_fd, entry, content, metadata, nameless):
                continue
        left.append(position)
    return encode(Written(left, not_set))


def _write(
    folder_fd: int, entry: Entry, content: bytes, metadata: MetadataSetter, nameless: NamelessFiles
) -> bool:
    draft, fd = b"", nameless.create()
    if fd is None:
        draft = draft_name(entry)
        fd = os.open(draft, _DRAFT_FLAGS, 0o600, dir_fd=folder_fd)
    try:
        if not os.pwrite(fd, content, 0) == len(content) == entry.content[0].size:
            return False
        metadata.apply(fd, entry)
        if draft:
            os.rename(draft, entry.name, src_dir_fd=folder_fd, dst_dir_fd=folder_fd)
        else:
            nameless.link(fd, entry.name)
    finally:
        os.close(fd)
    return True


def _load_nothing(chunk_id: bytes) -> bytes:
    raise ObjectMissing("A batch comes with all that its files need.")
