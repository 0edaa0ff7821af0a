"""Compares a restored tree with its original, sharing no code with the archive."""

import os
import stat
from collections.abc import Iterator
from pathlib import Path

_BLOCK_BYTES = 1 << 20


def differences(original: Path, copy: Path) -> Iterator[str]:
    """Each way in which names, types, modes, times, link targets or bytes differ."""
    pending = [(original, copy)]
    while pending:
        ours, theirs = pending.pop()
        try:
            if what := _difference(ours, theirs):
                yield f"{ours}: {what}"
            elif stat.S_ISDIR(ours.lstat().st_mode):
                names = {*os.listdir(ours), *os.listdir(theirs)}
                pending += [(ours / name, theirs / name) for name in sorted(names, reverse=True)]
        except OSError as error:
            yield f"{error.filename}: {error.strerror}"


def _difference(ours: Path, theirs: Path) -> str | None:
    before = ours.lstat()
    if stat.S_IFMT(before.st_mode) not in (stat.S_IFREG, stat.S_IFDIR, stat.S_IFLNK):
        return None  # sockets and devices have no content, and not everyone may make them
    after = theirs.lstat()
    if before.st_mode != after.st_mode:
        return "another type or mode"
    if stat.S_ISLNK(before.st_mode) and os.readlink(ours) != os.readlink(theirs):
        return "another link target"
    if stat.S_ISREG(before.st_mode) and not _same_bytes(ours, theirs):
        return "other bytes"
    return "another time" if before.st_mtime_ns != after.st_mtime_ns else None


def _same_bytes(ours: Path, theirs: Path) -> bool:
    with ours.open("rb") as left, theirs.open("rb") as right:
        while block := left.read(_BLOCK_BYTES):
            if block != right.read(_BLOCK_BYTES):
                return False
        return not right.read(1)
