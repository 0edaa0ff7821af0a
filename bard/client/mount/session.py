"""Mounting a folder, and keeping it mounted until a signal or an unmount."""

import errno
import os
import signal
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from bard.client.mount.tree import MountedTree
from bard.client.view.view import View
from bard.errors import BardError
from bard.system import fuse

_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)


def check_folder(folder: Path) -> None:
    """Raise unless `folder` is missing or empty, since a mount would hide what it holds."""
    try:
        os.statvfs(folder)  # unlike a stat, never answered from the kernel's cache
        if os.path.ismount(folder):
            raise BardError(
                f"Something is mounted at {folder} already. Name another folder, or unmount it "
                f"with `{fuse.unmount_command(folder)}`."
            )
        if any(folder.iterdir()):
            raise BardError(f"{folder} is not empty. Name an empty folder, or a new one.")
    except FileNotFoundError:
        pass
    except NotADirectoryError:
        raise BardError(f"{folder} is not a folder. Name an empty folder, or a new one.") from None
    except OSError as error:
        if error.errno not in (errno.ENOTCONN, errno.ENXIO):
            raise
        raise BardError(
            f"{folder} is left from a mount that was killed. "
            f"Run `{fuse.unmount_command(folder)}`, then try again."
        ) from None


def serve_mount(
    view: View, folder: Path, announce: Callable[[], None], say: Callable[[str], None]
) -> None:
    """Mount the view, call `announce`, and return once it is unmounted. Makes a missing folder."""
    folder = folder.resolve()
    is_new = not folder.exists()
    folder.mkdir(parents=True, exist_ok=True)
    mount = fuse.Mount(MountedTree(view, say), folder, announce)
    before = {one: signal.getsignal(one) for one in _SIGNALS}
    try:
        for one in _SIGNALS:
            if one != signal.SIGHUP or before[one] != signal.SIG_IGN:  # as under nohup
                signal.signal(one, lambda *_: mount.stop())
        mount.run()
    finally:
        for one, handler in before.items():
            signal.signal(one, handler)
        if is_new:
            with suppress(OSError):
                folder.rmdir()
