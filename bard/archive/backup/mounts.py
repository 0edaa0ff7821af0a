"""What a backup needs to know of the mounted file systems."""

import os

from bard.system.mount_table import UNKNOWN_DEVICE, mounts

# FAT has no change time, and FUSE and shared folders report whatever their server makes up.
_WITHOUT_CTIME = {
    *("vfat", "msdos", "exfat", "hfs", "fuse", "fuseblk", "cifs", "smb3", "9p", "vboxsf"),
    *("smbfs", "afpfs", "webdav", "macfuse", "osxfuse"),  # as macOS names them
}


def has_true_ctime(device: int, path: bytes) -> bool:
    """Whether every change of a file on this device, such as the one at `path`, moves its ctime."""
    table = mounts()
    if all(one.device != UNKNOWN_DEVICE for one in table):
        return not any(one.device == device and one.kind in _WITHOUT_CTIME for one in table)
    real = os.path.realpath(path).lower() + b"/"  # macOS finds a path in either case
    above = [
        one for one in reversed(table) if real.startswith(one.path.lower().rstrip(b"/") + b"/")
    ]
    return not above or max(above, key=lambda one: len(one.path)).kind not in _WITHOUT_CTIME


def device_mounted_at(path: bytes) -> int | None:
    """The device whose mount point this is, found without touching it."""
    folder, name = os.path.split(path)
    real = os.path.join(os.path.realpath(folder), name)
    return next((one.device for one in reversed(mounts()) if one.path == real), None)
