"""Tells a disk that is absent or ailing from a shard that is lost. Absent is not lost.

bard never removes an owner's folder. So when every folder that should hold shards is gone, the
disk is, and this node is away until it returns. A file that cannot be read counts as lost only
when the error has lasted while other files could be read, and even then it is left in place.
"""

import asyncio
import errno
import logging
from collections.abc import Collection, Sequence
from contextlib import suppress

from bard.storage.host import Host
from bard.storage.views import GroupView

_LEAST_FAILURES = 3
_MARK = "has-held-shards"  # a file beside the database, which may be lost or behind

log = logging.getLogger(__name__)


class DiskAway(OSError):
    """The shards are out of reach as a whole."""


class ShardDisk:
    """Whether the shard disk is there, and which of its files keep failing."""

    def __init__(self, host: Host, group: GroupView) -> None:
        self._host = host
        self._group = group
        self.trouble = ""  # why the shards are out of reach, as a clause
        self.indexed = asyncio.Event()  # clear while the index is being compared with the files
        host.database.execute(
            "CREATE TABLE IF NOT EXISTS unreadable "
            "(path TEXT PRIMARY KEY, since_ms INTEGER, failures INTEGER)"
        )
        self._is_marked = False
        with suppress(FileNotFoundError):
            self._is_marked = host.files.read(_MARK) is not None
        self._unreadable = {
            path for (path,) in host.database.execute("SELECT path FROM unreadable")
        }

    def mark_as_used(self) -> None:
        """Record outside the database that this home has held shards.

        Blocks, and raises `OSError`.
        """
        if not self._is_marked:
            self._host.files.write(_MARK, [])
            self._is_marked = True

    def require(self) -> None:
        """Raise `DiskAway` while the disk is away, or the index may not match it."""
        if not self.indexed.is_set():
            raise DiskAway(errno.EAGAIN, "The shards are being indexed")
        if self.trouble:
            raise DiskAway(errno.ENODEV, f"The shard disk is away: {self.trouble}")

    def look(self, owners: Collection[str], samples: Sequence[str] = ()) -> list[str]:
        """List the owners' folders. It blocks, and changes nothing.

        Raises `DiskAway` unless one of `owners` has its folder, and one of the `samples` can be
        read.
        """
        files = self._host.files
        try:
            folders = files.folders("shards")
            files.folders("released")
        except OSError as error:
            raise DiskAway(error.errno, f"the folder cannot be read ({error.strerror})") from None
        # Even with an empty index: a crash may have cost it the rows of the first shards.
        is_bare = self._is_marked and not folders
        if is_bare or (owners and set(owners).isdisjoint(folders)):
            raise DiskAway(errno.ENOENT, "the shards that it held are not there")
        errors = []
        for path in samples:
            try:
                with suppress(FileNotFoundError):
                    files.read(path)
                return folders
            except OSError as error:
                errors.append(error)
        if errors:
            raise DiskAway(errors[0].errno, f"its files cannot be read ({errors[0].strerror})")
        return folders

    def go_away(self, error: OSError) -> None:
        if not self.trouble:
            log.warning("%s", advice(str(error.strerror)))
        self.trouble = str(error.strerror)
        self._unreadable.clear()
        self._host.database.execute("DELETE FROM unreadable")

    def come_back(self) -> None:
        """Note that the disk is there, and that the index matches it."""
        if self.trouble:
            log.warning("The shard disk is back.")
        self.trouble = ""

    def has_failed_for_good(self, path: str, do_others_read: bool) -> bool:
        """Count a read error of one file, and say whether to give the file up.

        If the error may be the disk's, that waits as long as is safe.
        """
        rules, now_ms = self._group.rules, self._group.now_ms
        grace_ms = 3 * rules.max_response_time_ms // 4
        if do_others_read:
            grace_ms = min(grace_ms // 3, rules.audit_period_ms)
        self._unreadable.add(path)
        self._host.database.execute(
            "INSERT INTO unreadable VALUES (?, ?, 1) ON CONFLICT (path) "
            "DO UPDATE SET failures = failures + 1",
            (path, now_ms),
        )
        query = "SELECT since_ms, failures FROM unreadable WHERE path = ?"
        since_ms, failures = self._host.database.execute(query, (path,)).fetchall()[0]
        return bool(failures >= _LEAST_FAILURES and now_ms >= since_ms + grace_ms)

    def forget_failures(self, path: str) -> None:
        if path in self._unreadable:
            self._unreadable.remove(path)
            self._host.database.execute("DELETE FROM unreadable WHERE path = ?", (path,))


def advice(trouble: str) -> str:
    return (
        f"The shard disk is away: {trouble}. Mount or mend what holds `shards` in this home, and "
        "the node returns by itself; until then the others count it as away. If the disk is gone "
        "for good, make a new home with `bard recover`."
    )
