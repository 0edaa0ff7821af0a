"""An entry of a snapshot, with the way to it."""

from typing import NamedTuple

from bard.archive.records import Entry


class Place(NamedTuple):
    entry: Entry
    parent: "Place | None"  # None for the top of a snapshot
