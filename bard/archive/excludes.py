"""Which files a backup leaves out, by patterns as in `.gitignore`."""

import os
import re
import stat
from collections.abc import Callable, Collection, Iterable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from bard.archive.folders import READ_FLAGS
from bard.archive.sources import Placed, read_lines
from bard.errors import BardError
from bard.text import printable

_CACHE_TAG = b"CACHEDIR.TAG"
_CACHE_SIGNATURE = b"Signature: 8a477f597d28d172789f06886806bc55"

IsExcluded = Callable[[bytes, os.stat_result], bool]


def read_patterns(path: Path) -> list[str]:
    return [line for line in read_lines(path) if line.strip() and not line.startswith("#")]


class _Rule(NamedTuple):
    text: str
    regex: re.Pattern[str]
    excludes: bool
    has_folder: bool


def _compile(text: str) -> _Rule:
    from pathspec import GitIgnoreSpec  # Slow to import, and most backups have no patterns.

    if not text.strip():
        raise BardError("An exclude pattern is empty; remove it, or check the variable it is from.")
    try:
        # Comments were dropped with their file, so a leading # is part of a name.
        patterns = GitIgnoreSpec.from_lines(["\\" + text if text[0] == "#" else text]).patterns
    except (ValueError, re.error):
        patterns = []
    for pattern in patterns:
        if pattern.regex is not None and pattern.include is not None:
            return _Rule(text, pattern.regex, pattern.include, "/" in text.rstrip().rstrip("/"))
    raise BardError(f'"{printable(text)}" is not an exclude pattern; write it as in .gitignore.')


class Excludes:
    """A pattern without a slash matches a name anywhere. One with a slash matches from the top
    of the source, from the top of the snapshot, or as an absolute path. The last match decides.
    """

    def __init__(
        self,
        patterns: Iterable[str] = (),
        *,
        caches: bool = False,
        markers: Sequence[str] = (),
        larger_than: int | None = None,
        devices: Collection[int] | None = None,
    ) -> None:
        if not all(marker and "/" not in marker for marker in markers):
            raise BardError("--exclude-if-present takes the name of a file, as in .nobackup.")
        self.devices = devices  # the only file systems to enter
        self._caches = caches
        self._markers = [os.fsencode(marker) for marker in markers]
        self._larger_than = larger_than
        self._rules = [_compile(text) for text in patterns]
        self._matched: set[str] = set()

    def below(self, source: Placed) -> IsExcluded | None:
        """A test of whether a path relative to `source` is left out. None if none can be."""
        limit = self._larger_than
        if not self._rules and limit is None:
            return None
        tops = {os.fsdecode(top).strip("/") + "/" for top in (source.path, source.origin)} - {"/"}
        # What was asked for by name is saved, even if a pattern matches a folder above it.
        rules = [
            (rule, ["", *(top for top in tops if not rule.regex.search(top))])
            for rule in reversed(self._rules)
        ]

        def is_excluded(relative: bytes, status: os.stat_result) -> bool:
            if limit is not None and status.st_size > limit and stat.S_ISREG(status.st_mode):
                return True
            slash = "/" if stat.S_ISDIR(status.st_mode) else ""
            path = os.fsdecode(relative)
            name = path.rpartition("/")[2]
            for rule, prefixes in rules:
                forms = [prefix + path for prefix in prefixes] if rule.has_folder else [name]
                if any(rule.regex.search(form + slash) for form in forms):
                    self._matched.add(rule.text)
                    return rule.excludes
            return False

        return is_excluded

    def marker_in(self, folder_fd: int) -> bytes | None:
        """The name of a file which says that the rest of its folder is to be left out."""
        for marker in self._markers:
            with suppress(OSError):
                os.lstat(marker, dir_fd=folder_fd)
                return marker
        if self._caches:
            with suppress(OSError):
                fd = os.open(_CACHE_TAG, READ_FLAGS, dir_fd=folder_fd)
                try:
                    if os.pread(fd, len(_CACHE_SIGNATURE), 0) == _CACHE_SIGNATURE:
                        return _CACHE_TAG
                finally:
                    os.close(fd)
        return None

    def unmatched(self) -> list[str]:
        """The anchored patterns that matched nothing, and so are probably mistyped."""
        return [
            rule.text
            for rule in self._rules
            if rule.has_folder
            and not rule.text.lstrip("!").startswith("**/")
            and rule.text not in self._matched
        ]
