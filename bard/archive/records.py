"""The records that an archive stores. docs/reference/archive-format.md describes each field.

Field names and the order of array fields are part of the format.
"""

import stat
from enum import StrEnum
from functools import cache
from typing import Annotated, Any, TypeVar

import msgspec
from msgspec import Meta, Struct

from bard.errors import Malformed, UnknownVersion

T = TypeVar("T")

VERSION = 1
MAX_CHUNK_BYTES = 3 << 20
NS_PER_SECOND = 10**9

ChunkId = Annotated[bytes, Meta(min_length=32, max_length=32)]
Count = Annotated[int, Meta(ge=0)]
ChunkSize = Annotated[int, Meta(ge=0, le=MAX_CHUNK_BYTES)]
Uint32 = Annotated[int, Meta(ge=0, lt=2**32)]
Time = tuple[int, Annotated[int, Meta(ge=0, lt=NS_PER_SECOND)]]


class Kind(StrEnum):
    """What a chunk holds. A pack holds chunks of one kind, and its name begins with that kind."""

    DATA = "data"
    TREE = "tree"


class Type(StrEnum):
    FILE = "file"
    FOLDER = "dir"
    SYMLINK = "symlink"
    FIFO = "fifo"
    SOCKET = "socket"
    CHAR_DEVICE = "chardev"
    BLOCK_DEVICE = "blockdev"


FILE_TYPE_BITS = {
    Type.FILE: stat.S_IFREG,
    Type.FOLDER: stat.S_IFDIR,
    Type.SYMLINK: stat.S_IFLNK,
    Type.FIFO: stat.S_IFIFO,
    Type.SOCKET: stat.S_IFSOCK,
    Type.CHAR_DEVICE: stat.S_IFCHR,
    Type.BLOCK_DEVICE: stat.S_IFBLK,
}


class Ref(Struct, frozen=True, array_like=True, gc=False):
    """A stretch of a sequence: of a file's bytes, a folder's entries or a snapshot's gaps."""

    id: ChunkId | None  # None for a hole in a file
    size: Count  # in bytes, entries or gaps
    depth: Annotated[int, Meta(ge=0, le=16)] = 0  # above 0, the chunk is a list of further refs
    first: bytes = b""  # in a folder, the first name of the stretch


class Xattr(Struct, frozen=True, array_like=True):
    """An extended attribute. A long value is a chunk of its own."""

    name: bytes
    value: bytes | Ref


class Entry(Struct, frozen=True, omit_defaults=True):
    """One name in a folder, with its metadata and the refs to its content."""

    name: bytes
    type: Type
    mode: Annotated[int, Meta(ge=0, le=0o7777)]
    mtime: Time
    uid: Uint32 = 0
    gid: Uint32 = 0
    user: bytes = b""
    group: bytes = b""
    content: tuple[Ref, ...] = ()
    target: bytes = b""
    device: tuple[Uint32, Uint32] = (0, 0)
    inode: tuple[Count, Count] | None = None  # shared by the names of a hard-linked file
    xattrs: tuple[Xattr, ...] = ()
    unstable: bool = False  # it kept changing while it was read

    @property
    def size(self) -> int:
        """A file's bytes, or a folder's entries."""
        content = self.content
        return content[0].size if len(content) == 1 else sum(ref.size for ref in content)

    @property
    def mtime_ns(self) -> int:
        return self.mtime[0] * NS_PER_SECOND + self.mtime[1]


class Gap(Struct, frozen=True):
    """Something that a backup was asked to save and could not read."""

    path: bytes
    reason: str


class Source(Struct, frozen=True):
    """One of the paths that a backup was asked to save."""

    path: bytes  # in the snapshot
    origin: bytes  # the absolute path that was read
    empty: bool  # it was a folder with nothing in it


class Totals(Struct):
    files: Count = 0  # everything but folders
    folders: Count = 0
    size: Count = 0
    unstable: Count = 0


class Snapshot(Struct, frozen=True):
    """The record of one backup, from which its whole tree is reached."""

    id: str
    sequence: Count
    time: Time
    host: bytes
    sources: tuple[Source, ...]
    tags: tuple[str, ...]
    root: tuple[Ref, ...]
    gaps: tuple[Ref, ...]
    totals: Totals

    @property
    def name(self) -> str:
        """The name of its object, less the prefix. These names sort by sequence."""
        return f"{self.sequence:012d}-{self.id}"

    @property
    def gap_count(self) -> int:
        return sum(ref.size for ref in self.gaps)


class PackedChunk(Struct, frozen=True, array_like=True, gc=False):
    """One chunk in a pack's table. Chunks lie back to back, so offsets follow from lengths."""

    id: ChunkId
    length: ChunkSize  # as stored, without the tag; equal to `size` when not compressed
    size: ChunkSize


class IndexedPack(Struct, frozen=True, array_like=True):
    """A pack's name and table. An index object is a list of these."""

    name: str
    table: list[PackedChunk]


encode = msgspec.msgpack.Encoder().encode


@cache
def _decoder(kind: Any) -> msgspec.msgpack.Decoder[Any]:
    return msgspec.msgpack.Decoder(kind)


def decode(data: bytes | memoryview, kind: type[T]) -> T:
    try:
        value: T = _decoder(kind).decode(data)  # type: ignore[arg-type]
    except (msgspec.DecodeError, UnicodeDecodeError, RecursionError) as error:
        raise Malformed(f"A stored record does not decode: {error}.") from None
    return value


def encode_page(items: object) -> bytes:
    """Encode `items` behind a version byte.

    A page has a version of its own, because repacking moves it between packs unread.
    """
    return bytes([VERSION]) + encode(items)


def decode_page(page: bytes | memoryview, kind: type[T]) -> T:
    if not page:
        raise Malformed("A stored page is empty.")
    if page[0] != VERSION:
        raise UnknownVersion("tree page", page[0])
    return decode(page[1:], kind)
