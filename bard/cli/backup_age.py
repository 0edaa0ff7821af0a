"""The part of `status` that says whether backups are still being made."""

import time
from typing import Any

from bard.cli.context import current_home, open_repository
from bard.errors import BardError
from bard.units import format_duration


def add_backup_age(report: dict[str, Any], max_age_ms: int | None) -> None:
    """Only with a limit, since the snapshots are on the peers and reading them can be slow."""
    from bard.node.settings import read_settings

    max_age_ms = max_age_ms or read_settings(current_home().settings_file).max_backup_age_ms
    if max_age_ms is None:
        return
    try:
        last = report["backups"]["last_good"] = _last_good()
    except BardError as error:
        report["attention"].append(f"The age of the last backup is not known. {error}")
        return
    if last is None:
        report["attention"].append(
            "There is no complete backup with a believable date. Run `bard backup PATH`."
        )
    elif last["age_ms"] > max_age_ms:
        report["attention"].append(
            f"The last complete backup is {format_duration(last['age_ms'])} old, and the limit is "
            f"{format_duration(max_age_ms)}. Run `bard backup`, and check what should have."
        )


def _last_good() -> dict[str, Any] | None:
    """A snapshot that is dated ahead does not count, or it would keep the alarm quiet for years."""
    from bard.archive.archive import open_archive
    from bard.archive.retention import is_ahead
    from bard.cli.backup_views import iso_time

    # Without the cache, which a backup that starts now should get.
    with open_repository() as opened, open_archive(opened.store, opened.secret) as archive:
        for _, snapshot in archive.snapshots.each(newest_first=True):
            if isinstance(snapshot, BardError):
                raise snapshot
            now_ms, (seconds, nanoseconds) = time.time_ns() // 1_000_000, snapshot.time
            if not snapshot.gaps and not is_ahead(seconds, now_ms // 1000):
                age_ms = max(0, now_ms - seconds * 1000 - nanoseconds // 1_000_000)
                return {"id": snapshot.id, "time": iso_time(snapshot.time), "age_ms": age_ms}
    return None
