"""Finding paths by pattern, and comparing two snapshots. Both skip the folders that they share."""

import fnmatch
import os
import re
from collections.abc import Iterator
from typing import Literal, NamedTuple

from blake3 import blake3
from msgspec.structs import replace

from bard.archive.records import Entry, Ref, Type, encode
from bard.archive.tree import Found, Problem, Tree, join, stored_path


class Finder:
    """Finds the paths in snapshots that match any of some shell patterns.

    A pattern without a slash is matched against names, and one with a slash against the end of the
    path, or all of it if it starts with the slash.
    """

    def __init__(self, patterns: list[str], ignore_case: bool = False) -> None:
        def compiled(expressions: list[str]) -> re.Pattern[str]:
            return re.compile("|".join(expressions) or "(?!)", re.IGNORECASE if ignore_case else 0)

        names, paths = [], []
        for pattern in patterns:
            clean = os.fsdecode(stored_path(os.fsencode(pattern)))
            forms = [re.escape(clean) + r"\Z", fnmatch.translate(clean)]  # as in "a [1].txt"
            if "/" not in pattern.rstrip("/"):
                names += forms
            else:
                paths += [("" if pattern[0] == "/" else "(?s:.*/)?") + form for form in forms]
        self._name, self._path = compiled(names), compiled(paths)
        self._without_match: set[bytes] = set()  # folders, with their content, that held no match

    def search(self, tree: Tree) -> Iterator[Found | Problem]:
        """Yield each match in `tree`, and each part that cannot be read.

        A folder that held no match in an earlier tree is skipped if it is unchanged.
        """
        unmatched: list[tuple[bytes, bytes]] = []  # the open folders without a match so far

        def key(found: Found) -> bytes:
            return blake3(encode((found.path, found.entry.content))).digest(16)

        for found in tree.walk_all(lambda folder: key(folder) not in self._without_match):
            if isinstance(found, Found):
                while unmatched and not found.path.startswith(unmatched[-1][0]):
                    self._without_match.add(unmatched.pop()[1])
            if isinstance(found, Problem) or self._matches(found):
                unmatched.clear()
                yield found
            if isinstance(found, Found) and found.entry.type is Type.FOLDER:
                unmatched.append((found.path + b"/", key(found)))
        self._without_match.update(key for _, key in unmatched)

    def _matches(self, found: Found) -> bool:
        name, path = os.fsdecode(found.entry.name), os.fsdecode(found.path)
        return bool(self._name.match(name) or self._path.match(path))


Kind = Literal["added", "removed", "modified", "type", "metadata"]


class Change(NamedTuple):
    path: bytes
    kind: Kind
    old: Entry | None
    new: Entry | None


def compare(old: Tree, new: Tree) -> Iterator[Change]:
    """Yield what differs, in the order of a walk. Raises if such a part cannot be read."""
    path, stack = b"", [_pairs(old.entries(old.root), new.entries(new.root))]
    while stack:
        pair = next(stack[-1], None)
        if pair is None:
            stack.pop()
            path = path.rpartition(b"/")[0]
            continue
        name, before, after = pair
        if kind := _kind(before, after):
            yield Change(join(path, name), kind, before, after)
        if _inside(before) != _inside(after):
            path = join(path, name)
            stack.append(_pairs(old.entries(_inside(before)), new.entries(_inside(after))))


def _inside(entry: Entry | None) -> tuple[Ref, ...]:
    """The refs to a folder's entries. Anything else has none."""
    return entry.content if entry and entry.type is Type.FOLDER else ()


def _kind(old: Entry | None, new: Entry | None) -> Kind | None:
    """How an entry has changed, or None if it has not."""
    if old is None or new is None:
        return "added" if old is None else "removed"
    if old.type is not new.type:
        return "type"
    was, now = ((one.content, one.target, one.device) for one in (old, new))
    if old.type is not Type.FOLDER and was != now:
        return "modified"
    return "metadata" if replace(old, content=new.content, inode=new.inode) != new else None


def _pairs(
    old: Iterator[Entry], new: Iterator[Entry]
) -> Iterator[tuple[bytes, Entry | None, Entry | None]]:
    """Merge two sorted folders: each name, with its entry in the old one and in the new."""
    left, right = next(old, None), next(new, None)
    while left or right:
        name = min(one.name for one in (left, right) if one)
        before = left if left and left.name == name else None
        after = right if right and right.name == name else None
        yield name, before, after
        left = next(old, None) if before else left
        right = next(new, None) if after else right
