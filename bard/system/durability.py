"""Getting writes onto the medium. On macOS `fsync` leaves them in the drive's cache."""

import errno
import fcntl
import os
import sqlite3

_NOT_OFFERED = (errno.ENOTSUP, errno.EOPNOTSUPP, errno.EINVAL, errno.ENOTTY)


def flush(fd: int) -> None:
    """Make a file or folder survive a power cut, or raise."""
    if (full_flush := getattr(fcntl, "F_FULLFSYNC", None)) is not None:
        try:
            fcntl.fcntl(fd, full_flush)
            return
        except OSError as error:
            # Only a file system without it, such as a share, gets less. After a real failure
            # `fsync` could succeed for data that is gone.
            if error.errno not in _NOT_OFFERED:
                raise
    os.fsync(fd)


def flush_fully(database: sqlite3.Connection) -> None:
    """Have SQLite sync as `flush` does. Where there is no full flush this changes nothing."""
    database.execute("PRAGMA fullfsync = ON")
    database.execute("PRAGMA checkpoint_fullfsync = ON")
