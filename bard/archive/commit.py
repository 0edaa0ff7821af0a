"""The last step of a backup, which must not interleave badly with a prune.

Each side first writes and then looks. A backup writes its snapshot as *pending*, then looks for
retired packs; a prune retires packs, then looks for pending and finished snapshots. At least one
sees the other, however long either is suspended, so no lock and no clock is needed.
"""

from collections.abc import Set
from contextlib import closing

from bard.archive.archive import Archive
from bard.archive.cache import scratch_database
from bard.archive.live_chunks import LiveChunks
from bard.archive.records import Snapshot
from bard.archive.retired import read_notices
from bard.errors import BardError

_OVERTAKEN = (
    "Backup not saved: data that it builds on was removed while it ran, probably by a prune. "
    "Run the same command again."
)


def commit(archive: Archive, snapshot: Snapshot, packs: Set[str]) -> int:
    """Save a snapshot whose chunks were found in `packs`, or fail. Returns the size stored."""
    size = archive.snapshots.save_pending(snapshot)
    try:
        is_sound = _are_usable(archive, packs) or is_whole(archive, snapshot)
    except BardError:
        archive.snapshots.drop_pending(snapshot.name)
        raise
    if not is_sound:
        archive.snapshots.drop_pending(snapshot.name)
    if not (is_sound and _publish(archive, snapshot)):
        raise BardError(_OVERTAKEN)
    return size


def _publish(archive: Archive, snapshot: Snapshot) -> bool:
    """Finish a pending snapshot that was found whole. Returns whether it stands."""
    archive.snapshots.save(snapshot, headroom=True)
    if snapshot.name in archive.snapshots.pending_names():
        archive.snapshots.drop_pending(snapshot.name)
    elif not is_whole(archive, snapshot):  # Another process settled it, so nothing guarded it.
        archive.snapshots.remove(snapshot.name)
        return False
    return True


def is_whole(archive: Archive, snapshot: Snapshot) -> bool:
    """Whether each of its chunks is in a pack that is listed and not retired."""
    reader = archive.reader(whole=True)
    with closing(scratch_database()) as db:
        live = LiveChunks(db, reader.read)
        return live.add(snapshot) is None and all(map(archive.index.usable_pack, live.chunks()))


def _are_usable(archive: Archive, packs: Set[str]) -> bool:
    """Whether all of `packs` are still listed and none is retired."""
    notices = read_notices(archive.store, archive.keys)
    if notices.unreadable:
        raise BardError(
            "Backup not saved: the list of what a prune was removing cannot be read. Run "
            "`bard prune`, then this command again; what was sent meanwhile may be sent again."
        )
    return packs.isdisjoint(notices.packs) and packs <= archive.index.list_packs().keys()
