"""A file's bytes, or a folder as a tar archive, piece by piece."""

import tarfile
from collections.abc import Callable, Iterable, Iterator

from bard.archive.pages import LoadPage, leaves, load_referenced
from bard.archive.records import NS_PER_SECOND, Entry, Ref, Type
from bard.archive.report import Observer
from bard.archive.tree import Found, Problem, Tree, is_within, link_key
from bard.archive.workers import is_damage
from bard.errors import BardError, Malformed
from bard.text import printable

ReadAhead = Callable[[Iterable[Ref]], None]

_AHEAD_REFS, _STEP_REFS = 48, 4
_ZEROS = memoryview(bytes(1 << 20))
_TAR_TYPES = {
    Type.FILE: tarfile.REGTYPE,
    Type.FOLDER: tarfile.DIRTYPE,
    Type.SYMLINK: tarfile.SYMTYPE,
    Type.FIFO: tarfile.FIFOTYPE,
    Type.CHAR_DEVICE: tarfile.CHRTYPE,
    Type.BLOCK_DEVICE: tarfile.BLKTYPE,
}


def file_pieces(
    found: Found, load: LoadPage, read_ahead: ReadAhead | None = None
) -> Iterator[bytes | memoryview]:
    """Yield a file's bytes in order, with zeros for its holes."""
    refs = leaves(found.entry.content, load)
    try:
        for ref in _announced(refs, read_ahead) if read_ahead else refs:
            if ref.id is None:
                yield from (_ZEROS[: ref.size - at] for at in range(0, ref.size, len(_ZEROS)))
            elif len(chunk := load(ref.id)) == ref.size:
                yield chunk
            else:
                raise Malformed("One of its chunks does not have the size that is stated.")
    except BardError as error:
        raise _cut_short(found.path, str(error)) if is_damage(error) else error from None


def _announced(refs: Iterator[Ref], read_ahead: ReadAhead) -> Iterator[Ref]:
    """Yield the refs, and every few tell `read_ahead` which come next."""
    coming: list[Ref] = []
    failure = None
    while True:
        try:
            while len(coming) < _AHEAD_REFS and (ref := next(refs, None)):
                coming.append(ref)
        except BardError as error:  # What lies before a lost page still comes out.
            failure = error
        if not coming:
            break
        read_ahead(coming)
        yield from coming[:_STEP_REFS]
        del coming[:_STEP_REFS]
    if failure:
        raise failure


def tar_pieces(
    tree: Tree,
    path: bytes,
    load: LoadPage,
    observer: Observer,
    content: Callable[[Found], Iterator[bytes | memoryview]] | None = None,
) -> Iterator[bytes | memoryview]:
    """Yield `path` as a tar archive in the pax format, with the snapshot's names.

    `content` yields a file's bytes, for a caller that reads ahead.
    """
    first_names: dict[bytes, bytes] = {}
    for found in tree.walk([path]):
        if isinstance(found, Problem):
            raise _cut_short(*found)
        if not is_within(found.path, [path]):
            continue
        entry = found.entry
        if entry.type not in _TAR_TYPES:
            observer.notice(f"{printable(found.path)} is a socket, which tar cannot hold.")
            continue
        header = _header(found, load)
        first = first_names.setdefault(link_key(entry), found.path) if entry.inode else found.path
        if first != found.path:
            header.type, header.linkname, header.size = tarfile.LNKTYPE, _text(first), 0
        yield header.tobuf(tarfile.PAX_FORMAT, "utf-8", "surrogateescape")
        if header.size:
            yield from content(found) if content else file_pieces(found, load)
            yield _ZEROS[: -header.size % tarfile.BLOCKSIZE]
    yield _ZEROS[: 2 * tarfile.BLOCKSIZE]


def _cut_short(path: bytes, reason: str) -> BardError:
    return BardError(
        f"The output is cut short at {printable(path)}. {reason} "
        "`bard restore` brings back everything that can still be read."
    )


def _text(name: bytes | memoryview) -> str:
    return bytes(name).decode("utf-8", "surrogateescape")


def _header(found: Found, load: LoadPage) -> tarfile.TarInfo:
    entry: Entry = found.entry
    header = tarfile.TarInfo(_text(found.path))
    header.type, header.mode, header.mtime = _TAR_TYPES[entry.type], entry.mode, entry.mtime[0]
    header.size = entry.size if entry.type is Type.FILE else 0
    header.uid, header.gid = entry.uid, entry.gid
    header.uname, header.gname = _text(entry.user), _text(entry.group)
    header.linkname = _text(entry.target)
    header.devmajor, header.devminor = entry.device
    seconds, nanoseconds = divmod(abs(entry.mtime_ns), NS_PER_SECOND)
    extended = {"mtime": f"{'-' * (entry.mtime_ns < 0)}{seconds}.{nanoseconds:09d}"}
    for xattr in entry.xattrs:
        value = (
            xattr.value if isinstance(xattr.value, bytes) else load_referenced(xattr.value, load)
        )
        name = _text(xattr.name).replace("%", "%25").replace("=", "%3D")
        extended[f"SCHILY.xattr.{name}"] = _text(value)
    header.pax_headers = extended
    return header
