"""Makes a backup, and warns if it holds far less than the one before."""

from collections.abc import Iterator, Sequence
from contextlib import suppress

from bard.archive.archive import Archive
from bard.archive.backup.archiver import BackupOptions, backup
from bard.archive.maintenance.hollow import find_hollow, lineage
from bard.archive.records import Snapshot
from bard.archive.report import BackupReport, Observer
from bard.errors import BardError
from bard.units import format_size, plural


def make_backup(
    archive: Archive, paths: Sequence[str], options: BackupOptions, observer: Observer
) -> BackupReport:
    """Save `paths` as a new snapshot, and set the report's `is_hollow`."""
    report = backup(archive, paths, options, observer)
    if (new := report.snapshot) is None:
        return report
    with suppress(BardError):  # The backup stands, and `forget` makes the comparison for itself.
        if fuller := find_hollow([new, *_predecessors(archive, new)]).get(new.id):
            report.is_hollow, old = True, fuller[-1]
            observer.notice(
                f"Snapshot {new.id[:8]} is hollow: it holds {_amount(new)}, where {old.id[:8]} "
                f"held {_amount(old)}. Check that every drive is mounted. No rule of `bard forget` "
                f"drops {old.id[:8]} without --force."
            )
    return report


def _predecessors(archive: Archive, new: Snapshot) -> Iterator[Snapshot]:
    """Yield the earlier snapshots of the same source, back to the last complete one."""
    for _, one in archive.snapshots.each(newest_first=True):
        if isinstance(one, Snapshot) and one.name < new.name and lineage(one) == lineage(new):
            yield one
            if not one.gaps:
                return


def _amount(snapshot: Snapshot) -> str:
    return f"{plural(snapshot.totals.files, 'file')} ({format_size(snapshot.totals.size)})"
