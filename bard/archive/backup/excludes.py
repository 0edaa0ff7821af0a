"""Which files a backup leaves out, by patterns as in `.gitignore`."""

import os
from collections.abc import Callable, Collection, Iterable, Sequence
from contextlib import suppress

from bard.archive.backup.patterns import Rule
from bard.archive.backup.sources import PlacedSource
from bard.archive.folders import open_to_read
from bard.errors import BardError

_CACHE_TAG = "CACHEDIR.TAG:Signature: 8a477f597d28d172789f06886806bc55"

# Takes a path relative to its source, and a way to ask whether that is a folder.
IsExcluded = Callable[[bytes, Callable[[bytes], bool]], bool]


class Excludes:
    """Decides what a backup leaves out: by pattern, size, marker file or file system.

    A pattern without a slash matches a name anywhere. One with a slash matches from the top of the
    source, from the top of the snapshot, or as an absolute path. The last match decides.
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
        self.devices = devices  # the only file systems to enter
        self.larger_than = larger_than
        self._markers = [_parse_marker(marker) for marker in [*markers, *[_CACHE_TAG] * caches]]
        self._rules = [Rule(text) for text in patterns]

    def below(self, source: PlacedSource, named: bytes = b"") -> IsExcluded | None:
        """A test of whether the patterns leave out a path in `source`. None if there are none.

        It holds below `named`, a path in the source that was itself asked for. It looks at nothing
        on disk, so that what is left out cannot fail or hang the backup.
        """
        if not self._rules:
            return None
        origins = {source.origin, os.path.realpath(source.origin)}
        rules = []
        for rule in reversed(self._rules):
            tops = {b"", source.path, *filter(rule.may_be_absolute, origins)}
            prefixes = {(top.strip(b"/") + b"/").lstrip(b"/") for top in tops}
            # What was asked for by name is saved, even if a pattern matches a folder above it.
            asked = {prefix: (prefix + named).rstrip(b"/") for prefix in prefixes}
            usable = [one for one, top in asked.items() if not (top and rule.swallows(top))]
            rules.append((rule, usable))

        def is_excluded(relative: bytes, is_folder: Callable[[bytes], bool]) -> bool:
            name = relative.rpartition(b"/")[2]
            for rule, prefixes in rules:
                if rule.is_anchored:
                    matches = any(rule.matches(prefix + relative) for prefix in prefixes)
                else:
                    matches = rule.matches(name)
                if matches and (not rule.folders_only or is_folder(name)):
                    rule.has_matched = True
                    return rule.excludes
            return False

        return is_excluded

    def marker_in(self, folder_fd: int) -> bytes | None:
        """The name of a file which says that the rest of its folder is to be left out."""
        for name, header in self._markers:
            with suppress(OSError):
                os.lstat(name, dir_fd=folder_fd)
                if not header or _begins_with(folder_fd, name, header):
                    return name
        return None

    def warnings(self) -> list[str]:
        """A sentence for each pattern that matched nothing and is probably mistyped."""
        return list(dict.fromkeys(filter(None, (rule.warning() for rule in self._rules))))


def _parse_marker(text: str) -> tuple[bytes, bytes]:
    """Split `NAME` or `NAME:HEADER` into a file's name and what it must begin with."""
    name, _, header = os.fsencode(text).partition(b":")
    if not name or b"/" in name:
        raise BardError("--exclude-if-present takes the name of a file, as in .nobackup.")
    return name, header


def _begins_with(folder_fd: int, name: bytes, header: bytes) -> bool:
    fd = open_to_read(folder_fd, name)
    try:
        return os.pread(fd, len(header), 0) == header
    finally:
        os.close(fd)
