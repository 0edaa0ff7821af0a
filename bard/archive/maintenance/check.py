"""Whether every snapshot can be restored, and what to do about packs that are lost."""

from collections.abc import Collection, Iterable, Iterator

from bard.archive.archive import Archive
from bard.archive.live_chunks import LiveChunks
from bard.archive.pages import leaves
from bard.archive.reader import ChunkReader
from bard.archive.records import Entry, Kind, Ref, Snapshot, Type
from bard.archive.report import Observer
from bard.archive.retired import read_notices, retire
from bard.archive.tree import Problem, Tree
from bard.archive.workers import is_damage
from bard.errors import BardError, ObjectMissing
from bard.text import printable
from bard.units import plural

_NAMED_PATHS = 3


def check(
    archive: Archive,
    read_data: bool = False,
    observer: Observer | None = None,
    lost: Collection[str] = (),
    sample: Collection[str] = (),
) -> list[str]:
    """Check every snapshot, and return the problems as sentences.

    It writes nothing, and trusts no cache. Every snapshot and page is read, and every chunk that
    they need must be in a listed pack. With `read_data`, every chunk is decoded too, and otherwise
    those of the packs in `sample`. `lost` names objects already known to be unreadable.
    """
    with archive.uncached() as fresh:
        snapshots = list(fresh.snapshots.each())
        reader = fresh.reader(whole=True)
        fresh.index.read_unindexed_packs()
        damage = _Damage(fresh, lost)
        chosen = [name for name in fresh.index.sizes if read_data or name in sample]
        problems = list(damage.read_packs(chosen, observer or Observer())) if chosen else []
        live = LiveChunks(fresh.cache, reader.read)
        hidden = [one for _, one in snapshots if isinstance(one, Snapshot) and live.add(one)]
        is_sound = not hidden and all(map(damage.has_sound_copy, live.chunks()))
        for snapshot_id, snapshot in snapshots:
            if isinstance(snapshot, Snapshot):
                problem = None if is_sound else _describe_harm(snapshot, reader, damage)
            else:
                problem = f"cannot be read. {snapshot}"
            # One that was forgotten and pruned meanwhile is no problem.
            if problem and any(name.endswith(snapshot_id) for name in fresh.snapshots.names()):
                problems.append(f"Snapshot {snapshot_id[:8]} {problem}")
        return problems


def retire_packs(archive: Archive, names: Iterable[str]) -> int:
    """Make backups store the chunks of these packs again. Returns how many are newly retired.

    Nothing is deleted: a restore still tries them, and a prune removes one only when each chunk
    needed from it is stored elsewhere. Names of other objects are ignored.
    """
    packs = {name for name in names if name.startswith(tuple(f"{kind}/" for kind in Kind))}
    packs -= read_notices(archive.store, archive.keys).packs
    retire(archive.store, archive.keys, packs)
    return len(packs)


def damaged_packs(archive: Archive, observer: Observer | None = None) -> list[str]:
    """Read every pack, and name those with a chunk that does not decode."""
    archive.index.refresh()
    return [
        name
        for name, _, _ in _read_packs(archive, list(archive.index.sizes), observer or Observer())
    ]


def _read_packs(
    archive: Archive, names: Iterable[str], observer: Observer
) -> Iterator[tuple[str, list[bytes] | None, BardError]]:
    """Each damaged pack, its bad chunks (None for all of them), and the cause."""

    def bad_chunks(name: str) -> dict[bytes, BardError]:
        pack = archive.index.fetch_pack(name)
        bad = {}
        for packed in pack.table:
            try:
                pack.read(packed.id)
            except BardError as error:
                bad[packed.id] = BardError(str(error))
        return bad

    sizes = {name: archive.index.sizes[name] for name in names}
    observer.expect(sum(sizes.values()))
    for name, bad in archive.workers.fetch_each(bad_chunks, sorted(sizes)):
        observer.advance(sizes[name])
        if isinstance(bad, ObjectMissing):
            archive.index.refresh()  # A prune has moved its chunks.
        elif isinstance(bad, BardError):
            yield name, None, bad
        elif bad:
            yield name, list(bad), next(iter(bad.values()))


class _Damage:
    """The packs and chunks that are known to be unreadable."""

    def __init__(self, archive: Archive, lost: Collection[str]) -> None:
        self._archive = archive
        self._packs = set(lost)
        self._chunks: set[tuple[str, bytes]] = set()

    def read_packs(self, names: Iterable[str], observer: Observer) -> Iterator[str]:
        """Read these packs, note their damage, and yield a problem for each one not yet retired."""
        for name, chunks, cause in _read_packs(self._archive, names, observer):
            if chunks is None:
                self._packs.add(name)
            else:
                self._chunks.update((name, chunk_id) for chunk_id in chunks)
            if name not in self._archive.index.retired:
                yield f"The pack {name} is damaged. {cause} Run `bard repair`, then back up again."

    def has_sound_copy(self, chunk_id: bytes) -> bool:
        """Whether some listed pack holds a copy of the chunk that is not known to be damaged."""
        return any(
            name not in self._packs and (name, chunk_id) not in self._chunks
            for name in self._archive.index.packs_with(chunk_id)
        )


def _is_restorable(entry: Entry, reader: ChunkReader, damage: _Damage) -> bool:
    refs = [xattr.value for xattr in entry.xattrs if isinstance(xattr.value, Ref)]
    if entry.type is Type.FILE:
        refs += entry.content
    try:
        return all(
            ref.id is None or damage.has_sound_copy(ref.id) for ref in leaves(refs, reader.read)
        )
    except BardError as error:
        if not is_damage(error):
            raise
        return False


def _describe_harm(snapshot: Snapshot, reader: ChunkReader, damage: _Damage) -> str | None:
    """Say what a restore of this snapshot would lack, or return None if nothing."""
    tree, count, named = Tree(snapshot, reader.read), 0, []
    for found in tree.walk():
        if isinstance(found, Problem) or not _is_restorable(found.entry, reader, damage):
            count += 1
            if count <= _NAMED_PATHS:
                named.append(printable(found.path))
    if count:
        return (
            f"cannot restore {plural(count, 'path')}: {', '.join(named)}"
            f"{', ...' if count > len(named) else ''}. If the members that hold them are not "
            "coming back, run `bard repair` and back up again; unchanged files then mend it."
        )
    try:
        for _ in tree.gaps():
            pass
    except BardError as error:
        if not is_damage(error):
            raise
        return f"has lost its list of the paths that its backup could not read. {error}"
    return None
