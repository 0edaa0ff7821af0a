"""Snapshots that lost most of what their predecessor had, as when a drive was not mounted.

It follows from the totals alone, so nothing is stored, and the flag goes with the predecessor.
"""

from collections.abc import Iterable

from bard.archive.records import Snapshot, Totals

# Smaller losses are everyday edits, whatever their share.
_LEAST_FILES = 3
_LEAST_BYTES = 1 << 20
_LEAST_TRUNCATED_BYTES = 4 << 10


def lineage(snapshot: Snapshot) -> tuple[bytes, frozenset[bytes]]:
    """What the snapshots of one source share: their host, and the paths that were read."""
    return snapshot.host, frozenset(source.origin for source in snapshot.sources)


def lost_most(before: Totals, after: Totals) -> bool:
    """Whether more than half of the files or bytes are gone, or the files were all but emptied."""
    files, size = before.files - after.files, before.size - after.size
    return (
        (files > after.files and (files >= _LEAST_FILES or not after.files))
        or (size > after.size and (size >= _LEAST_BYTES or not after.size))
        or (files <= 0 and size > 9 * after.size and size >= _LEAST_TRUNCATED_BYTES)
    )


def find_hollow(snapshots: Iterable[Snapshot]) -> dict[str, list[Snapshot]]:
    """Map the id of each hollow snapshot to the fuller ones that it follows.

    Those are its predecessor and, if that is incomplete, the last complete one before it.
    """
    hollow = {}
    predecessors: dict[object, list[Snapshot]] = {}
    for snapshot in sorted(snapshots, key=lambda one: one.name):
        earlier = predecessors.get(key := lineage(snapshot), [])
        if fuller := [one for one in earlier if lost_most(one.totals, snapshot.totals)]:
            hollow[snapshot.id] = fuller
        complete = [one for one in earlier if not one.gaps] if snapshot.gaps else []
        predecessors[key] = [*complete, snapshot]
    return hollow
