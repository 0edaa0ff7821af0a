"""Snapshots, entries and reports, as text and as JSON."""

import stat
from collections.abc import Container, Iterator, Sequence
from datetime import datetime
from typing import TYPE_CHECKING

from bard.archive.records import FILE_TYPE_BITS, Snapshot, Time, Type
from bard.archive.report import BackupReport, RestoreReport
from bard.archive.tree import Found
from bard.client.snapshots import iso_time
from bard.text import printable
from bard.units import format_size, plural

if TYPE_CHECKING:
    from bard.archive.maintenance.retention import Verdict
    from bard.archive.search import Change

SHORT_ID = 8
_SHOWN_PATHS = 5
_HOLLOW = " (hollow: lost most of the one before)"
_COLUMNS = ("ID", "Time", "Host", "Tags", "Files", "Size", "Paths")


def local_time(time: Time) -> str:
    try:
        return datetime.fromtimestamp(time[0]).isoformat(" ")
    except (OverflowError, OSError, ValueError):
        return f"@{time[0]}"


def _paths(snapshot: Snapshot) -> list[str]:
    return [printable(source.path) or "." for source in snapshot.sources]


def snapshot_json(snapshot: Snapshot) -> dict[str, object]:
    return {
        "id": snapshot.id,
        "short_id": snapshot.id[:SHORT_ID],
        "sequence": snapshot.sequence,
        "time": iso_time(snapshot.time),
        "hostname": printable(snapshot.host),
        "paths": _paths(snapshot),
        "tags": list(snapshot.tags),
        "files": snapshot.totals.files,
        "folders": snapshot.totals.folders,
        "size": snapshot.totals.size,
        "complete": not snapshot.gaps,
        "gaps": snapshot.gap_count,
        "unstable": snapshot.totals.unstable,
    }


def _snapshot_row(snapshot: Snapshot, is_hollow: bool = False) -> tuple[str, ...]:
    paths = _paths(snapshot)
    shown = ", ".join(paths[:_SHOWN_PATHS]) + (", ..." if len(paths) > _SHOWN_PATHS else "")
    lacks = f" (incomplete: lacks {plural(snapshot.gap_count, 'path')})"
    return (
        snapshot.id[:SHORT_ID],
        local_time(snapshot.time),
        printable(snapshot.host),
        printable(",".join(snapshot.tags)),
        f"{snapshot.totals.files:,}",
        format_size(snapshot.totals.size),
        shown + (lacks if snapshot.gaps else "") + (_HOLLOW if is_hollow else ""),
    )


def _table(rows: Sequence[Sequence[str]], alignments: str) -> Iterator[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        cells = zip(row, alignments, widths, strict=True)
        yield "  ".join(f"{cell:{align}{width}}" for cell, align, width in cells).rstrip()


def snapshot_table(snapshots: Sequence[Snapshot], hollow_ids: Container[str]) -> Iterator[str]:
    rows = [_snapshot_row(snapshot, snapshot.id in hollow_ids) for snapshot in snapshots]
    return _table([_COLUMNS, *rows], "<<<<>><")


def verdict_table(verdicts: Sequence["Verdict"]) -> Iterator[str]:
    rows = [
        (f"keep ({', '.join(reasons)})" if reasons else "forget", *_snapshot_row(snapshot))
        for snapshot, reasons in verdicts
    ]
    return _table([("", *_COLUMNS), *rows], "<<<<<>><")


def change_json(change: "Change") -> dict[str, object]:
    old, new = (one and entry_json(Found(change.path, one)) for one in (change.old, change.new))
    return {"path": printable(change.path), "change": change.kind, "old": old, "new": new}


def entry_json(found: Found) -> dict[str, object]:
    path, entry = found
    value: dict[str, object] = {
        "path": printable(path),
        "type": entry.type.value,
        "size": entry.size if entry.type is Type.FILE else 0,
        "mode": entry.mode,
        "mtime": iso_time(entry.mtime),
        "uid": entry.uid,
        "gid": entry.gid,
    }
    if entry.type is Type.SYMLINK:
        value["target"] = printable(entry.target)
    if entry.unstable:
        value["unstable"] = True
    return value


def entry_line(found: Found) -> str:
    path, entry = found
    mode = stat.filemode(FILE_TYPE_BITS[entry.type] | entry.mode)
    user, group = printable(entry.user) or entry.uid, printable(entry.group) or entry.gid
    size = entry.size if entry.type is Type.FILE else 0
    line = f"{mode} {user:<8} {group:<8} {size:>12} {local_time(entry.mtime)} {printable(path)}"
    if entry.type is Type.SYMLINK:
        line += f" -> {printable(entry.target)}"
    return line + (" (changed while it was read)" if entry.unstable else "")


def backup_json(report: BackupReport) -> dict[str, object]:
    return {
        "id": report.snapshot.id if report.snapshot else None,
        "dry_run": report.snapshot is None,
        "files": report.totals.files,
        "folders": report.totals.folders,
        "size": report.totals.size,
        "files_new": report.new_files,
        "files_changed": report.changed_files,
        "files_unchanged": report.unchanged_files,
        "read_bytes": report.read_bytes,
        "stored_bytes": report.stored_bytes,
        "complete": not report.gaps,
        "gaps": report.gaps,
        "hollow": report.is_hollow,
        "unstable": report.totals.unstable,
    }


def backup_summary(report: BackupReport) -> Iterator[str]:
    totals, stored = report.totals, format_size(report.stored_bytes)
    yield (
        f"{plural(totals.files, 'file')} in {plural(totals.folders, 'folder')}, "
        f"{format_size(totals.size)}: {report.new_files:,} new, "
        f"{report.changed_files:,} changed, {report.unchanged_files:,} unchanged."
    )
    if report.snapshot is None:
        yield f"Dry run: nothing was saved. A backup would store {stored}."
    else:
        yield f"Snapshot {report.snapshot.id[:SHORT_ID]} saved; {stored} stored."
    if report.gaps:
        yield f"It is incomplete: {plural(report.gaps, 'path')} could not be read."


def restore_json(snapshot: Snapshot, report: RestoreReport) -> dict[str, object]:
    return {
        "id": snapshot.id,
        "files": report.files,
        "folders": report.folders,
        "size": report.size,
        "written_bytes": report.written_bytes,
        "skipped": report.skipped,
        "failed": report.failed,
        "not_set": dict(report.not_set),
    }


def restore_summary(snapshot: Snapshot, report: RestoreReport, target: str) -> str:
    return (
        f"Restored {plural(report.files, 'file')} in {plural(report.folders, 'folder')}, "
        f"{format_size(report.size)}, from snapshot {snapshot.id[:SHORT_ID]} "
        f"to {printable(target)}."
    ) + (f" Left {plural(report.skipped, 'existing path')} alone." if report.skipped else "")


def restore_warnings(snapshot: Snapshot, report: RestoreReport) -> Iterator[str]:
    if report.not_set:
        counts = (f"{what} on {plural(count, 'path')}" for what, count in report.not_set.items())
        yield f"Could not set: {'; '.join(counts)}."
    if snapshot.gaps:
        yield gaps_warning(snapshot)


def gaps_warning(snapshot: Snapshot) -> str:
    short_id = snapshot.id[:SHORT_ID]
    return (
        f"Snapshot {short_id} lacks {plural(snapshot.gap_count, 'path')} that its backup could "
        f"not read; `bard ls {short_id}` names them."
    )
