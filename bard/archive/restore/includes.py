"""The part of a snapshot that `--include` chooses, by path or by pattern."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from bard.archive.globs import BadGlob, Glob
from bard.archive.records import Type
from bard.archive.tree import Found, NoSuchPath, Problem, Tree, stored_path
from bard.errors import BardError
from bard.text import printable


class _Pattern(NamedTuple):
    text: bytes
    glob: Glob
    includes: bool  # false after a `!`


def walk_included(tree: Tree, include: Sequence[bytes]) -> Iterator[Found | Problem]:
    """Walk what `include` chooses, and the folders above it. With none, walk everything.

    A text that is a path in the snapshot means that path alone, and any other is a pattern. One
    that matches nothing is refused at once, before the walk starts.
    """
    paths, patterns = [], []
    for text in include:
        try:
            tree.walk([text])
        except NoSuchPath:
            patterns.append(_parse(tree, text))
        else:
            paths.append(text)
    if not patterns:
        return tree.walk(paths)
    if not paths and not any(pattern.includes for pattern in patterns):
        raise BardError("A pattern with ! only takes back; add an --include for what to restore.")
    _require_matches(tree, [pattern for pattern in patterns if pattern.includes])
    return _walk_matches(tree, set(map(stored_path, paths)), patterns)


def _parse(tree: Tree, text: bytes) -> _Pattern:
    """Read a pattern. It matches the end of a path, or all of it if it starts with a slash."""
    body = text.removeprefix(b"!")
    start = b"" if body.startswith((b"/", b"./")) else b"**/"
    try:
        return _Pattern(text, Glob(start + stored_path(body)), body == text)
    except BadGlob as error:
        raise NoSuchPath(
            f"Snapshot {tree.short_id} has no {printable(text)}, nor is that a pattern: {error}."
        ) from None


def _require_matches(tree: Tree, unmatched: list[_Pattern]) -> None:
    for found in tree.walk():
        if not unmatched or isinstance(found, Problem):  # What is lost may hold the match.
            return
        unmatched = [pattern for pattern in unmatched if not pattern.glob.matches(found.path)]
    if unmatched:
        raise NoSuchPath(
            f"Snapshot {tree.short_id} has no {printable(unmatched[0].text)}; "
            f"`bard ls {tree.short_id}` lists what it holds."
        )


def _walk_matches(
    tree: Tree, paths: set[bytes], patterns: list[_Pattern]
) -> Iterator[Found | Problem]:
    """Yield each entry that is chosen. The last pattern to match decides, or else its folder."""
    chosen = [b"" in paths]  # for the root, and then for each open folder
    waiting: list[Found] = []  # the open folders in which nothing has been chosen yet
    for found in tree.walk():
        if isinstance(found, Problem):
            yield found
            continue
        del chosen[found.path.count(b"/") + 1 :]
        while waiting and not found.path.startswith(waiting[-1].path + b"/"):
            waiting.pop()
        verdicts = (one.includes for one in reversed(patterns) if one.glob.matches(found.path))
        is_chosen = found.path in paths or next(verdicts, chosen[-1])
        if is_chosen:
            yield from [*waiting, found]
            waiting.clear()
        if found.entry.type is Type.FOLDER:
            chosen.append(is_chosen)
            waiting += [] if is_chosen else [found]
