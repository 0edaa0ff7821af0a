"""Where the paths given to a backup go in its snapshot."""

import os
from collections.abc import Sequence
from typing import NamedTuple

from bard.archive.tree import split, stored_path
from bard.errors import BardError
from bard.text import printable


class Placed(NamedTuple):
    typed: bytes
    path: bytes  # in the snapshot; empty when the folder's entries become the snapshot's root
    origin: bytes  # absolute


def place_sources(typed_paths: Sequence[bytes]) -> list[Placed]:
    """The sources in tree order, less those that another one contains."""
    if any(b"\0" in typed for typed in typed_paths):
        raise BardError("A path holds a NUL byte; give such a list to --files-from-raw.")
    if not typed_paths or not all(typed_paths):
        raise BardError("An empty path cannot be backed up; name a file or a folder.")
    sources = [Placed(typed, stored_path(typed), _absolute(typed)) for typed in typed_paths]
    kept, clash = _drop_nested(sources)
    if clash and not clash[0].path:
        # `.` cannot be the root beside other sources, so it goes under its own name.
        kept, clash = _drop_nested(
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


def _drop_nested(sources: list[Placed]) -> tuple[list[Placed], tuple[Placed, Placed] | None]:
    kept: list[Placed] = []
    outer = clash = None
    for source in sorted(sources, key=lambda source: split(source.path)):
        if outer is None or split(source.path)[: len(split(outer.path))] != split(outer.path):
            outer = source
        elif _reaches(outer, source):
            continue
        else:
            clash = clash or (outer, source)
        kept.append(source)
    return kept, clash


def _reaches(outer: Placed, inner: Placed) -> bool:
    """Whether a walk of `outer` finds `inner` at the place where it is to be stored."""
    below = split(inner.path)[len(split(outer.path)) :]
    found = os.path.join(_resolve(outer.typed), *below)
    return found == _resolve(inner.typed) and (not below or os.path.lexists(found))


def _resolve(typed: bytes) -> bytes:
    """The real path of what `lstat` sees: a last symlink is followed only before a slash."""
    folder, name = os.path.split(typed)
    if name in (b"", b".", b".."):
        return os.path.realpath(typed)
    return os.path.join(os.path.realpath(folder), name)
