"""Removing the chunks that no snapshot needs.

Packs go in rounds: retire them, look for new snapshots, copy out what is still needed, delete.
Nothing is deleted before its copy is stored, so a kill at any point loses nothing. Packs without
a needed chunk go first, and a round copies little more than has been freed, so it works on a full
quota. Nothing is deleted on the strength of a listing that may be incomplete.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from bard.archive.archive import Archive
from bard.archive.commit import is_whole
from bard.archive.index import PREFIX as INDEXES
from bard.archive.live_chunks import LiveChunks
from bard.archive.pack import FULL_BYTES, Pack
from bard.archive.reader import ChunkReader
from bard.archive.records import Kind, Snapshot
from bard.archive.report import Observer
from bard.archive.retired import read_notices, retire
from bard.archive.snapshots import PENDING, doubtful_ids
from bard.archive.snapshots import PREFIX as SNAPSHOTS
from bard.archive.store import doubt_of, is_over_quota
from bard.archive.workers import is_damage
from bard.archive.writer import ChunkWriter
from bard.errors import BardError, Malformed, ObjectMissing
from bard.units import plural

DEFAULT_MAX_UNUSED = 0.05
_FIRST_ROUND_BYTES = 6 << 20  # fits the least headroom at four coded bytes for each
_MAX_ROUND_BYTES = 256 << 20
_SMALL_BYTES = FULL_BYTES // 16
_MAX_SMALL_PACKS = 16

# A chunk that several packs hold counts as needed in one of them only.
_USAGE = """
SELECT name, total, coalesce(needed, 0) FROM packs
JOIN (SELECT pack, sum(length) AS total FROM chunks GROUP BY pack) AS every ON every.pack = number
LEFT JOIN (
    SELECT keeper, sum(length) AS needed FROM (
        SELECT max(pack) AS keeper, length FROM live JOIN chunks USING (id)
        WHERE pack IN usable GROUP BY id)
    GROUP BY keeper) ON keeper = number
