"""Where the paths given to a backup go in its snapshot."""

import glob
import os
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from bard.archive.tree import join, split, stored_path
from bard.errors import BardError
from bard.text import printable, read_text


class PlacedSource(NamedTuple):
    """A path as the user typed it, with its place in the snapshot and on disk."""

    typed: bytes
    path: bytes  # in the snapshot; empty when the folder's entries become the snapshot's root
    origin: bytes  # absolute
    named: tuple[bytes, ...] = ()  # the paths in it that were typed too, relative to it


def read_lines(file: Path) -> list[str]:
    """Read a text file's lines, decoded as file names are.

    Where the locale lacks their letters, as under cron, they stand for names in UTF-8.
    """
    text = read_text(file)
    try:
        os.fsencode(text)
    except UnicodeEncodeError:
        text = os.fsdecode(text.encode())
    return text.split("\n")


def read_path_list(file: Path) -> list[str]:
    """Read a list of paths, one to a line.

    A line that names no file as it stands is tried less its outer spaces and quotes, with `~` for
    the home folder, and as a shell pattern.
    """
    paths = []
    for line in read_lines(file):
        bare = line.strip()
        if bare and os.path.lexists(line):
            paths.append(line)
        elif bare and not bare.startswith("#"):
            is_quoted = len(bare) > 2 and bare[0] == bare[-1] == '"'
            bare = os.path.expanduser(bare[1:-1] if is_quoted else bare)
            is_literal = "\0" in bare or os.path.lexists(bare)
            paths += (not is_literal and sorted(glob.glob(bare))) or [bare]
    return paths


def read_raw_path_list(file: Path) -> list[str]:
    """Paths that each end in a NUL byte, as `find -print0` writes them."""
    try:
        data = file.read_bytes()
    except OSError as error:
        raise BardError(f"Cannot read {file}: {error.strerror}.") from None
    if data and not data.endswith(b"\0"):
        raise BardError(f"{file} does not end in a NUL byte; give lines of text to --files-from.")
    return [os.fsdecode(path) for path in data.split(b"\0") if path]


def place_sources(typed_paths: Sequence[bytes]) -> list[PlacedSource]:
    """The sources in tree order, with those that another one contains as its `named`."""
    if any(b"\0" in typed for typed in typed_paths):
        raise BardError("A path holds a NUL byte; give such a list to --files-from-raw.")
    if not typed_paths or not all(typed_paths):
        raise BardError("An empty path cannot be backed up; name a file or a folder.")
    sources = [PlacedSource(typed, stored_path(typed), _absolute(typed)) for typed in typed_paths]
    kept, clash = _fold_nested(sources)
    if clash and not clash[0].path:
        # `.` cannot be the root beside other sources, so it goes under its own name.
        kept, clash = _fold_nested(
            [s._replace(path=s.path or os.path.basename(s.origin)) for s in kept]
        )
    if clash:
        outer, inner = (printable(source.typed) for source in clash)
        raise BardError(
            f"{outer} and {inner} would both be stored at {printable(clash[1].path) or '.'}; "
            "give their real absolute paths, or back them up separately."
        )
    return kept


def _absolute(typed: bytes) -> bytes:
    try:
        return os.path.abspath(typed)
    except OSError:
        raise BardError("The current folder no longer exists; change to another.") from None


def _fold_nested(
    sources: list[PlacedSource],
) -> tuple[list[PlacedSource], tuple[PlacedSource, PlacedSource] | None]:
    """Fold each source into one that contains it. Also returns the first two that clash."""
    kept: list[tuple[PlacedSource, list[bytes]]] = []
    outer = clash = None
    named: list[bytes] = []  # in `outer`
    for source in sorted(sources, key=lambda source: split(source.path)):
        own = list(source.named)
        if outer is None or split(source.path)[: len(split(outer.path))] != split(outer.path):
            outer, named = source, own
        elif _reaches(outer, source):
            below = source.path[len(outer.path) :].lstrip(b"/")
            named += filter(None, [below, *(join(below, path) for path in own)])
            continue
        else:
            clash = clash or (outer, source)
        kept.append((source, own))
    return [source._replace(named=tuple(paths)) for source, paths in kept], clash


def _reaches(outer: PlacedSource, inner: PlacedSource) -> bool:
    """Whether a walk of `outer` would find `inner` at the place where it is to be stored."""
    below = split(inner.path)[len(split(outer.path)) :]
    found = os.path.join(_resolve(outer.typed), *below)
    return found == _resolve(inner.typed)


def _resolve(typed: bytes) -> bytes:
    """The real path of what `lstat` sees: a last symlink is followed only before a slash."""
    folder, name = os.path.split(typed)
    if name in (b"", b".", b".."):
        return os.path.realpath(typed)
    return os.path.join(os.path.realpath(folder), name)
