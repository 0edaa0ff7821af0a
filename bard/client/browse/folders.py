"""A stretch of a folder's entries, in the order that a person asked for."""

import re
from collections.abc import Callable
from typing import Any, NamedTuple

from bard.archive.records import Entry, Ref, Type
from bard.client.view.pages import Pages
from bard.client.view.recent import Recent
from bard.errors import BardError

MOST_SORTED = 150_000  # a larger folder keeps its stored order, so that memory stays bounded
_DIGITS = re.compile(r"[0-9]+")


def _natural(entry: Entry) -> str:
    """A key by which case does not count, and 2 comes before 10."""
    name = entry.name.decode("utf-8", "surrogateescape").casefold()
    return _DIGITS.sub(lambda digits: digits[0].rjust(20, "0"), name)


ORDERS: dict[str, Callable[[Entry], Any]] = {
    "name": _natural,
    "size": lambda entry: entry.size,
    "time": lambda entry: entry.mtime,
}


class Stretch(NamedTuple):
    entries: list[Entry | None]  # None for one that is lost
    total: int
    is_sorted: bool
    loss: str  # why some cannot be read


class Folders:
    """Lists folders, and keeps the last few that it sorted."""

    def __init__(self, pages: Pages) -> None:
        self._pages = pages
        self._sorted = Recent[tuple[tuple[Ref, ...], str, bool], list[Entry]](MOST_SORTED)

    def stretch(
        self, folder: Entry, order: str, is_reversed: bool, start: int, count: int
    ) -> Stretch:
        if folder.size > MOST_SORTED:
            return self._as_stored(folder, start, min(start + count, folder.size))
        entries, loss = self._in_order(folder, order, is_reversed)
        return Stretch(list(entries[start : start + count]), len(entries), True, loss)

    def position(self, folder: Entry, order: str, is_reversed: bool, name: bytes) -> int:
        """Where an entry stands in the list, or 0 if that is not known."""
        entries = [] if folder.size > MOST_SORTED else self._in_order(folder, order, is_reversed)[0]
        return next((at for at, entry in enumerate(entries) if entry.name == name), 0)

    def _in_order(self, folder: Entry, order: str, is_reversed: bool) -> tuple[list[Entry], str]:
        key, loss = (folder.content, order, is_reversed), ""
        if (entries := self._sorted.get(key)) is None:
            entries = []
            for _, entry in self._pages.entries(folder.content):
                if isinstance(entry, BardError):
                    loss = str(entry)
                else:
                    entries.append(entry)
            entries.sort(key=ORDERS[order], reverse=is_reversed)
            entries.sort(key=lambda entry: entry.type is not Type.FOLDER)
            if not loss:
                self._sorted.put(key, entries, len(entries) + 1)
        return entries, loss

    def _as_stored(self, folder: Entry, start: int, end: int) -> Stretch:
        entries: list[Entry | None] = [None] * (end - start)
        loss = ""
        for after, entry in self._pages.entries(folder.content, start):
            if isinstance(entry, BardError):
                loss = str(entry)
            elif after <= end:
                entries[after - 1 - start] = entry
            if after >= end:
                break
        return Stretch(entries, folder.size, False, loss)