WHERE number IN usable
"""
_NEEDED_IN = """
SELECT id FROM chunks JOIN live USING (id) WHERE pack = (SELECT number FROM packs WHERE name = ?)
"""


@dataclass
class PruneReport:
    dry_run: bool = False
    removed_packs: int = 0
    repacked_packs: int = 0  # those among the removed that still held needed chunks
    freed_bytes: int = 0
    unused_bytes: int = 0  # left in place, as not worth the copying
    stuck_packs: int = 0  # retired, but needed chunks in them cannot be read


class _Usage(NamedTuple):
    """How much of a pack is still needed."""

    name: str
    size: int
    needed: int  # its share of `size`


def prune(
    archive: Archive,
    *,
    max_unused: float = DEFAULT_MAX_UNUSED,
    max_unused_bytes: int = 0,
    dry_run: bool = False,
    without: frozenset[str] = frozenset(),
    observer: Observer | None = None,
) -> PruneReport:
    """Delete the packs that no snapshot needs, and repack the most wasteful.

    `max_unused` is the share of unneeded bytes that may stay, on top of `max_unused_bytes`. A dry
    run takes the snapshots named in `without` as forgotten.
    """
    # What is deleted must follow from the store alone, never from a cache.
    with archive.uncached() as fresh:
        run = _Prune(fresh, without if dry_run else frozenset(), observer or Observer())
        return run.run(max_unused, max_unused_bytes, dry_run)


def refuse_in_doubt(archive: Archive, refusal: str) -> None:
    """Raise, beginning with `refusal`, if there may be snapshots or indexes that are not listed."""
    if doubt := doubt_of(archive.store, PENDING, SNAPSHOTS, INDEXES):
        ids = [] if doubt.is_unbounded else doubtful_ids(doubt)
        giving_up = f"bard forget {' '.join(one[:8] for one in ids)}"
        way_out = f" To give up what was found in part, run `{giving_up}`." if ids else ""
        raise BardError(
            f"{refusal}: {doubt.cause}, so a snapshot may exist that is not listed. "
            f"{doubt.remedy}{way_out}"
        )


class _Prune:
    """The state of one run of `prune`."""

    def __init__(self, archive: Archive, without: frozenset[str], observer: Observer) -> None:
        self._archive = archive
        self._index = archive.index
        self._db = archive.cache
        self._observer = observer
        self._report = PruneReport()
        self._marked = set(without)
        self._pending: dict[str, Snapshot] = {}
        self._stuck: set[str] = set()
        self._reader = ChunkReader(archive.index)
        self._live = LiveChunks(self._db, self._reader.read)

    def run(self, max_unused: float, max_unused_bytes: int, dry_run: bool) -> PruneReport:
        report = self._report
        report.dry_run = dry_run
        self._mark_new_snapshots()
        chosen = self._choose(max_unused, max_unused_bytes)
        if dry_run:
            chosen += map(self._usage_of_retired, self._index.retired & self._index.sizes.keys())
            report.removed_packs = len(chosen)
            report.repacked_packs = sum(pack.needed > 0 for pack in chosen)
            report.freed_bytes = sum(pack.size - pack.needed for pack in chosen)
            return report
        self._observer.expect(sum(pack.size for pack in chosen))
        self._db.execute("CREATE INDEX chunks_by_pack ON chunks (pack)")
        self._retire_unneeded([pack.name for pack in chosen if not pack.needed])
        self._remove_retired()
        for names in self._rounds([pack for pack in chosen if pack.needed]):
            retire(self._archive.store, self._archive.keys, names)
            self._remove_retired()
        self._require_certainty()
        report.freed_bytes = max(0, report.freed_bytes + self._index.compact())
        self._settle_pending()
        report.stuck_packs = len(self._stuck)
        if self._stuck:
            self._observer.notice(
                f"Left in place: {plural(len(self._stuck), 'pack')} with needed data that cannot "
                "be read. `bard check` says which snapshots that affects."
            )
        return report

    # What is needed

    def _require_certainty(self) -> None:
        refuse_in_doubt(self._archive, "Prune stopped")

    def _mark_new_snapshots(self) -> None:
        """Mark as live the chunks of every snapshot that has appeared since the last call.

        Pending ones are listed first, since a snapshot is saved before it stops being pending.
        """
        snapshots = self._archive.snapshots
        self._require_certainty()
        pending = dict(snapshots.each_pending(skip=self._pending.keys()))
        names = [name for name in snapshots.names() if name not in self._marked]
        self._index.refresh()
        self._index.read_unindexed_packs()
        self._require_certainty()  # a late list may just have shown that the home is an old copy
        for name, draft in pending.items():
            if isinstance(draft, Snapshot) and self._live.add(draft) is None:
                self._pending[name] = draft
            elif not self._report.dry_run:
                snapshots.drop_pending(name)
        for name, snapshot in self._archive.workers.fetch_each(snapshots.fetch, names):
            damage = snapshot if isinstance(snapshot, BardError) else self._live.add(snapshot)
            if damage is None:
                self._marked.add(name)
            elif name in snapshots.names():
                short_id = name.rpartition("-")[2][:8]
                raise BardError(
                    f"Prune stopped: part of snapshot {short_id} cannot be read, so there is no "
                    f"telling what it needs. {damage}\nTry again when more members are back, or "
                    f"give it up with `bard forget {short_id}`."
                )

    def _choose(self, max_unused: float, max_unused_bytes: int) -> list[_Usage]:
        """The packs to remove, those with the least to copy first."""
        self._db.execute("CREATE TABLE usable (pack INTEGER PRIMARY KEY)")
        self._db.executemany("INSERT INTO usable VALUES (?)", zip(self._index.usable_numbers()))
        sizes = self._index.sizes
        packs = [
            _Usage(name, sizes[name], -(-sizes[name] * needed // max(total, 1)))
            for name, total, needed in self._db.execute(_USAGE)
        ]
        packs.sort(key=lambda pack: pack.needed / max(pack.size, 1))
        unused = sum(pack.size - pack.needed for pack in packs)
        allowed = max_unused_bytes + max_unused * sum(pack.needed for pack in packs)
        merge_small = sum(0 < pack.needed < _SMALL_BYTES for pack in packs) > _MAX_SMALL_PACKS
        chosen = []
        for pack in packs:
            is_wasteful = unused > allowed and pack.needed < pack.size
            if not pack.needed or is_wasteful or (merge_small and pack.needed < _SMALL_BYTES):
                chosen.append(pack)
                unused -= pack.size - pack.needed
        self._report.unused_bytes = unused
        return chosen

    def _usage_of_retired(self, name: str) -> _Usage:
        size = self._index.sizes[name]
        return _Usage(name, size, size if self._only_in_retired(name) else 0)

    def _needed_in(self, name: str) -> list[bytes]:
        return [chunk_id for (chunk_id,) in self._db.execute(_NEEDED_IN, (name,))]

    def _only_in_retired(self, name: str) -> bool:
        """Whether this pack holds a needed chunk that no usable pack has."""
        return not all(map(self._index.usable_pack, self._needed_in(name)))

    # Removal

    def _rounds(self, packs: list[_Usage]) -> Iterator[list[str]]:
        """Split the packs into rounds, each of which may copy more as more has been freed."""
        names: list[str] = []
        to_copy = 0
        for pack in packs:
            room = min(_FIRST_ROUND_BYTES + self._report.freed_bytes // 2, _MAX_ROUND_BYTES)
            if names and to_copy + pack.needed > room:
                yield names
                names, to_copy = [], 0
            names.append(pack.name)
            to_copy += pack.needed
        if names:
            yield names

    def _retire_unneeded(self, names: list[str]) -> None:
        """Retire packs that hold no needed chunk, deleting some first if the notice does not fit.

        A quota that has shrunk may leave no room even for the notice. While that is so, no backup
        can write its snapshot either, so packs can go unannounced, one at a time.
        """
        while names:
            try:
                retire(self._archive.store, self._archive.keys, names)
                return
            except BardError as error:
                if not is_over_quota(error):
                    raise
            self._mark_new_snapshots()
            name = names.pop()
            if name in self._index.sizes and not self._needed_in(name):
                self._delete([name])

    def _remove_retired(self) -> None:
        """Copy what is needed out of every retired pack, then delete the packs and notices.

        That includes the packs that another prune retired, whether it has died or is only slow.
        """
        store = self._archive.store
        self._require_certainty()
        notices = read_notices(store, self._archive.keys)
        if notices.packs:
            self._mark_new_snapshots()
            names = sorted((notices.packs & self._index.sizes.keys()) - self._stuck)
            needed = [name for name in names if self._needed_in(name)]
            # A pack whose table is lost may hold anything, so it waits until nothing is missing.
            unknown = set(names) - self._index.described_packs()
            if unknown and not all(map(self._index.usable_pack, self._live.chunks())):
                self._stuck |= unknown
            self._delete(sorted(set(names) - set(needed) - self._stuck))
            self._copy_out(needed)
            self._delete([name for name in needed if name not in self._stuck])
        for name, packs in notices.packs_by_name.items():
            if self._stuck.isdisjoint(packs):
                store.delete(name)
        for name in notices.unreadable:
            store.delete(name)

    def _copy_out(self, names: list[str]) -> None:
        """Store these packs' needed chunks anew. A pack with an unreadable one becomes stuck."""
        archive = self._archive
        writer = ChunkWriter(archive.store, archive.keys, self._index, archive.workers, True)
        copied: set[bytes] = set()
        for name, pack in archive.workers.fetch_each(self._index.fetch_pack, names):
            needed, count = set(self._needed_in(name)), len(copied)
            # In the pack's own order, which keeps the chunks of one file together.
            order = [one.id for one in pack.table] if isinstance(pack, Pack) else sorted(needed)
            for chunk_id in order:
                if chunk_id not in needed or chunk_id in copied or self._has_sound_copy(chunk_id):
                    continue
                if (chunk := self._read(pack, chunk_id)) is None:
                    if not isinstance(pack, ObjectMissing):
                        self._stuck.add(name)
                    continue
                writer.add(Kind(name.partition("/")[0]), chunk_id, chunk)
                copied.add(chunk_id)
            self._report.repacked_packs += len(copied) > count and name not in self._stuck
        if copied:
            writer.flush()
            self._report.freed_bytes -= writer.stored_bytes

    def _has_sound_copy(self, chunk_id: bytes) -> bool:
        """Whether the chunk can be read from a pack that is not retired.

        The copy is really read, or the only good one might be deleted as the duplicate.
        """
        packs = [one for one in self._index.packs_with(chunk_id) if one not in self._index.retired]
        return any(self._reader.holds(name, chunk_id) for name in packs)

    def _read(self, pack: Pack | BardError, chunk_id: bytes) -> bytes | memoryview | None:
        try:
            return pack.read(chunk_id) if isinstance(pack, Pack) else None
        except Malformed as error:
            if not is_damage(error):
                raise
            return None

    def _delete(self, names: list[str]) -> None:
        for name, damage in self._archive.workers.fetch_each(self._archive.store.delete, names):
            if damage is not None:
                raise damage
            size = self._index.drop(name)
            self._report.removed_packs += 1
            self._report.freed_bytes += size
            self._observer.advance(size)

    def _settle_pending(self) -> None:
        """Finish each whole pending snapshot, whose backup stopped at its very last step."""
        snapshots = self._archive.snapshots
        self._require_certainty()
        for name in snapshots.pending_names():
            if (snapshot := self._pending.get(name)) is None:
                continue
            if name not in snapshots.names() and is_whole(self._archive, snapshot):
                snapshots.save(snapshot, headroom=True)
                self._observer.notice(
                    f"Finished snapshot {snapshot.id[:8]}, whose backup had stopped at its end."
                )
            snapshots.drop_pending(name)
